/** Columns whose values Trino's connectors would change, or whose source would compare them by other rules. */
import { beforeAll, describe, expect, test } from 'vitest'
import { createDatabase } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { onTrino } from './support.ts'

const alike = ["'a'", "'a '", "'A'", "'á'"]
const singles = ['0.1', '16777216', '1e30']

/** Each is a column's type, the field's type, and some values. The first value is also looked for. */
const columnsByEngine = {
  postgres: [
    ['text collate loose', 'string', alike],
    ['char(3) collate loose', 'string', alike],
    ['code', 'string', alike],
    ['picture', 'bytes', alike],
    ['real', 'float', singles],
    ['time', 'string', ["'10:00:01.5'", "'24:00'"]],
    ['inet', 'string', ["'127.0.0.1'", "'::1'", "'10.0.0.1/8'"]],
    ['bit(3)', 'string', ["'101'"]],
    ['jsonb', 'json', ["'[0.12345678901234567890123]'"]],
  ],
  mysql: [
    ['varchar(9) collate utf8mb4_bin', 'string', alike],
    ["set('a', 'b')", 'string', ["'a'", "'a,b'", "''"]],
    ['float', 'float', singles],
    ['bit(1)', 'boolean', ["b'1'", "b'0'"]],
    ['bit(8)', 'int', ["b'101'", "b'0'"]],
    ['year', 'int', ['2024', '0']],
    ['date', 'date', ["'2020-01-01'", "'0000-00-00'"]],
    ['datetime', 'timestamp', ["'2020-01-01'", "'0000-00-00'"]],
    ['json', 'json', ["'[0.1, 9007199254740993]'"]],
  ],
}

describe.each(Object.entries(columnsByEngine))('at %s', (engine, columns) => {
  let federation
  beforeAll(async () => {
    const db = await createDatabase(engine)
    if (engine === 'postgres')
      await db.sql(`create domain code as char(3); create domain picture as bytea;
        create collation loose (provider = icu, locale = 'und-u-ks-level1', deterministic = false)`)
    const entities = {}
    for (const [at, [declared, type, values]] of columns.entries()) {
      const table = `t${at}`
      const rows = [...values, 'null'].map((value, id) => `(${id}, ${value})`)
      await db.sql(`create table ${table} (id int primary key, v ${declared}); insert into ${table} values ${rows}`)
      entities[table] = { key: ['id'], fields: { id: 'int', v: `${type}?` }, from: { source: 'db', table } }
    }
    federation = await open(await onTrino({ sources: { db: { url: db.url } }, entities }, { db }))
  }, 300_000)

  test.each(columns.map(([declared, type], at) => [declared, type, `t${at}`]))('%s as %s', async (_, type, table) => {
    const rows = (where) => `${table}(where: { ${where} }, order_by: { id: asc }) { v }`
    const { all } = await federation.data(`{ all: ${rows('')} }`)
    const first = JSON.stringify(all[0].v)
    const comparisons = type === 'json' ? [] : [`_eq: ${first}`, `_neq: ${first}`, `_lte: ${first}`]
    const filtered = ['_is_null: true', ...comparisons].map((test, at) => `where${at}: ${rows(`v: { ${test} }`)}`)
    const body = `{ all: ${rows('')} ${filtered.join(' ')} }`
    expect(await federation.data(`query @distributed ${body}`)).toEqual(await federation.data(body))
  })
})
