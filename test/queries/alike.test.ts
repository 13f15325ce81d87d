import { beforeAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { valuesIn } from './support/questions.ts'
import { openReading } from './support/reading.ts'
import { createDatabases, createTable, range, sourcesOf } from './support/tables.ts'

describe.runIf(has('postgres'))('totals by a field of another source', () => {
  /** Each way to number the customers, from their place in the table. */
  const numberings = {
    plain: ['int', (n) => n - 500],
    wide: ['bigint', (n) => n],
    topmost: ['int', (n) => 2 ** 31 - 1601 + n],
    huge: ['bigint', (n) => 2 ** 31 - 1600 + n],
    sparse: ['int', (n) => 1000 * n],
  }
  const names = Object.keys(numberings)
  const keysOf = (n) => Object.fromEntries(names.map((name) => [name, n === null ? null : numberings[name][1](n)]))
  const keyFields = Object.fromEntries(names.map((name) => [name, `${numberings[name][0]}?`]))
  const customerFields = { id: 'int', region: 'string?', ...keyFields }
  const saleFields = { id: 'int', total: 'numeric', channel: 'int', ...keyFields }

  // Some sales have no customer, and some name one that is missing: below, between or above those that exist.
  const customers = range(1600, (id) => ({
    id,
    region: [null, 'north', 'North', 'south'][id % 4],
    ...keysOf(id),
  })).filter(({ id }) => id > 5 && id % 10 !== 0)
  const sales = range(12_000, (id) => ({
    id,
    total: id / 4,
    channel: id % 2,
    ...keysOf(id % 97 === 0 ? null : 1 + ((id >> 1) % 1600)),
    ...(id === 1 && { wide: 2 ** 50, plain: 2 ** 31 - 1 }),
  }))

  let databases
  let config
  let reading
  beforeAll(async () => {
    databases = await createDatabases({ shop: 'postgres', depot: 'sqlite', crm: 'sqlite' })
    for (const source of ['shop', 'depot']) await createTable(databases[source], 'sale', saleFields, sales)
    for (const source of ['shop', 'crm']) await createTable(databases[source], 'customer', customerFields, customers)
    const relations = Object.fromEntries(names.map((name) => [`by_${name}`, { one: name, on: { [name]: name } }]))
    const sale = (from) => ({ key: ['id'], fields: saleFields, relations, from })
    const customer = (name) => ({
      key: [name],
      fields: { [name]: numberings[name][0], region: 'string?' },
      from: { source: 'crm', table: 'customer' },
    })
    const halves = [
      { source: 'shop', table: 'sale', where: { id: { _lte: 9000 } } },
      { source: 'depot', table: 'sale', where: { id: { _gt: 9000 } } },
    ]
    config = {
      sources: sourcesOf(databases),
      entities: {
        sale: sale({ source: 'shop', table: 'sale' }),
        split: sale({ union: halves }),
        ...Object.fromEntries(names.map((name) => [name, customer(name)])),
      },
    }
    reading = await openReading(config)
  })

  /** Checks the answer against plain SQL, and tells how many rows PostgreSQL sent. */
  async function rowsSent(request, sql, { analyze } = reading) {
    const { data, sources } = await analyze(`{ ${request} }`)
    expect(valuesIn(data)).toEqual(valuesIn(await databases.shop.sql(sql)))
    return sources.shop.rows
  }

  const byRegion = (entity, name, through = reading) =>
    rowsSent(
      `${entity}_groups(order_by: { key: { by_${name}: { region: asc } } }) {
         key { by_${name} { region } } aggregate { count sum { total } max { ${name} } } }`,
      `select region, count(*), sum(total), max(s.${name}) from sale s left join customer using (${name})
       group by 1 order by region collate "C"`,
      through,
    )

  test.each(['plain', 'wide', 'topmost'])('are made for each value of the field, with %s keys', async (name) => {
    expect(await byRegion('sale', name)).toBeLessThanOrEqual(6)
  })

  test.each(['huge', 'sparse'])('are made for each key, with %s keys', async (name) => {
    expect(await byRegion('sale', name)).toBe(1601)
  })

  test('add up over fragments, of which only one merges its groups', async () => {
    expect(await byRegion('split', 'plain')).toBeLessThanOrEqual(6)
  })

  test('keep apart what a field of their own tells apart', async () => {
    const sent = await rowsSent(
      `sale_groups(order_by: [{ key: { channel: asc } }, { key: { by_plain: { region: asc } } }]) {
         key { channel by_plain { region } } aggregate { count } }`,
      `select channel, region, count(*) from sale left join customer using (plain)
       group by 1, 2 order by 1, region collate "C"`,
    )
    expect(sent).toBeLessThanOrEqual(12)
  })

  test('keep the keys apart where they are counted', async () => {
    await rowsSent(
      `sale_groups(order_by: { key: { by_plain: { region: asc } } }) {
         key { by_plain { region } } aggregate { count(columns: [plain], distinct: true) } }`,
      `select region, count(distinct s.plain) from sale s left join customer using (plain)
       group by 1 order by region collate "C"`,
    )
  })

  test('need no more than one group for the rows that a filter through the relation keeps', async () => {
    const sent = await rowsSent(
      'sale_aggregate(where: { _not: { by_plain: { region: { _eq: "north" } } } }) { aggregate { count sum { total } } }',
      "select count(*), sum(total) from sale left join customer using (plain) where region is distinct from 'north'",
    )
    expect(sent).toBeLessThanOrEqual(3)
  })
})
