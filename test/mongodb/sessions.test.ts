import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { mongodb } from '../../adapters/mongodb/index.ts'
import { equals } from '../../src/values/filter.ts'
import { createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { canStart, startServer } from '../support/servers.ts'
import { begin, openSource, setUp, tableOf, write } from './support.ts'

const types = { _id: 'int', n: 'int' }
const counters = (engine) =>
  setUp(
    engine,
    [
      { _id: 1, n: 10 },
      { _id: 2, n: 20 },
    ],
    types,
  )
const locking = (items, where) => items.select({ where, lock: { mode: 'update', wait: true } })
const lock = (branch, items, id) => branch.read(locking(items, equals(items.columns._id, id)), [])

for (const engine of ['mongo', 'mongoStandalone']) {
  test.runIf(has(engine))(`no update of a local application is lost on ${engine}`, async () => {
    const items = await counters(engine)
    const repeat = async (step) => {
      for (let times = 0; times < 40; times++) await step()
    }
    await Promise.all([
      repeat(() => write(items.source, items.update({ _id: 1 }, 'n', 'add', 1))),
      repeat(() => items.collection.updateOne({ _id: 1 }, { $inc: { n: 1, theirs: 1 } })),
    ])
    expect(await items.collection.findOne({ _id: 1 })).toEqual({ _id: 1, n: 90, theirs: 40 })
  })
}

test.runIf(canStart('mongoStandalone'))('a write to a standalone server ends only once it is on the disk', async () => {
  const server = await startServer('mongoStandalone', { flags: ['--setParameter=enableTestCommands=1'] })
  const { url, db } = await createDatabase('mongoStandalone', server.url)
  await db.collection('item').insertOne({ _id: 1, n: 10 })
  const federation = await open({
    sources: { shop: { url } },
    entities: {
      item: {
        key: ['id'],
        fields: { id: 'int', n: 'int' },
        from: { source: 'shop', table: 'item', columns: { id: '_id', n: 'n' } },
      },
    },
  })
  const add = () => federation.transaction((tx) => tx.update('item', { where: {}, _inc: { n: 1 } }))
  await add()
  const configureFailPoint = 'pauseJournalFlusherBeforeFlush'
  await db.admin().command({ configureFailPoint, mode: 'alwaysOn' })
  const added = add()
  const early = await Promise.race([added, sleep(500, 'waiting')])
  await db.admin().command({ configureFailPoint, mode: 'off' })
  await added
  expect([early, await db.collection('item').findOne()]).toEqual(['waiting', { _id: 1, n: 12 }])
})

describe.runIf(has('mongoStandalone'))('without transactions', () => {
  test('a write starts over on a document that changed after it was read, and skips one that no longer matches', async () => {
    const items = await counters('mongoStandalone')
    await items.collection.updateMany({}, { $set: { n: 10 } })
    const intend = vi.fn().mockImplementationOnce(async () => {
      await items.collection.updateOne({ _id: 1 }, { $set: { theirs: true } })
      await items.collection.updateOne({ _id: 2 }, { $set: { n: 5 } })
    })
    const { count } = await write(items.source, items.update({ n: 10 }, 'n', 'add', 1), { intend, record() {} })
    expect(count).toBe(1)
    expect(await items.collection.find().toArray()).toEqual([
      { _id: 1, n: 11, theirs: true },
      { _id: 2, n: 5 },
    ])
  })

  test('a write whose answer is lost is OUTCOME_UNKNOWN', async () => {
    const items = await counters('mongoStandalone')
    const proxy = await startProxy(items.url)
    proxy.intercept = (chunk) => (chunk.includes('nModified') ? 'cut' : undefined)
    const outcome = write(openSource(proxy.url), items.update({ _id: 1 }, 'n', 'add', 1))
    await expect(outcome).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' })
    expect((await items.read())[0]).toEqual([1, 11])
  })
})

describe.runIf(has('mongo'))('on a replica set', () => {
  test('a locking read keeps a local write out, and leaves no trace', async () => {
    const items = await counters('mongo')
    const branch = await begin(items.source)
    await lock(branch, items, 1)
    await branch.write(items.delete({ _id: 2 }))
    const local = items.collection.updateOne({ _id: 1 }, { $inc: { n: 1 } }, { maxTimeMS: 200 })
    await expect(local).rejects.toMatchObject({ codeName: 'MaxTimeMSExpired' })
    await branch.commit()
    expect(await items.collection.find().toArray()).toEqual([{ _id: 1, n: 10 }])
  })

  test('a branch that has written waits for a local transaction, and then makes each write once', async () => {
    const items = await counters('mongo')
    const session = items.client.startSession()
    session.startTransaction()
    await items.collection.updateOne({ _id: 2 }, { $inc: { n: 5 } }, { session })
    const branch = await begin(items.source)
    await branch.write(items.update({ _id: 1 }, 'n', 'add', 1))
    const waiting = branch.write(items.update({ _id: 2 }, 'n', 'add', 1))
    setTimeout(() => session.commitTransaction(), 100)
    await waiting
    await branch.commit()
    expect(await items.read()).toEqual([
      [1, 11],
      [2, 26],
    ])
  })

  test('a branch whose earlier read was changed while it waited ends in CONFLICT', async () => {
    const items = await counters('mongo')
    const branch = await begin(items.source)
    await lock(branch, items, 1)
    const session = items.client.startSession()
    session.startTransaction()
    await items.collection.updateOne({ _id: 2 }, { $inc: { n: 5 } }, { session })
    const waiting = expect(lock(branch, items, 2)).rejects.toMatchObject({ code: 'CONFLICT' })
    await items.collection.updateOne({ _id: 1 }, { $inc: { n: 1 } })
    await session.commitTransaction()
    await waiting
    await branch.rollback()
  })

  test('a locking read finds a document that is newer than its transaction', async () => {
    const items = await counters('mongo')
    const branch = await begin(items.source)
    await lock(branch, items, 1)
    await items.collection.insertOne({ _id: 3, n: 30 })
    expect(await branch.read(locking(items, equals(items.columns.n, 30)), [])).toEqual([[3, 30]])
    await branch.commit()
  })

  test('a snapshot shows a write that only the primary has acknowledged', async () => {
    const items = await counters('mongo')
    for (let n = 0; n < 5; n++) {
      await items.collection.updateOne({ _id: 1 }, { $set: { n } }, { writeConcern: { w: 1 } })
      expect((await (await items.source.snapshot()).read(items.select(), []))[0]).toEqual([1, n])
    }
  })

  test('a transaction whose commit never arrived is ended once the server can be reached again', async () => {
    const items = await counters('mongo')
    const proxy = await startProxy(items.url)
    const source = openSource(`${proxy.url}&serverSelectionTimeoutMS=300`)
    const branch = await begin(source)
    await branch.write(items.delete({ _id: 1 }))
    proxy.cut()
    await expect(branch.commit()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' })
    proxy.heal()
    const { matchedCount } = await items.collection.updateOne({ _id: 1 }, { $inc: { n: 1 } }, { maxTimeMS: 15_000 })
    expect(matchedCount).toBe(1)
  })

  test('an aborted read stops at the server', async () => {
    const { db, client, source, table } = await counters('mongo')
    const body = 'function () { for (const end = Date.now() + 20000; Date.now() < end; ); }'
    await db.createCollection('endless', {
      viewOn: 'items',
      pipeline: [{ $set: { n: { $function: { body, args: [], lang: 'js' } } } }],
    })
    const endless = { info: { ...table.info, name: { table: 'endless' } } }
    const statement = source.compile({
      from: endless,
      where: { kind: 'and', filters: [] },
      output: [{ table: endless, name: 'n', type: 'int' }],
    })
    const running = async () =>
      (await client.db('admin').command({ currentOp: 1, 'command.$db': db.databaseName })).inprog.length
    const controller = new AbortController()
    const ended = expect(source.read(statement, [], controller.signal)).rejects.toBe('hung up')
    await expect.poll(running, { timeout: 10_000 }).toBe(1)
    controller.abort('hung up')
    await ended
    await expect.poll(running, { timeout: 10_000 }).toBe(0)
  })
})

describe.runIf(canStart('mongo'))('on a server of its own', () => {
  test('a source is unavailable while its server is down, and works again when it is back', async () => {
    const server = await startServer('mongo')
    const { db, url } = await createDatabase('mongo', server.url)
    await db.collection('items').insertOne({ _id: 1, n: 10 })
    const source = openSource(`${url}?serverSelectionTimeoutMS=300`)
    const items = await tableOf(source, 'items', types)
    await write(source, items.update({ _id: 1 }, 'n', 'add', 1))
    await server.kill()
    await expect(source.ping()).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    await expect(write(source, items.delete({ _id: 1 }))).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    await server.start()
    await expect.poll(() => source.read(items.select(), []), { timeout: 15_000 }).toEqual([[1, 11]])
  })
})

test('a malformed URL is BAD_CONFIG, and its password is not shown', () => {
  for (const url of [
    'mongodb://app:hunter2@127.0.0.1',
    'mongodb://app:hunter2@127.0.0.1/crm?nonsense=1',
    'mongodb://app:hun:ter2@127.0.0.1/crm',
  ]) {
    const open = () => mongodb.open({ name: 'crm', url, folder: '.', readOnly: false })
    expect(open).toThrow(expect.objectContaining({ code: 'BAD_CONFIG', message: expect.not.stringContaining('ter2') }))
  }
})

test.runIf(has('mongo'))(
  'a new epoch lets the work of the last one finish, and leaves no connection of it',
  async () => {
    const { url, db } = await createDatabase('mongo')
    await db.collection('items').insertOne({ _id: 1, n: 0 })
    const proxy = await startProxy(url)
    const source = openSource(proxy.url)
    const items = await tableOf(source, 'items', types)
    for (let epoch = 1; epoch <= 8; epoch++) {
      const branch = await begin(source)
      await branch.write(items.update({ _id: 1 }, 'n', 'add', 1))
      const reading = source.read(items.select({}), [])
      source.recovery.identify({ log: 'abcdefghijkl', epoch })
      expect(await reading).toEqual([[1, epoch - 1]])
      await branch.commit()
    }
    await vi.waitFor(() => expect(proxy.connections).toBe(0), 5000)
  },
)
