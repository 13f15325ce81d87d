import { beforeAll, describe, expect, test } from 'vitest'
import { always, among, rowTest } from '../../src/values/filter.ts'
import { has } from '../support/databases.ts'
import { openReading } from './support/reading.ts'
import { createShop, layouts } from './support/shop.ts'
import { createDatabases, range } from './support/tables.ts'

describe.runIf(has('postgres'))('a run on behalf of the engine', () => {
  let engine
  let databases
  let context
  beforeAll(async () => {
    databases = await createDatabases({ a: 'postgres', b: 'sqlite', c: 'sqlite', d: 'sqlite' })
    engine = (await openReading(await createShop(databases, layouts.fragmented))).engine
    context = { reader: (source) => engine.sources.get(source) }
  })

  const entity = (name) => engine.catalog.entities.get(name)
  const field = (name, of) => entity(of).fields.get(name)
  const rowsOf = (name, more?) => ({
    entity: entity(name),
    origin: 'all',
    where: always,
    order: [],
    distinctOn: [],
    ...more,
  })
  const value = (name, of) => ({ as: name, kind: 'value', term: { kind: 'field', path: [], field: field(name, of) } })
  const list = (as, rows, ...select) => ({ as, kind: 'rows', rows, single: false, select })
  const salesOfCustomers = (more) => {
    const sales = list(
      'sales',
      rowsOf('sale', { origin: entity('customer').relations.get('sales') }),
      value('id', 'sale'),
    )
    return { select: [list('customers', rowsOf('customer', more), value('name', 'customer'), sales)] }
  }

  test('announces the rows that it may read, whether they exist or not, before it reads them', async () => {
    const events = []
    const announced = {}
    await engine.queries.prepare(salesOfCustomers({ where: among(field('id', 'customer'), [2, 777]) })).run([], {
      reader(source) {
        events.push('read')
        return context.reader(source)
      },
      async announce({ name }, where) {
        await new Promise(setImmediate)
        events.push(name)
        announced[name] = rowTest(where)
      },
    })
    expect(events).toEqual(['customer', 'read', 'read', 'sale', 'read', 'read'])
    expect([2, 777, 3].map((id) => announced.customer({ id }))).toEqual([true, true, false])
    expect([2, 3].map((customer_id) => announced.sale({ customer_id }))).toEqual([true, false])
  })

  test('keeps a local application from the rows that it has locked, and from no others', async () => {
    const options = {
      owner: 'test',
      serializable: false,
      idleMs: 10_000,
      lockWaitMs: 1000,
      signal: new AbortController().signal,
    }
    const branch = await engine.sources.get('a').begin(options)
    const rows = rowsOf('sale', { where: among(field('id', 'sale'), [5]) })
    const prepared = engine.queries.prepareRows(rows, [field('total', 'sale')], { mode: 'update', wait: true })
    expect(await prepared.run([], { reader: () => branch })).toEqual([['898.75']])
    const free = await databases.a.sql('select id from sale where id in (5, 6) for update skip locked')
    await branch.rollback()
    expect(free).toEqual([{ id: 6 }])
  })

  test('follows relations from rows that it is given, in their order', async () => {
    const given = [
      { id: 999, name: 'new' },
      { id: 998, name: 'newer' },
    ]
    const answer = await engine.queries.prepare(salesOfCustomers({ origin: 'given' })).run([], { ...context, given })
    expect(answer.data().customers.map(({ name, sales }) => [name, sales.length])).toEqual([
      ['new', 29],
      ['newer', 0],
    ])
    expect(JSON.parse(answer.json())).toEqual(answer.data())
  })

  test('reads only a copy that may be read', async () => {
    const prepared = engine.queries.prepare({ select: [list('regions', rowsOf('region'), value('id', 'region'))] })
    const asked = async (readable) =>
      Object.keys((await prepared.run([], { ...context, readable, analyze: true })).explanation.sources)
    expect(await asked(undefined)).toEqual(['c'])
    expect(await asked(({ source }) => source !== 'c')).toEqual(['b'])
    await expect(asked(() => false)).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    expect(await prepared.tables([], ({ source }) => source !== 'c')).toMatchObject([{ source: 'b' }])
  })

  test('streams all the rows, and frees its connections when the reader leaves early', async () => {
    const prepared = engine.queries.prepareRows(rowsOf('sale'), [field('id', 'sale')])
    for (let round = 0; round < 30; round++) for await (const _ of prepared.stream([], context)) break
    const ids = []
    for await (const rows of prepared.stream([], context)) ids.push(...rows.flat())
    expect(ids.sort((a, b) => a - b)).toEqual(range(3000, (id) => id))
  })

  test('shares plans among equal queries, and only those', () => {
    const prepare = (ids, lock?) =>
      engine.queries.prepare(salesOfCustomers({ where: among(field('id', 'customer'), ids) }), lock)
    expect(prepare([1, 2])).toBe(prepare([1, 2]))
    expect(prepare([1, 2])).not.toBe(prepare([12]))
    expect(prepare([1, 2])).not.toBe(prepare([1, 2], { mode: 'share', wait: true }))
  })
})
