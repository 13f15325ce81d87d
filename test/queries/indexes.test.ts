import { beforeAll, describe, expect, test } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { openReading } from './support/reading.ts'
import { createTable, range, sourcesOf } from './support/tables.ts'

const dayOf = (id) => new Date(Date.UTC(2000, 0, id)).toISOString().slice(0, 10).split('-').reverse().join('/')

const explainers = {
  postgres: async ({ sql }, text, params) =>
    JSON.stringify(await sql(`explain ${text}`, params)).match(/(?:using|Index Scan on) (\w+)/)?.[1],
  mysql: async ({ sql }, text, params) =>
    (await sql(`explain ${text}`, params)).find(({ type }) => type !== 'index')?.key,
  sqlite: async ({ sql }, text, params) =>
    JSON.stringify(await sql(`explain query plan ${text}`, params)).match(/SEARCH \w+ USING ([^(]+)/)?.[1],
}

describe.each(Object.keys(explainers).filter((engine) => has(engine)))('on %s, an index serves', (engine) => {
  let database
  let reading
  let sent
  beforeAll(async () => {
    database = await createDatabase(engine)
    const rows = range(5000, (id) => ({ id, name: `Name ${id}`, cents: 5 * id, due: dayOf(id) }))
    await createTable(database, 'item', { id: 'int', name: 'string', cents: 'int', due: 'string' }, rows, [
      'name',
      'cents',
      'due',
    ])
    const columns = {
      id: 'id',
      name: 'name',
      price: { column: 'cents', factor: '0.01' },
      due: { column: 'due', format: 'DD/MM/YYYY' },
    }
    const fields = { id: 'int', name: 'string', price: 'numeric', due: 'date' }
    reading = await openReading({
      sources: sourcesOf({ db: database }),
      entities: { item: { key: ['id'], fields, from: { source: 'db', table: 'item', columns } } },
    })
    const source = reading.engine.sources.get('db')
    const read = source.read.bind(source)
    source.read = (statement, params, signal) => {
      sent = statement.bind(params)
      return read(statement, params, signal)
    }
  })

  test.each([
    ['a key', 'id: { _eq: 2 }', /pkey|primary/i],
    ['text, whatever its collation', 'name: { _eq: "Name 2" }', /item_name/],
    ['a value in other units', 'price: { _eq: "0.10" }', /item_cents/],
    ['a range in other units', 'price: { _gt: "0.051", _lt: "0.149" }', /item_cents/],
    ['a date kept as text', 'due: { _eq: "2000-01-02" }', /item_due/],
  ])('%s', async (_, where, index) => {
    expect((await reading.data(`{ item(where: { ${where} }) { id name } }`)).item).toEqual([{ id: 2, name: 'Name 2' }])
    expect(await explainers[engine](database, sent.sql, sent.params)).toMatch(index)
  })
})
