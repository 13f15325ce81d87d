/** Exact comparisons must not cost the source its indexes. Each statement is shown to the engine's own planner. */
import Sqlite from 'better-sqlite3'
import { beforeAll, describe, expect, test } from 'vitest'
import { mysqlCompiler } from '../../adapters/mysql/compiler.ts'
import { postgresCompiler } from '../../adapters/postgres/compiler.ts'
import { sqliteCompiler } from '../../adapters/sqlite/compiler.ts'
import { registerFunctions } from '../../adapters/sqlite/functions.ts'
import { always, literal } from '../../src/values/filter.ts'
import { atEnd, has } from '../support/databases.ts'
import { compare, matches, prepared, rising, sqlEngines, tuples, within } from './support.ts'

const compilers = { postgres: postgresCompiler, mysql: mysqlCompiler, sqlite: sqliteCompiler }
const rowCount = 5000

const uuid = (n) => `00000000-0000-4000-8000-${n.toString(16).padStart(12, '0')}`
const day = (n) => new Date(Date.UTC(2000, 0, n + 1)).toISOString().slice(0, 10)
const time = (n) => `${day(n)}T10:00:00`

/** Each column: its type on each engine, and what row `n` stores. */
const columns = {
  name: [{ postgres: 'citext', mysql: 'varchar(30)', sqlite: 'text collate nocase' }, (n) => `name${n}`],
  code: [{ postgres: 'text collate "C"', mysql: 'varchar(30) character set latin1', sqlite: 'text' }, (n) => `${n}é`],
  digits: ['varchar(12)', (n) => String(n).padStart(6, '0')],
  token: ['varchar(36)', (n) => uuid(n).toUpperCase()],
  big: ['bigint', (n) => 2n ** 53n + BigInt(n)],
  price: ['decimal(20, 2)', (n) => `${n}.25`],
  stamp: [{ postgres: 'timestamp', mysql: 'datetime', sqlite: 'timestamp' }, (n) => time(n).replace('T', ' ')],
  written: ['varchar(30)', day],
  epoch: ['bigint', (n) => Date.parse(`${time(n)}Z`) / 1000],
  flag: ['smallint', (n) => (n > 3 ? n : 0)],
}

/** A column, the type that it is read as, the value of row `n`, and whether ranges are served too. */
const lookups = [
  ['id', 'int', (n) => n, true],
  ['id', 'numeric', (n) => String(n), true],
  ['id', 'string', (n) => String(n)],
  ['name', 'string', (n) => `name${n}`],
  ['code', 'string', (n) => `${n}é`],
  ['digits', 'int', (n) => n],
  ['token', 'uuid', uuid],
  ['big', 'bigint', (n) => String(2n ** 53n + BigInt(n)), true],
  ['price', 'numeric', (n) => `${n}.25`, true],
  ['price', 'float', (n) => n + 0.25, true],
  ['stamp', 'timestamp', time, true],
  ['stamp', 'timestamptz', (n) => `${time(n)}+00:00`, true],
  ['written', 'date', day, true],
  ['epoch', 'timestamp', time, true],
]

describe.each(sqlEngines.filter((engine) => has(engine)))('%s', (engine) => {
  let database
  let item
  let sqlite

  beforeAll(async () => {
    const entries = Object.entries(columns)
    const rows = Array.from(
      { length: rowCount },
      (_, n) => `(${n}, ${n % 50}, ${entries.map(([, [, stored]]) => `'${stored(n)}'`)}, 'x')`,
    )
    const setup = [
      ...(engine === 'postgres' ? ['create extension citext'] : []),
      `create table item (id integer primary key, shelf integer, ${entries.map(([name, [type]]) => `${name} ${type[engine] ?? type}`)}, note text)`,
      `insert into item values ${rows}`,
      ...entries.map(([name]) => `create index by_${name} on item (${name})`),
      'create index by_shelf on item (shelf, big)',
      'create table slot (shelf integer, name varchar(30), note text, primary key (shelf, name))',
      'insert into slot select shelf, name, note from item',
      `create table label (id integer primary key, name ${columns.name[0][engine]})`,
      'insert into label select id, name from item',
      ...['item', 'slot', 'label'].map((name) => `analyze ${engine === 'mysql' ? 'table' : ''} ${name}`),
    ]
    database = await prepared(engine, setup.join('; '))
    item = await database.table('item')
    if (engine !== 'sqlite') return
    sqlite = new Sqlite(database.path)
    registerFunctions(sqlite)
    atEnd(() => sqlite.close())
  }, 30_000)

  /** The steps of the plan that read a whole table or sort it. */
  async function wholeReads({ sql, params }) {
    if (sqlite) {
      const steps = sqlite.prepare(`explain query plan ${sql}`).all(params)
      return steps
        .map(({ detail }) => detail)
        .filter((step) => /^SCAN (?!json_each)|TEMP B-TREE FOR ORDER|AUTOMATIC/.test(step))
    }
    const steps = await database.sql(`explain ${sql}`, params)
    if (engine === 'postgres')
      return steps.map((step) => step['QUERY PLAN']).filter((step) => /Seq Scan|Sort {2}/.test(step))
    return steps.filter(({ type, Extra }) => type === 'ALL' || type === 'index' || /filesort/.test(Extra))
  }

  const planOf = (select) => wholeReads(database.compiled(select).bind([]))
  const finding = (where) => planOf({ from: item.table, where, output: [item.column('note')] })

  test('a filter on a column without an index is seen to read the whole table', async () => {
    expect(await finding(compare(item.column('note'), 'eq', 'y'))).not.toEqual([])
  })

  test.each(lookups)('an index finds %s as %s', async (name, type, value, ranges) => {
    const ref = item.column(name, type)
    const filters = [compare(ref, 'eq', value(7)), within(ref, [value(7), value(8), value(9)])]
    if (ranges) filters.push({ kind: 'and', filters: [compare(ref, 'gt', value(5)), compare(ref, 'lte', value(9))] })
    for (const where of filters) {
      expect(await finding(where), where.kind).toEqual([])
      expect((await database.read({ from: item.table, where, output: [item.column('id')] })).flat()).toContain(7)
    }
  })

  test('an index finds a prefix, a false flag and a null time', async () => {
    expect(await finding(matches(item.column('code'), 'like', '123%'))).toEqual([])
    expect(await finding(compare(item.column('flag', 'boolean'), 'eq', false))).toEqual([])
    expect(await finding({ kind: 'null', ref: item.column('stamp'), negated: false })).toEqual([])
  })

  test('the key serves a top ten in both directions', async () => {
    for (const descending of [false, true]) {
      const order = [{ ...rising(item.column('id')), descending, nullsFirst: descending }]
      const steps = await planOf({ from: item.table, output: [item.column('note')], order, limit: literal(10) })
      expect(JSON.stringify(steps)).not.toMatch(/sort|TEMP/i)
    }
  })

  test('the first rows of each parent are found, in PostgreSQL without reading the others', async () => {
    const [id, shelf] = [item.column('id'), item.column('shelf')]
    const firstOf = (shelves) => ({
      from: item.table,
      where: { kind: 'and', filters: [within(shelf, shelves), compare(id, 'neq', 53)] },
      output: [id],
      per: [shelf],
      order: [rising(item.column('big'))],
      limit: literal(2),
      offset: literal(1),
    })
    const ids = (await database.read(firstOf([3, 4, 3, 99]))).flat()
    expect([3, 4].map((parent) => ids.filter((id) => id % 50 === parent))).toEqual([
      [103, 153],
      [54, 104],
    ])
    expect(await database.read(firstOf([]))).toEqual([])
    if (engine === 'postgres') expect(await planOf(firstOf([3, 4]))).toEqual([])
  })

  test('a composite key finds tuples, to read and to write', async () => {
    const { table, column } = await database.table('slot')
    const match = { columns: [column('shelf'), column('name')], tuples: [7, 8, 9].map((n) => [n, `name${n}`]) }
    expect(await planOf({ from: table, where: tuples(match.columns, match.tuples), output: [column('note')] })).toEqual(
      [],
    )
    const assignments = [{ column: column('note'), op: 'set', value: 'y' }]
    const batches = [
      ...compilers[engine].update({ table, match, assignments }),
      ...compilers[engine].delete({ table, match }),
    ]
    for (const batch of batches) expect(await wholeReads(batch), batch.sql).toEqual([])
  })

  test('a join on case-insensitive text uses the inner index, though the outer column has none', async () => {
    const label = await database.table('label')
    const joins = [
      { kind: 'inner', table: item.table, on: [[label.column('name'), item.column('name')]], where: always },
    ]
    const where = compare(label.column('id'), 'eq', 7)
    expect(await planOf({ from: label.table, joins, where, output: [item.column('note')] })).toEqual([])
  })
})
