import { setTimeout as sleep } from 'node:timers/promises'
import { Decimal128, Double, Int32, Long, ObjectId } from 'mongodb'
import { describe, expect, test } from 'vitest'
import { StaleDescription } from '../../src/source/table.ts'
import { createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { dump } from './bson.ts'
import { begin, entityOf, setUp, write } from './support.ts'

const recreate = (options) => async (db) => {
  await db.dropCollection('items')
  await db.createCollection('items', options)
}

const redefinitions = {
  'is dropped': (db) => db.dropCollection('items'),
  'is dropped and made again': recreate({}),
  'has another renamed over it': (db) => db.renameCollection('other', 'items', { dropTarget: true }),
  'becomes a view': recreate({ viewOn: 'other', pipeline: [] }),
  'becomes a time series': recreate({ timeseries: { timeField: 'at' } }),
  'becomes capped': (db) => db.command({ convertToCapped: 'items', size: 4096 }),
  'gets a collation': recreate({ collation: { locale: 'en', strength: 1 } }),
  'gets a validator': (db) => db.command({ collMod: 'items', validator: { n: { $gt: 0 } } }),
}

const otherChanges = {
  'gets a unique index': (db) => db.collection('items').createIndex('n', { unique: true }),
  'gets a TTL index': (db) => db.collection('items').createIndex('at', { expireAfterSeconds: 60 }),
  'loses an index': (db) => db.collection('items').dropIndex('code_1'),
  'keeps a field in another type': (db) => db.collection('items').updateMany({}, [{ $set: { n: { $toLong: '$n' } } }]),
  'gets a field in all documents': (db) => db.collection('items').updateMany({}, { $set: { added: 1 } }),
}

for (const engine of ['mongo', 'mongoStandalone']) {
  describe.runIf(has(engine))(`a collection on ${engine}`, () => {
    async function described() {
      const items = await setUp(engine, [{ _id: 1, n: 1, code: 1 }], { _id: 'int', n: 'int' })
      await items.db.collection('other').insertOne({ _id: 1, n: 5 })
      await items.collection.createIndex('code')
      items.table.info = await items.source.describe({ table: 'items' })
      const infos = [items.table.info, await items.source.describe({ table: 'other' })]
      return { ...items, outdated: async () => (await items.source.outdated(infos)).map(({ id }) => id) }
    }

    test.each(Object.keys(redefinitions))('that %s is outdated, and no write acts on its description', async (name) => {
      const items = await described()
      await redefinitions[name](items.db)
      const before = await dump(items.db, 'items')
      expect(await items.outdated()).toContain('items')
      for (const change of [items.insert([2, 2]), items.update({ _id: 1 }, 'n', 'add', 1), items.delete({ _id: 1 })]) {
        await expect(write(items.source, change)).rejects.toBeInstanceOf(StaleDescription)
      }
      expect(await dump(items.db, 'items')).toEqual(before)
    })

    test.each(Object.keys(otherChanges))('that %s is outdated until it is described again', async (name) => {
      const { db, source, outdated } = await described()
      expect(await outdated()).toEqual([])
      await otherChanges[name](db)
      expect(await outdated()).toEqual(['items'])
      expect(await source.outdated([await source.describe({ table: 'items' })])).toEqual([])
    })

    test('is not outdated by more documents of mixed types and with keys that are data', async () => {
      const documentAt = (_id) => ({ _id, n: _id % 3 ? _id : 0.5, byDay: { [`d${_id}`]: 1 }, [`rare${_id % 700}`]: 1 })
      const { collection, source, table } = await setUp(
        engine,
        Array.from({ length: 3000 }, (_, at) => documentAt(at)),
        {},
      )
      for (let _id = 3000; _id < 3020; _id++) {
        await collection.insertOne(documentAt(_id))
        expect(await source.outdated([table.info])).toEqual([])
      }
    })

    async function serving() {
      const { url, db } = await createDatabase(engine)
      const item = entityOf('items', ['id'], { id: ['int', '_id'], owner: 'string', price: 'numeric' })
      const federation = await open({ sources: { shop: { url } }, entities: { item } })
      const insert = (row) => federation.transaction((tx) => tx.insert('item', [row]))
      const stored = (_id) => db.collection('items').findOne({ _id }, { promoteValues: false })
      return { db, items: db.collection('items'), federation, insert, stored }
    }

    test('that was missing, and then empty, is written in the types that its owner has since used', async () => {
      const { db, items, federation, insert, stored } = await serving()
      await expect(federation.find('item')).rejects.toMatchObject({ code: 'BAD_CONFIG' })
      await db.createCollection('items')
      expect(await federation.find('item')).toEqual([])
      const owner = new ObjectId()
      await items.insertOne({ _id: Long.ONE, owner, price: new Double(1) })
      await insert({ id: 2, owner: owner.toHexString(), price: '3' })
      expect(await stored(2)).toStrictEqual({ _id: Long.fromInt(2), owner, price: new Double(3) })
      await items.updateMany({}, [{ $set: { price: { $toDecimal: '$price' }, owner: { $toString: '$owner' } } }])
      await insert({ id: 3, owner: owner.toHexString(), price: '4' })
      expect(await stored(3)).toMatchObject({ owner: owner.toHexString(), price: Decimal128.fromString('4') })
    })

    test('that is replaced while Entente serves it is written at once, or refused if it is now a view', async () => {
      const { db, items, federation, insert, stored } = await serving()
      await items.insertOne({ _id: 1, owner: 'oak' })
      await insert({ id: 2, owner: 'ash' })
      await redefinitions['gets a collation'](db)
      await insert({ id: 3, owner: 'OAK' })
      expect(await stored(3)).toMatchObject({ _id: new Int32(3), owner: 'OAK' })
      expect(await federation.transaction((tx) => tx.delete('item', { where: { owner: { _eq: 'oak' } } }))).toBe(0)
      await db.renameCollection('items', 'other')
      await db.createCollection('items', { viewOn: 'other', pipeline: [], collation: { locale: 'en', strength: 1 } })
      expect(await federation.find('item', { fields: ['owner'] })).toEqual([{ owner: 'OAK' }])
      await expect(insert({ id: 4 })).rejects.toMatchObject({ code: expect.stringMatching(/READ_ONLY|NOT_UNDOABLE/) })
    })
  })
}

test.runIf(has('mongo'))(
  'DDL that waits for a transaction does not hold up the checks of that transaction',
  async () => {
    const items = await setUp('mongo', [{ _id: 1, n: 1 }], { _id: 'int', n: 'int' })
    const journal = { intend: async () => {}, record() {} }
    const branch = await begin(items.source)
    await branch.write(items.delete({ _id: 1 }), journal)
    const altered = redefinitions['gets a validator'](items.db)
    expect(await Promise.race([altered, sleep(300, 'waiting')])).toBe('waiting')
    await branch.write(items.insert([2, 2]), journal)
    expect(await branch.checkUndo([])).toBeUndefined()
    expect(await items.source.outdated([items.table.info])).toEqual([])
    await branch.commit()
    await altered
    expect(await items.read()).toEqual([[2, 2]])
  },
)
