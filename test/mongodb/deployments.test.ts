import { setTimeout as sleep } from 'node:timers/promises'
import { MongoClient } from 'mongodb'
import { beforeAll, describe, expect, test } from 'vitest'
import { reportOn } from '../inspect/support.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { startReplicaSet } from '../support/servers/sharded.ts'
import { canStart, startServer } from '../support/servers.ts'
import { begin, entityOf, openSource, openWithLedger, setUp, tableOf, write } from './support.ts'

const item = entityOf('items', ['id'], { id: ['int', '_id'], n: 'int' })
const configOf = (url) => ({ sources: { shop: { url } }, entities: { item } })
const increment = 'update_item(where: {}, _inc: {n: 1}) { affected_rows }'
const types = { _id: 'int', n: 'int' }

for (const engine of ['mongo', 'mongoStandalone']) {
  describe.runIf(has(engine))(`a URL for ${engine}`, () => {
    test.each([
      'retryWrites=true&w=majority&appName=Cluster0',
      'minPoolSize=50&maxPoolSize=1&waitQueueTimeoutMS=1&timeoutMS=1',
      'readPreference=secondary&readPreferenceTags=nodeType:ANALYTICS&maxStalenessSeconds=120',
      'W=0&journal=false&wtimeoutMS=1&readConcernLevel=linearizable&uuidRepresentation=standard',
    ])('may have %s', async (options) => {
      const { url, db } = await createDatabase(engine)
      await db.collection('items').insertOne({ _id: 1, n: 0 })
      const federation = await open(configOf(`${url}?${options}`))
      await Promise.all([1, 2, 3].map(() => federation.data(`mutation { ${increment} }`)))
      expect(await federation.find('item')).toEqual([{ id: 1, n: 3 }])
    })
  })

  test.runIf(has(engine))(`a connection to ${engine} that is closed while it sends is reported as lost`, async () => {
    const items = await setUp(engine, [{ _id: 1 }], { _id: 'int', s: 'string' })
    const proxy = await startProxy(items.url)
    // The driver then waits for the socket to drain, and passes that socket's own error on.
    proxy.intercept = (chunk) => (chunk.includes('xxxxxxxx') ? 'cut' : undefined)
    const outcome = write(openSource(proxy.url), items.insert([2, 'x'.repeat(12 * 2 ** 20)]))
    await expect(outcome).rejects.toMatchObject({ code: engine === 'mongo' ? 'SOURCE_UNAVAILABLE' : 'OUTCOME_UNKNOWN' })
  })
}

test.runIf(has('mongo'))(
  'a command on a connection that the other side has just closed neither hangs nor is SOURCE_ERROR',
  async () => {
    const items = await setUp('mongo', [{ _id: 1, n: 0 }], types)
    const proxy = await startProxy(items.url)
    const source = openSource(`${proxy.url}&serverSelectionTimeoutMS=100`)
    const codes = new Set()
    for (let turns = 0; turns < 8; turns++) {
      await expect.poll(() => source.read(items.select(), [])).toHaveLength(1)
      proxy.cut()
      proxy.heal()
      for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate)
      await source.read(items.select(), []).catch(({ code }) => codes.add(code))
    }
    expect([...codes]).toEqual(['SOURCE_UNAVAILABLE'])
  },
)

describe.runIf(canStart('mongo'))('a replica set that fails on request', () => {
  let server = null
  beforeAll(async () => {
    server = await startServer('mongo', { flags: ['--setParameter=enableTestCommands=1'] })
  })

  async function failing() {
    const { url, db } = await createDatabase('mongo', server.url)
    await db.collection('items').insertOne({ _id: 1, n: 0 })
    const fail = (mode, data = {}) => db.admin().command({ configureFailPoint: 'failCommand', mode, data })
    await fail('off')
    return { url, db, fail, stored: async () => (await db.collection('items').findOne()).n }
  }

  const atlasError = 8000

  test.each([
    ['$currentOp', { failCommands: ['aggregate'], namespace: 'admin.$cmd.aggregate' }],
    ['killSessions', { failCommands: ['killSessions', 'killAllSessionsByPattern'] }],
  ])('where %s is refused, requests work and check names the missing promise', async (command, refused) => {
    const { url, fail } = await failing()
    await fail('alwaysOn', { ...refused, errorCode: atlasError })
    expect((await reportOn(configOf(url))).sources[0].advice).toEqual([expect.stringContaining(`refuses ${command}`)])
    expect((await openSource(url).capabilities()).fencing).toBe(false)
    const federation = await open(configOf(url))
    await federation.data(`mutation { ${increment} }`)
    expect(await federation.find('item')).toEqual([{ id: 1, n: 1 }])
  })

  test.each([
    ['closes the connection', { closeConnection: true }],
    ['is no longer the primary', { errorCode: 10107 }],
    ['is shutting down', { errorCode: 91 }],
    ['has too few members', { writeConcernError: { code: 64, errmsg: 'waiting for replication timed out' } }],
  ])(
    'a commit where the server %s has an unknown outcome, and ending its session makes it final',
    async (_, failure) => {
      const { url, db, fail, stored } = await failing()
      const source = openSource(url)
      const branch = await begin(source)
      await branch.write((await tableOf(source, 'items', types)).update({ _id: 1 }, 'n', 'add', 1))
      // Without killSessions, it takes the session's own abort.
      await fail('alwaysOn', { failCommands: ['commitTransaction', 'abortTransaction', 'killSessions'], ...failure })
      await expect(branch.commit()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' })
      await fail('alwaysOn', { failCommands: ['killSessions'], errorCode: atlasError })
      await expect.poll(() => source.recovery.endSession('test'), { timeout: 10_000 }).toBeUndefined()
      await db.collection('items').updateOne({ _id: 1 }, { $inc: { n: 10 } }, { maxTimeMS: 2000 })
      expect(await stored()).toBe(failure.writeConcernError ? 11 : 10)
    },
  )

  test('an error that is labelled as transient makes the transaction run again', async () => {
    const { url, fail, stored } = await failing()
    const federation = await open(configOf(url))
    await federation.data(`mutation { ${increment} }`)
    await fail({ times: 2 }, { failCommands: ['update'], errorCode: 8, errorLabels: ['TransientTransactionError'] })
    await federation.data(`mutation { ${increment} }`)
    expect(await stored()).toBe(2)
  })
})

describe.runIf(canStart('mongo') && has('postgresNoPrepare'))('a replica set of three', () => {
  let set = null
  let shop = null
  beforeAll(async () => {
    set = await startReplicaSet('trio', 3)
    const client = await MongoClient.connect(`${set.url}/shop`)
    atEnd(() => client.close())
    shop = client.db()
    await shop.collection('items').insertOne({ _id: 1, n: 0 }, { writeConcern: { w: 3 } })
  })

  test('a secondary is never asked for markers, and check says that it takes no writes', async () => {
    const url = `mongodb://${set.members[1].host}/shop?directConnection=true`
    await expect(openSource(url).recovery.markers('')).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    expect((await reportOn(configOf(url))).sources[0].advice).toContainEqual(expect.stringContaining('secondary'))
    expect(await (await open(configOf(url))).find('item')).toEqual([{ id: 1, n: 0 }])
    const reader = await open({ sources: { shop: { url, readOnly: true } }, entities: { item } })
    expect(await reader.transaction((tx) => tx.find('item'))).toEqual([{ id: 1, n: 0 }])
  })

  test('while the secondaries are behind, a coordinator starts and reads, and trusts no unconfirmed marker', async () => {
    const url = `${set.url}/shop`
    const { recovery } = openSource(url)
    await recovery.install()
    await recovery.settle('lag.confirmed')
    const atSecondaries = (command) => Promise.all(set.members.slice(1).map(({ admin }) => admin(command)))
    await atSecondaries({ fsync: 1, lock: true })
    try {
      expect(await (await open(configOf(url))).find('item')).toEqual([{ id: 1, n: 0 }])
      expect(await recovery.markers('lag.')).toMatchObject([{ key: 'lag.confirmed' }])
      const marker = { _id: 'lag.unconfirmed', outcome: 'committed', note: null }
      await shop.collection('entente_markers').insertOne(marker, { writeConcern: { w: 1 } })
      await expect(recovery.markers('lag.')).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    } finally {
      await atSecondaries({ fsyncUnlock: 1 })
    }
  })

  test('when the primary dies under load, each transaction is at both sources or at neither', async () => {
    const federation = await openWithLedger(`${set.url}/shop`, { item })
    const outcomes = []
    const count = (outcome) => outcomes.filter((one) => one === outcome).length
    let goal = Number.POSITIVE_INFINITY
    const writers = [1, 2].map(async () => {
      while (count('committed') < goal) {
        outcomes.push(
          await federation.withLedger(increment).then(
            () => 'committed',
            ({ code }) => code,
          ),
        )
        if (outcomes.at(-1) !== 'committed') await sleep(50)
      }
    })
    await expect.poll(() => count('committed'), { timeout: 20_000 }).toBeGreaterThan(5)
    await set.members[0].kill()
    goal = count('committed') + 10
    await Promise.all(writers)
    const allowed = ['committed', 'SOURCE_UNAVAILABLE', 'CONFLICT', 'TIMEOUT', 'OUTCOME_UNKNOWN']
    expect(outcomes.filter((one) => !allowed.includes(one))).toEqual([])
    const entries = (await federation.find('entry')).length - 1
    expect(await federation.find('item')).toEqual([{ id: 1, n: entries }])
    expect(entries).toBeGreaterThanOrEqual(count('committed'))
    expect(entries).toBeLessThanOrEqual(count('committed') + count('OUTCOME_UNKNOWN'))
  })
})
