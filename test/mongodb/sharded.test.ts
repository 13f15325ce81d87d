import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MongoClient } from 'mongodb'
import { beforeAll, describe, expect, test } from 'vitest'
import { StaleDescription } from '../../src/source/table.ts'
import { reportOn } from '../inspect/support.ts'
import { atEnd, has, scratchFolder } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { canShard, startSharded } from '../support/servers/sharded.ts'
import { dump } from './bson.ts'
import { begin, entityOf, lastCommitFailed, openSource, openWithLedger, tableOf, write } from './support.ts'

describe.runIf(canShard && has('postgresNoPrepare'))('a sharded cluster', () => {
  let cluster = null
  let shop = null
  const admin = (command) => shop.admin().command(command)
  const urlOf = (user, router = cluster.url) =>
    `${router.replace('//', `//${user}:hunter2@`)}/shop${user === 'owner' ? '?authSource=admin' : ''}`
  const fields = { region: 'string', id: ['int', '_id'], n: 'int' }
  const types = { _id: 'int', region: 'string', n: 'int' }
  const rowsOf = (name) => shop.collection(name).find().sort({ region: 1, _id: 1 }).toArray()

  /** Regions before `m` are on the shard `east`, and the others on `west`. */
  async function shard(name, documents = []) {
    await shop.collection(name).createIndex('region')
    await admin({ shardCollection: `shop.${name}`, key: { region: 1 } })
    await admin({ split: `shop.${name}`, middle: { region: 'm' } })
    await admin({ moveChunk: `shop.${name}`, find: { region: 'west' }, to: 'west', _waitForDelete: true })
    if (documents.length > 0) await shop.collection(name).insertMany(documents)
  }
  const twins = ['east', 'west'].map((region) => ({ _id: 1, region, n: 10 }))
  const serve = (name) => openWithLedger(urlOf('readWrite'), { item: entityOf(name, ['region', 'id'], fields) })

  beforeAll(async () => {
    const keyFile = join(scratchFolder(), 'key')
    writeFileSync(keyFile, randomBytes(32).toString('base64'), { mode: 0o600 })
    cluster = await startSharded({ keyFile })
    const owner = await MongoClient.connect(cluster.ownerUrl)
    atEnd(() => owner.close())
    shop = owner.db('shop')
    await admin({ balancerStop: 1 })
    await admin({ enableSharding: 'shop', primaryShard: 'east' })
    for (const role of ['read', 'readWrite']) await shop.command({ createUser: role, pwd: 'hunter2', roles: [role] })
  }, 120_000)

  test('two documents with one _id are written, and restored, each on its own', async () => {
    await shard('twins', twins)
    const federation = await serve('twins')
    const increment = 'update_item(where: {id: {_eq: 1}}, _inc: {n: 1}) { affected_rows }'
    const remove = 'delete_item_by_pk(region: "west", id: 1) { id }'
    const before = await dump(shop, 'twins')
    for (const change of [increment, remove, 'delete_item(where: {}) { affected_rows }']) {
      expect(await federation.failingLast(change)).toMatchObject(lastCommitFailed)
      expect(await dump(shop, 'twins')).toEqual(before)
    }
    expect((await federation.withLedger(increment)).update_item.affected_rows).toBe(2)
    await federation.withLedger(remove)
    expect(await rowsOf('twins')).toEqual([{ _id: 1, region: 'east', n: 11 }])
  })

  test('several documents move to another shard in one write, and back in its undo', async () => {
    const documents = [1, 2].map((_id) => ({ _id, region: 'east', n: _id }))
    await shard('moving', documents)
    const federation = await openWithLedger(urlOf('readWrite'), { item: entityOf('moving', ['id'], fields) })
    const move = 'update_item(where: {}, _set: {region: "west"}) { affected_rows }'
    expect(await federation.failingLast(move)).toMatchObject(lastCommitFailed)
    expect(await rowsOf('moving')).toEqual(documents)
    await federation.withLedger(move)
    expect(await rowsOf('moving')).toEqual(documents.map((one) => ({ ...one, region: 'west' })))
  })

  test('transactions go on while their chunk moves between the shards', async () => {
    await shard('migrating', [
      { _id: 1, region: 'east', n: 0 },
      { _id: 2, region: 'west', n: 0 },
    ])
    const federation = await serve('migrating')
    let moving = true
    const moves = (async () => {
      for (const to of ['east', 'west']) {
        await admin({ moveChunk: 'shop.migrating', find: { region: 'west' }, to, _waitForDelete: true })
      }
    })().finally(() => {
      moving = false
    })
    let n = 0
    for (; moving; n++) {
      await federation.data('mutation { update_item(where: {}, _inc: {n: 1}) { affected_rows } }')
      expect(await federation.find('item', { fields: ['n'] })).toEqual([{ n: n + 1 }, { n: n + 1 }])
    }
    await moves
    expect((await rowsOf('migrating')).map((one) => one.n)).toEqual([n, n])
  })

  test('a collection that is sharded, or gets another shard key, is outdated', async () => {
    await shop.collection('later').insertOne(twins[0])
    const source = openSource(urlOf('readWrite'))
    const alterations = [
      () => shard('later', [twins[1]]),
      async () => {
        await shop.collection('later').createIndex({ region: 1, n: 1 })
        await admin({ refineCollectionShardKey: 'shop.later', key: { region: 1, n: 1 } })
      },
    ]
    for (const alter of alterations) {
      const items = await tableOf(source, 'later', types)
      await alter()
      expect(await source.outdated([items.table.info])).toHaveLength(1)
      await expect(write(source, items.delete({ _id: 1, region: 'east' }))).rejects.toBeInstanceOf(StaleDescription)
    }
    expect((await source.describe({ table: 'later' })).primaryKey).toEqual(['_id', 'n', 'region'])
    expect(await rowsOf('later')).toEqual(twins)
  })

  test('a read-only user does not take _id for unique, and check says so', async () => {
    await shard('joined', twins)
    await shop.collection('notes').insertOne({ _id: 5, item: 1 })
    const note = entityOf('notes', ['id'], { id: ['int', '_id'], item: 'int' })
    const entities = { item: entityOf('joined', ['id'], fields), note }
    const config = { sources: { shop: { url: urlOf('read'), readOnly: true } }, entities }
    const { findings } = await reportOn(config)
    expect(findings.map(({ entity, message }) => [entity, message])).toEqual([
      ['item', expect.stringContaining('no unique index')],
    ])
    expect(await (await open(config)).find('item', { fields: ['n'] })).toHaveLength(2)
  })

  test('a snapshot shows what has just been written through another router', async () => {
    await shard('seen', [twins[1]])
    const source = openSource(urlOf('read', cluster.otherUrl), { readOnly: true })
    const items = await tableOf(source, 'seen', { n: 'int' })
    for (let n = 0; n < 5; n++) {
      await shop.collection('seen').updateOne({ region: 'west', _id: 1 }, { $set: { n } })
      expect(await (await source.snapshot()).read(items.select(), [])).toEqual([[n]])
    }
  })

  test('a commit across shards that was lost in the network is over at every shard once its session is ended', async () => {
    await shard('delayed', twins)
    const proxy = await startProxy(urlOf('readWrite'))
    const source = openSource(proxy.url)
    const branch = await begin(source)
    await branch.write((await tableOf(source, 'delayed', types)).update({ _id: 1 }, 'n', 'add', 1))
    proxy.intercept = (chunk) => (/commitTransaction|killSessions/.test(chunk) ? 'cut' : undefined)
    await expect(branch.commit()).rejects.toMatchObject({ code: 'OUTCOME_UNKNOWN' })
    await expect(source.recovery.endSession('test')).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    proxy.intercept = undefined
    await expect.poll(() => source.recovery.endSession('test'), { timeout: 10_000 }).toBeUndefined()
    await shop.collection('delayed').updateMany({}, { $inc: { n: 10 } }, { maxTimeMS: 2000 })
    expect((await rowsOf('delayed')).map(({ n }) => n)).toEqual([20, 20])
  })

  test('fencing across routers takes the action inprog, and check says so', async () => {
    await shard('fenced', twins)
    const config = (user) => ({
      sources: { shop: { url: urlOf(user) } },
      entities: { item: entityOf('fenced', ['region', 'id'], fields) },
    })
    expect((await reportOn(config('readWrite'))).sources[0].advice).toEqual([
      expect.stringMatching(/inprog.*one gateway/),
    ])
    expect((await reportOn(config('owner'))).sources[0].advice).toEqual([])
    const [former, current] = [urlOf('readWrite'), urlOf('owner', cluster.otherUrl)].map((url, epoch) => {
      const source = openSource(url)
      source.recovery.identify({ log: 'abcdefghijkl', epoch })
      return source
    })
    expect([(await former.capabilities()).fencing, (await current.capabilities()).fencing]).toEqual([false, true])
    const left = await begin(former)
    await left.write((await tableOf(former, 'fenced', types)).delete({ _id: 1 }))
    await current.recovery.endOlderSessions()
    await expect(left.commit()).rejects.toMatchObject({ code: 'CONFLICT' })
    expect(await rowsOf('fenced')).toEqual(twins)
  })
})
