import { beforeAll, describe, expect, test } from 'vitest'
import { passNames } from '../../src/planner/planning.ts'
import { createDatabase, engines, has } from '../support/databases.ts'
import { openReading } from './support/reading.ts'
import { createDatabases, createTable, sourcesOf } from './support/tables.ts'

const stored = {
  id: 'int',
  cents: 'int',
  debt: 'int',
  colour: 'string',
  due: 'string',
  first: 'string',
  last: 'string',
  code: 'string',
  gone: 'int',
}
const storedRows = [
  [1, 1050, 3, 'R', '02/01/2024', 'Ann', 'Lee', 'k1', 0],
  [2, 99, -2, 'A', '01/02/2024', 'Bo', 'Kim', 'k2', 0],
  [3, 20000, 0, 'Z', '', 'Cy', 'Ng', 'k3', 0],
  [4, 7, 9, 'R', '31/12/2023', 'Di', 'Ox', 'k1', 1],
].map((values) => Object.fromEntries(Object.keys(stored).map((name, index) => [name, values[index]])))

/** For each field: its type, its mapping, and what rows 1 to 3 show. */
const mapped = {
  price: [{ type: 'numeric', scale: 2 }, { column: 'cents', factor: '0.01' }, ['10.50', '0.99', '200.00']],
  credit: ['numeric', { column: 'debt', factor: '-1', offset: '10' }, ['7', '12', '10']],
  colour: ['string', { column: 'colour', codes: { R: 'red', A: 'yellow', Z: 'blue' } }, ['red', 'yellow', 'blue']],
  due: ['date?', { column: 'due', format: 'DD/MM/YYYY', nulls: [''] }, ['2024-01-02', '2024-02-01', null]],
  name: ['string', { columns: ['first', 'last'], separator: ' ' }, ['Ann Lee', 'Bo Kim', 'Cy Ng']],
  land: ['string', { constant: 'MX' }, ['MX', 'MX', 'MX']],
  shout: ['string', { column: 'last', read: (last) => last.toUpperCase() }, ['LEE', 'KIM', 'NG']],
  owner: [
    'int',
    { column: 'code', lookup: { source: 'keys', table: 'walk', local: 'old', global: 'person' } },
    [30, 10, 20],
  ],
}

const pick = (index) => Object.fromEntries(Object.entries(mapped).map(([name, parts]) => [name, parts[index]]))
const compare = (a, b) => (Number.isNaN(a - b) ? Number(a > b) - Number(a < b) : a - b)

describe.each(engines.filter((engine) => has(engine)))('converted fields on %s', (engine) => {
  let readings
  beforeAll(async () => {
    const databases = await createDatabases({ main: engine, keys: 'sqlite' })
    await createTable(databases.main, 'item', stored, storedRows)
    const walk = [
      { old: 'k1', person: 30 },
      { old: 'k2', person: 10 },
      { old: 'k3', person: 20 },
    ]
    await createTable(databases.keys, 'walk', { old: 'string', person: 'int' }, walk)
    const from = { source: 'main', table: 'item', fixed: { gone: 0 }, columns: { id: 'id', ...pick(1) } }
    const config = {
      sources: sourcesOf(databases),
      entities: { item: { key: ['id'], fields: { id: 'int', ...pick(0) }, from } },
    }
    readings = [await openReading(config), await openReading(config, { disabledPasses: passNames })]
  })

  test.each(Object.entries(pick(2)))(
    '%s filters, sorts and groups by the values that it shows',
    async (field, shown) => {
      const rows = shown.map((value, index) => ({ id: index + 1, value }))
      const known = rows.filter(({ value }) => value !== null)
      const sorted = [
        ...known.toSorted((a, b) => compare(a.value, b.value)),
        ...rows.filter((row) => !known.includes(row)),
      ]
      const tests = {
        _eq: (sign) => sign === 0,
        _neq: (sign) => sign !== 0,
        _gt: (sign) => sign > 0,
        _lte: (sign) => sign <= 0,
      }
      for (const { data, ids } of readings) {
        const answer = await data(`{
        item(order_by: { ${field}: asc }, limit: 3) { id value: ${field} }
        item_aggregate { aggregate { max { value: ${field} } } }
        item_groups(order_by: { key: { ${field}: asc } }) { key { value: ${field} } }
      }`)
        expect(answer.item).toEqual(sorted)
        expect(answer.item_aggregate.aggregate.max.value).toBe(sorted[known.length - 1].value)
        expect(answer.item_groups.map(({ key }) => key.value)).toEqual([...new Set(sorted.map(({ value }) => value))])
        for (const [operator, passes] of Object.entries(tests)) {
          const expected = known.filter(({ value }) => passes(compare(value, shown[0]))).map(({ id }) => id)
          expect(await ids('item', `{ ${field}: { ${operator}: ${JSON.stringify(shown[0])} } }`), operator).toEqual(
            expected,
          )
        }
      }
    },
  )

  test('a sum in other units is made at the source', async () => {
    const { data, sources } = await readings[0].analyze('{ item_aggregate { aggregate { sum { price credit } } } }')
    expect(data.item_aggregate.aggregate.sum).toEqual({ price: '211.49', credit: '29' })
    expect(sources.main.rows).toBe(1)
  })

  test.each(['price: { _gt: 100 }', 'colour: { _eq: "blue" }', 'due: { _eq: "2024-01-02" }', 'owner: { _eq: 10 }'])(
    'the source applies the filter %s',
    async (where) => {
      const { data, sources } = await readings[0].analyze(`{ item(where: { ${where} }) { id } }`)
      expect([data.item.length, sources.main.rows]).toEqual([1, 1])
    },
  )
})

test.runIf(has('mongo'))('embedded lines and a child table are one entity', async () => {
  const [web, store] = [await createDatabase('mongo'), await createDatabase('sqlite')]
  await web.db.collection('orders').insertMany([
    {
      _id: 1,
      lines: [
        { n: 1, qty: 5 },
        { n: 2, qty: 1 },
      ],
    },
    { _id: 2, lines: [] },
  ])
  await store.sql(
    'create table line (sale int, n int, qty int, primary key (sale, n)); insert into line values (3, 1, 4), (3, 2, 9)',
  )
  const embedded = {
    source: 'web',
    table: 'orders',
    unnest: 'lines',
    columns: { sale: '_id', n: 'lines.n', qty: 'lines.qty' },
  }
  const line = {
    key: ['sale', 'n'],
    fields: { sale: 'int', n: 'int', qty: 'int' },
    from: { union: [embedded, { source: 'store', table: 'line' }] },
    relations: { itself: { one: 'line', on: { sale: 'sale', n: 'n' } } },
  }
  const { data } = await openReading({ sources: sourcesOf({ web, store }), entities: { line } })
  expect(
    await data('{ line(order_by: { qty: desc }, limit: 3) { sale itself { qty } } line_by_pk(sale: 1, n: 2) { qty } }'),
  ).toEqual({
    line: [
      [3, 9],
      [1, 5],
      [3, 4],
    ].map(([sale, qty]) => ({ sale, itself: { qty } })),
    line_by_pk: { qty: 1 },
  })
})

test('merged records take each field from the first part that has a value, and filter by that value', async () => {
  const databases = await createDatabases({ crm: 'sqlite', old: 'sqlite' })
  const fields = { id: 'int', phone: 'string?' }
  await createTable(databases.crm, 'person', fields, [{ id: 1, phone: 'new' }, { id: 2 }])
  await createTable(
    databases.old,
    'person',
    fields,
    [1, 2, 3].map((id) => ({ id, phone: 'old' })),
  )
  const from = { merge: ['crm', 'old'].map((source) => ({ source, table: 'person' })) }
  const { ids } = await openReading({
    sources: sourcesOf(databases),
    entities: { person: { key: ['id'], fields, from } },
  })
  expect(await ids('person', '{ phone: { _eq: "old" } }')).toEqual([2, 3])
  expect(await ids('person', '{ phone: { _is_null: true } }')).toEqual([])
})
