import { randomBytes } from 'node:crypto'
import { Binary, Decimal128, Double, Long, ObjectId, UUID } from 'mongodb'
import { describe, expect, test } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { array, document, dump, oddValues, store } from './bson.ts'
import { begin, entityOf, lastCommitFailed, openSource, openWithLedger, setUp } from './support.ts'

const item = entityOf('items', ['k'], { k: 'int', n: 'int', s: 'string', j: 'json', at: 'timestamptz' })
const increment = 'update_item(where: {}, _inc: {n: 1}) { affected_rows }'
const remove = 'delete_item(where: {}) { affected_rows }'

/** `prepare` is called once the documents are stored. Each is a list of `[name, value]` pairs, or an object. */
async function shop(engine, documents, { options = {}, prepare = undefined } = {}) {
  const { url, db } = await createDatabase(engine)
  const items = await db.createCollection('items', options)
  await store(
    url,
    'items',
    documents.map((one) => (Array.isArray(one) ? one : Object.entries(one))),
  )
  await prepare?.(items, db)
  const federation = await openWithLedger(url, { item })
  const undone = async (fields, error = lastCommitFailed) => {
    const before = await dump(db, 'items')
    expect(await federation.failingLast(fields)).toMatchObject(error)
    expect(await dump(db, 'items')).toEqual(before)
  }
  return { url, db, items, federation, undone }
}

for (const engine of ['mongo', 'mongoStandalone']) {
  /** A transaction commits last where it could not be undone. A standalone server cannot, so it is not written. */
  const notAttempted = (cause) =>
    engine === 'mongo' ? lastCommitFailed : { code: 'NOT_UNDOABLE', message: expect.stringMatching(cause) }

  describe.runIf(has(engine, 'postgresNoPrepare'))(`undo on ${engine}`, () => {
    test('every BSON value survives an update, and the undo of an update or a delete, at any depth', async () => {
      const documentsWith = (n) =>
        Object.entries(oddValues).map(([name, value], k) => [
          ['_id', name],
          ['top', value],
          ['k', k],
          ['n', n],
          ['deep', array([document([['inner', array([value])]])])],
        ])
      const { db, federation, undone } = await shop(engine, documentsWith(1))
      await undone(increment)
      await undone(remove)
      await federation.withLedger(increment)
      const expected = documentsWith(2).map((fields) => document(fields).bytes.toString('hex'))
      expect(await dump(db, 'items')).toEqual(expected.sort())
    })

    test('odd field names keep their places, also when a field is removed and comes back', async () => {
      const names = ['9', 'a.b', '$price', '__proto__', '', '1', 'constructor']
      const documents = names.map((name, k) => [
        ['_id', k],
        ['s', 'x'],
        [name, k],
        ['k', k],
        ['0', 0],
        ['n', 1],
      ])
      const { undone } = await shop(engine, [...documents, { _id: -1, k: -1 }])
      await undone('update_item(where: {}, _set: {s: null, j: 5}) { affected_rows }')
      await undone(`${increment} ${remove} insert_item_one(object: {k: 1, n: 1}) { k }`)
    })

    test('documents are found again by any type of _id', async () => {
      const names = ['wholeDouble', 'nanWithPayload', 'integerNames', 'reference', 'oldUuid', 'latestDate', 'null']
      const ids = [...names, 'pointer', 'symbol', 'timestamp', 'paddedDecimal', 'minKey', 'maxKey', 'codeWithScope']
      const { undone } = await shop(
        engine,
        ids.map((name, k) => ({ _id: oddValues[name], k, n: 1 })),
      )
      await undone(increment)
      await undone(remove)
    })

    test('a document with two fields of one name is never rewritten, and its delete is never undone', async () => {
      const twice = document([
        ['a', 1],
        ['a', 2],
      ])
      const { items, federation, undone } = await shop(engine, [{ _id: 1, k: 1, n: 1, twice }])
      await undone(increment, { code: 'BAD_SOURCE_VALUE', message: expect.stringContaining('two fields') })
      await undone(remove, notAttempted(/two fields/))
      if (engine !== 'mongo') return
      await federation.withLedger(remove)
      expect(await items.countDocuments()).toBe(0)
    })

    test.each(['strict', 'moderate'])('a document that is older than a %s validator is restored', async (level) => {
      const prepare = (_, db) => db.command({ collMod: 'items', validator: { n: { $gt: 0 } }, validationLevel: level })
      const { undone } = await shop(engine, [{ _id: 1, k: 1, n: 0 }], { prepare })
      await undone(increment)
      await undone(remove)
    })

    test('values pass back through unique indexes with a collation or a partial filter', async () => {
      const documents = ['a', 'b', 'B'].map((s, k) => ({ _id: s + k, k, s, n: k < 2 ? 1 : 0 }))
      const index = { unique: true, collation: { locale: 'en', strength: 2 }, partialFilterExpression: { n: 1 } }
      const options = { collation: { locale: 'fr', strength: 1 } }
      const { undone } = await shop(engine, documents, { options, prepare: (items) => items.createIndex('s', index) })
      const set = (alias, k, values) => `${alias}: update_item_by_pk(pk_columns: {k: ${k}}, _set: ${values}) { k }`
      await undone(
        `${set('a', 1, '{n: 0}')} ${set('b', 2, '{n: 1}')} ${set('c', 2, '{s: "c"}')} ${set('d', 0, '{s: "B"}')}`,
      )
    })

    test('a clustered collection with pre-images and other kinds of index is restored', async () => {
      const options = {
        clusteredIndex: { key: { _id: 1 }, unique: true },
        changeStreamPreAndPostImages: { enabled: true },
      }
      const keys = [{ s: 'text' }, { k: 'hashed' }, { place: '2dsphere' }, { place: '2d' }, { '$**': 1 }]
      const prepare = (items) => items.createIndexes(keys.map((key) => ({ key })))
      const { federation, undone } = await shop(engine, [{ _id: 1, k: 1, n: 1, s: 'oak', place: [1, 2] }], {
        options,
        prepare,
      })
      await undone(`${increment} ${remove}`)
      expect(federation.internals.engine.sources.known('shop', { table: 'items' }).capturable).toBe(true)
    })

    test('an index that keeps old duplicates but takes no new one rules an undo out, from the moment it is set', async () => {
      const { db, items, undone } = await shop(
        engine,
        [1, 2].map((k) => ({ _id: k, k, n: 1, s: 'same' })),
      )
      await undone(remove)
      await items.createIndex('s')
      await db.command({ collMod: 'items', index: { name: 's_1', prepareUnique: true } })
      await undone(remove, notAttempted(/prepareUnique/))
    })

    test('a write that makes a document expire is not left to an undo, and other writes are', async () => {
      const prepare = (items) => items.createIndex('at', { expireAfterSeconds: 3600 })
      const { federation, undone } = await shop(engine, [{ _id: 1, k: 1, n: 1, at: new Date() }], { prepare })
      const undos = () => federation.internals.engine.coordinator.counters.undos
      await undone(increment)
      expect(undos()).toBe(1)
      await undone(
        'update_item(where: {}, _set: {at: "2001-01-01T00:00:00Z"}) { affected_rows }',
        notAttempted(/expire/),
      )
      expect(undos()).toBe(1)
    })

    test('an insert into a capped collection pushes nothing out', async () => {
      const options = { capped: true, size: 4096, max: 1 }
      const { undone } = await shop(engine, [{ _id: 1, k: 1 }], { options })
      await undone('insert_item_one(object: {k: 2}) { k }', { code: engine === 'mongo' ? 'READ_ONLY' : 'NOT_UNDOABLE' })
    })

    test('a swap answers false if the document does not read back as it should', async () => {
      const { url, table, stored } = await setUp(engine, [{ _id: 1, s: 'written' }], {})
      const before = await stored()
      const proxy = await startProxy(url)
      proxy.intercept = (chunk, direction) => {
        if (direction === 'sent' && chunk.includes('restored')) chunk.write('R', chunk.indexOf('restored'))
      }
      const branch = await begin(openSource(proxy.url))
      const image = await branch.image(table.info, { _id: '{"$numberInt":"1"}' })
      expect(await branch.swap(table.info, image, { ...image, s: '"restored"' })).toBe(false)
      await branch.commit()
      expect(await stored()).toEqual(before)
    })
  })

  describe.runIf(has(engine, 'postgresNoPrepare'))(`a json field on ${engine}`, () => {
    const [one, two] = [new ObjectId(), new ObjectId()]
    const setJson = (federation, k, j) =>
      federation.transaction((tx) => tx.update('item', { where: { k: { _eq: k } }, _set: { j } }))
    const bytesOf = (fields) => document(Object.entries(fields)).bytes.toString('hex')

    test('keeps the types and the order of its parts, and new parts get those of their neighbours', async () => {
      const line = (id, price, at) => ({ z: Long.ONE, id, price: Decimal128.fromString(price), at: new Date(at) })
      const fixed = { uuid: new UUID(), old: new Binary(randomBytes(16), 3), weight: new Double(2) }
      const j = { tags: [one], lines: [[line(one, '1.50', 0)]], ...fixed }
      const { db, federation } = await shop(engine, [{ _id: 1, k: 1, j }])
      const [{ j: shown }] = await federation.find('item')
      shown.tags.unshift(two.toHexString())
      shown.lines[0].push({ z: 1, id: two.toHexString(), price: 2.5, at: '1970-01-01T00:00:01+00:00' })
      await setJson(federation, 1, { ...shown, weight: 3 })
      const { at, id, price, z } = line(two, '2.5', 1000)
      const expected = {
        tags: [two, one],
        lines: [[j.lines[0][0], { at, id, price, z }]],
        ...fixed,
        weight: new Double(3),
      }
      expect(await dump(db, 'items')).toEqual([bytesOf({ _id: 1, k: 1, j: expected })])
    })

    test('shows and changes a DBRef as it is stored, and gives a new one the same form', async () => {
      const reference = ($id) => ({ $ref: 'fs.files', $id, $db: 'media' })
      const { items, federation } = await shop(engine, [
        { _id: 1, k: 1, j: reference(one) },
        { _id: 2, k: 2 },
      ])
      expect((await federation.find('item', { where: { k: { _eq: 1 } } }))[0].j).toEqual(reference(one.toHexString()))
      for (const k of [1, 2]) await setJson(federation, k, reference(two.toHexString()))
      expect(await items.countDocuments({ $expr: { $eq: ['$j', { $literal: reference(two) }] } })).toBe(2)
    })

    test.each([0, 3, 5, 128])('gives new binary data the subtype %i of its neighbours', async (subtype) => {
      const [first, second] = [randomBytes(16), randomBytes(16)].map((bytes) => new Binary(bytes, subtype))
      const { url, db } = await createDatabase(engine)
      await db.collection('items').insertMany([first, second].map((b, at) => ({ _id: at, k: at, b, j: [b] })))
      const fields = { k: 'int', id: ['int', '_id'], b: 'bytes', j: 'json' }
      const federation = await openWithLedger(url, { item: entityOf('items', ['k'], fields) })
      const [shownFirst, shownSecond] = await federation.find('item', { order_by: { k: 'asc' } })
      await setJson(federation, 0, [...shownFirst.j, ...shownSecond.j])
      await federation.transaction((tx) => tx.insert('item', [{ ...shownFirst, id: 2, k: 2 }]))
      expect(await db.collection('items').find().sort({ _id: 1 }).toArray()).toEqual([
        { _id: 0, k: 0, b: first, j: [first, second] },
        { _id: 1, k: 1, b: second, j: [second] },
        { _id: 2, k: 2, b: first, j: [first] },
      ])
    })

    test('refuses a date in another spelling, rather than store text in its place', async () => {
      const { federation } = await shop(engine, [{ _id: 1, k: 1, j: [new Date(0)] }])
      await expect(setJson(federation, 1, ['2024-01-01T00:00:00Z'])).rejects.toMatchObject({
        code: 'BAD_INPUT',
        message: expect.stringContaining('items.j holds dates'),
      })
    })
  })
}

test.runIf(has('mongo', 'postgresNoPrepare'))('a collection with encrypted fields commits last', async ({ skip }) => {
  const { versionArray } = await (await createDatabase('mongo')).db.admin().buildInfo()
  skip(versionArray[0] < 7, 'Queryable Encryption takes MongoDB 7.0')
  const options = { encryptedFields: { fields: [{ path: 'secret', bsonType: 'string', keyId: new UUID() }] } }
  const { federation, undone } = await shop('mongo', [{ _id: 1, k: 1, n: 1 }], { options })
  await undone(increment)
  expect(federation.internals.engine.coordinator.counters.undos).toBe(0)
})
