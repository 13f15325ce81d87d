import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { MongoClient } from 'mongodb'
import { beforeAll, describe, expect, test } from 'vitest'
import { atEnd, scratchFolder } from '../support/databases.ts'
import { canStart, startServer } from '../support/servers.ts'
import { begin, openSource, tableOf, write } from './support.ts'

describe.runIf(canStart('mongo'))('a replica set that checks privileges', () => {
  let urlOf = null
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
    const shop = owner.db('shop')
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

  test('a wrong password is SOURCE_UNAVAILABLE, and is not shown', async () => {
    await expect(openSource(urlOf('read', 'shop', 'hunter3')).ping()).rejects.toMatchObject({
      code: 'SOURCE_UNAVAILABLE',
      message: 'source crm: Authentication failed.',
    })
  })
})
