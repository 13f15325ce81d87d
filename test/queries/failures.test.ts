import { beforeAll, describe, expect, test } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { openReading } from './support/reading.ts'
import { createShop, layouts } from './support/shop.ts'
import { createDatabases, createTable, sourcesOf } from './support/tables.ts'

describe.runIf(has('postgres'))('when a source is down', () => {
  const fields = { id: 'int', at: 'string' }
  let databases
  beforeAll(async () => {
    databases = await createDatabases({ first: 'postgres', second: 'sqlite' })
    for (const [at, database] of Object.entries(databases)) {
      await createTable(database, 't', fields, [{ id: 1, at }])
      await createTable(database, 'part', fields, [{ id: at === 'first' ? 1 : 2, at }])
    }
  })

  async function open(options = {}) {
    const proxy = await startProxy(databases.first.url)
    const copies = { replicas: ['first', 'second'].map((source) => ({ source, table: 't' })), ...options }
    const parts = {
      union: ['first', 'second'].map((source) => ({ source, table: 'part', where: { at: { _eq: source } } })),
    }
    const reading = await openReading({
      sources: sourcesOf({ ...databases, first: proxy }),
      entities: { t: { key: ['id'], fields, from: copies }, part: { key: ['id'], fields, from: parts } },
    })
    return { ...reading, proxy, readAt: async () => (await reading.data('{ t { at } }')).t[0].at }
  }

  test('a read goes to the next copy, and back when the first returns', async () => {
    const { proxy, readAt } = await open()
    expect(await readAt()).toBe('first')
    proxy.cut()
    expect(await readAt()).toBe('second')
    proxy.heal()
    await expect.poll(readAt, { timeout: 20_000 }).toBe('first')
  })

  test('the same if it was never reached', async () => {
    const { proxy, readAt } = await open()
    proxy.cut()
    expect(await readAt()).toBe('second')
  })

  test('no other copy stands in for one that local applications write', async () => {
    const { proxy, readAt } = await open({ write: 'primary', localWrites: true })
    proxy.cut()
    await expect(readAt()).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
  })

  test('a query that needs its fragment fails whole, and the others are answered', async () => {
    const { proxy, ids } = await open()
    proxy.cut()
    await expect(ids('part')).rejects.toMatchObject({
      code: 'SOURCE_UNAVAILABLE',
      message: expect.stringContaining('first'),
    })
    expect(await ids('part', '{ at: { _eq: "second" } }')).toEqual([2])
    proxy.heal()
    await expect.poll(() => ids('part').catch(String), { timeout: 20_000 }).toEqual([1, 2])
  })
})

describe('a query that is too large', () => {
  let config
  let usual
  beforeAll(async () => {
    config = await createShop(
      await createDatabases({ a: 'sqlite', b: 'sqlite', c: 'sqlite', d: 'sqlite' }),
      layouts.fragmented,
    )
    usual = await openReading(config)
  })
  const refusal = (limit) => ({ code: 'LIMIT_EXCEEDED', message: expect.stringContaining(`limits.${limit}`) })

  test('is refused if it must hold too much, and not if it can let the rows pass', async () => {
    const { data } = await openReading(
      { ...config, limits: { memoryBytes: 100_000 } },
      { disabledPasses: ['push-top', 'push-aggregates'] },
    )
    await expect(
      data('{ sale_aggregate(order_by: { total: asc }, offset: 1) { aggregate { count } } }'),
    ).rejects.toMatchObject(refusal('memoryBytes'))
    expect(
      await data('{ sale(order_by: { id: desc }, limit: 1) { id } sale_aggregate { aggregate { count } } }'),
    ).toEqual({
      sale: [{ id: 3000 }],
      sale_aggregate: { aggregate: { count: 3000 } },
    })
  })

  test('is refused if nesting multiplies few rows into too many', async () => {
    const { data } = usual
    const request = '{ product { sales { product { sales { product { sales { id } } } } } } }'
    await expect(data(request)).rejects.toMatchObject(refusal('answerRows'))
  })

  test('is refused if it filters through more than 100 relations, and answered if they are only deeply nested', async () => {
    const { data } = usual
    const count = async (where) =>
      (await data(`{ sale_aggregate(where: ${where}) { aggregate { count } } }`)).sale_aggregate.aggregate.count
    await expect(count(`{ _or: [${'{ customer: {} }'.repeat(101)}] }`)).rejects.toMatchObject({
      code: 'LIMIT_EXCEEDED',
    })
    const nested = (depth) => `${'{ customer: { sales: '.repeat(depth)}{ id: { _eq: 7 } }${' } }'.repeat(depth)}`
    expect(await count(nested(10))).toBe(await count('{ customer_id: { _eq: 50 } }'))
  })

  test('is one row past the limit, and no sooner', async () => {
    const { data } = await openReading({ ...config, limits: { answerRows: 20 } })
    expect((await data('{ sale(limit: 10) { product { id } } }')).sale).toHaveLength(10)
    await expect(data('{ sale(limit: 10) { product { id } } region(limit: 1) { id } }')).rejects.toMatchObject(
      refusal('answerRows'),
    )
  })
})

describe.runIf(has('postgres'))('a slow statement is cancelled at its source', () => {
  async function open(limits) {
    const database = await createDatabase('postgres')
    await database.sql('create view slow as select 1 as id from pg_sleep(50)')
    const entities = { slow: { key: ['id'], fields: { id: 'int' }, from: { source: 'db', table: 'slow' } } }
    const reading = await openReading({ sources: sourcesOf({ db: database }), entities, limits })
    const sleepers = async () =>
      (
        await database.sql(
          `select 1 from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'`,
        )
      ).length
    return { ...reading, sleeping: () => expect.poll(sleepers, { timeout: 10_000 }) }
  }

  test('when the query runs out of time', async () => {
    const { respond, sleeping } = await open({ queryMs: 1500 })
    const response = respond('{ slow { id } }')
    await sleeping().toBe(1)
    expect((await response).errors[0].extensions.code).toBe('TIMEOUT')
    await sleeping().toBe(0)
  })

  test('when the caller leaves', async () => {
    const { respond, sleeping } = await open({})
    const caller = new AbortController()
    const response = respond('{ slow { id } }', undefined, { signal: caller.signal })
    await sleeping().toBe(1)
    caller.abort()
    await response
    await sleeping().toBe(0)
  })
})
