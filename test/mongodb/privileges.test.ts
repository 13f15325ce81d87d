import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MongoClient } from 'mongodb'
import { beforeAll, describe, expect, test } from 'vitest'
import { atEnd, has, scratchFolder } from '../support/databases.ts'
import { canStart, startServer } from '../support/servers.ts'
import { dump } from './bson.ts'
import { begin, entityOf, lastCommitFailed, openSource, openWithLedger, tableOf, write } from './support.ts'

describe.runIf(canStart('mongo'))('a replica set that checks privileges', () => {
  let urlOf = null
  let shop = null
  const types = { _id: 'int', n: 'int' }

  beforeAll(async () => {
    const keyFile = join(scratchFolder(), 'key')
    writeFileSync(keyFile, randomBytes(32).toString('base64'), { mode: 0o600 })
    const server = await startServer('mongo', { flags: [`--keyFile=${keyFile}`] })
    urlOf = (user, database = 'shop', password = 'hunter2') =>
      `${server.url.replace('//', `//${user}:${password}@`)}/${database}`
    const first = await MongoClient.connect(server.url)
    await first.db('admin').command({ createUser: 'owner', pwd: 'hunter2', roles: ['root'] })
    await first.close()
    const owner = await MongoClient.connect(urlOf('owner', 'admin'))
    atEnd(() => owner.close())
    shop = owner.db('shop')
    for (const role of ['read', 'readWrite']) await shop.command({ createUser: role, pwd: 'hunter2', roles: [role] })
    await shop.createCollection('items', { validator: { n: { $gte: 0 } } })
    await shop.createCollection('closed', { validator: { $jsonSchema: { maxProperties: 2 } } })
    for (const name of ['items', 'closed']) await shop.collection(name).insertOne({ _id: 1, n: 10 })
  })

  test('the role read is enough for a read-only source', async () => {
    const source = openSource(urlOf('read'), { readOnly: true })
    const items = await tableOf(source, 'items', types)
    expect(await source.tables()).toHaveLength(2)
    expect((await source.statistics(items.table.info)).rows).toBe(1)
    expect(await (await source.snapshot()).read(items.select(), [])).toEqual([[1, 10]])
  })

  test('the role readWrite is enough to write, mark, and end a former coordinator', async () => {
    const [former, current] = [1, 2].map((epoch) => {
      const source = openSource(urlOf('readWrite'))
      source.recovery.identify({ log: 'abcdefghijkl', epoch })
      return source
    })
    const items = await tableOf(former, 'items', types)
    await current.recovery.install()
    const left = await begin(former)
    await left.write(items.delete({ _id: 1 }))
    await left.mark('key')
    await current.recovery.endOlderSessions()
    expect(await current.recovery.settle('key')).toMatchObject({ outcome: 'aborted' })
    expect((await write(current, items.update({ _id: 1 }, 'n', 'add', 0))).count).toBe(1)
    await left.rollback()
  })

  test('a validator that allows no further field takes one more privilege, and the error names it', async () => {
    const attempt = async (url) => {
      const source = openSource(url)
      return write(source, (await tableOf(source, 'closed', types)).update({ _id: 1 }, 'n', 'add', 1))
    }
    await expect(attempt(urlOf('readWrite'))).rejects.toThrow(/closed.*bypassDocumentValidation/)
    expect((await attempt(`${urlOf('owner')}?authSource=admin`)).count).toBe(1)
  })

  describe.runIf(has('postgresNoPrepare'))('without the privilege to bypass a validator', () => {
    const fields = { id: ['int', '_id'], n: 'int' }

    test('the delete of a document that the validator would not take again commits last', async () => {
      await shop.collection('legacy').insertMany([
        { _id: 1, n: -1 },
        { _id: 2, n: 1 },
      ])
      await shop.command({ collMod: 'legacy', validator: { n: { $gte: 0 } }, validationLevel: 'moderate' })
      const before = await dump(shop, 'legacy')
      const federation = await openWithLedger(urlOf('readWrite'), { legacy: entityOf('legacy', ['id'], fields) })
      for (const id of [1, 2]) {
        expect(await federation.failingLast(`delete_legacy_by_pk(id: ${id}) { id }`)).toMatchObject(lastCommitFailed)
      }
      expect(await dump(shop, 'legacy')).toEqual(before)
    })

    test('an insert is undone although its document cannot be locked', async () => {
      const before = await dump(shop, 'closed')
      const federation = await openWithLedger(urlOf('readWrite'), { closed: entityOf('closed', ['id'], fields) })
      const error = await federation.failingLast('insert_closed_one(object: {id: 2, n: 1}) { id }')
      expect(error).toMatchObject(lastCommitFailed)
      expect(await dump(shop, 'closed')).toEqual(before)
    })
  })

  describe('after a change of user', () => {
    const coordinator = (url, log, epoch) => {
      const source = openSource(url)
      source.recovery.identify({ log, epoch })
      return source
    }

    test("a former coordinator's transactions are not taken for gone, until a user who can see them ends them", async () => {
      await shop.command({ createUser: 'rotated', pwd: 'hunter2', roles: ['readWrite'] })
      const former = coordinator(urlOf('readWrite'), 'changeofuser', 1)
      await former.recovery.install()
      const left = await begin(former)
      await left.write((await tableOf(former, 'items', types)).delete({ _id: 1 }))
      const rotated = coordinator(urlOf('rotated'), 'changeofuser', 2)
      await expect(rotated.recovery.endOlderSessions()).rejects.toMatchObject({
        code: 'SOURCE_UNAVAILABLE',
        message: expect.stringMatching(/readWrite@shop.*inprog and killAnySession/),
      })
      await coordinator(`${urlOf('owner')}?authSource=admin`, 'changeofuser', 3).recovery.endOlderSessions()
      await expect(left.commit()).rejects.toMatchObject({ code: 'CONFLICT' })
      expect(await shop.collection('items').countDocuments({ _id: 1 })).toBe(1)
    })

    test('a coordinator that closed the source is not waited for', async () => {
      const former = coordinator(`${urlOf('owner')}?authSource=admin`, 'closedinorder', 1)
      await former.recovery.install()
      await former.close()
      await expect(
        coordinator(urlOf('readWrite'), 'closedinorder', 2).recovery.endOlderSessions(),
      ).resolves.toBeUndefined()
    })
  })

  test('a wrong password is SOURCE_UNAVAILABLE, and is not shown', async () => {
    await expect(openSource(urlOf('read', 'shop', 'hunter3')).ping()).rejects.toMatchObject({
      code: 'SOURCE_UNAVAILABLE',
      message: 'source crm: Authentication failed.',
    })
  })
})
