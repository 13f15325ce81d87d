import { randomBytes } from 'node:crypto'
import { mysql } from '../../adapters/mysql/index.ts'
import { postgres } from '../../adapters/postgres/index.ts'
import { sqlite } from '../../adapters/sqlite/index.ts'
import { literal } from '../../src/values/filter.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'

export const adapters = { postgres, mysql, sqlite }
export const sqlEngines = Object.keys(adapters).filter((engine) => has(engine))
export const serverEngines = sqlEngines.filter((engine) => engine !== 'sqlite')

export const uniqueName = () => randomBytes(6).toString('hex')

export function openSource(engine, url, options = {}) {
  const source = adapters[engine].open({ name: 'shop', url, folder: '.', readOnly: false, ...options })
  atEnd(() => source.close())
  return source
}

/** A database of its own, and a source on it. */
export async function openDatabase(engine, options = {}) {
  const database = await createDatabase(engine)
  return { ...database, source: openSource(engine, database.url, options) }
}

export function begin(source, options = {}) {
  const defaults = { serializable: false, idleMs: 30_000, lockWaitMs: 10_000, signal: new AbortController().signal }
  return source.begin({ owner: uniqueName(), ...defaults, ...options })
}

/** Builds selects and writes for a table, each column as its own type. */
export async function tableOf(source, name, overrides = {}) {
  const info = { ...(await source.describe({ table: name })), ...overrides }
  const table = { info }
  const column = (name) => ({ table, name, type: info.columns.find((found) => found.name === name).type })
  const match = (where) => {
    const [[name, values]] = Object.entries(where)
    return { columns: [column(name)], tuples: [values].flat().map((value) => [value]) }
  }
  const assign = (op) => (where, values) => ({
    kind: 'update',
    table,
    match: match(where),
    assignments: Object.entries(values).map(([name, value]) => ({ column: column(name), op, value })),
  })
  return {
    info,
    select(names, where = {}, rest = {}) {
      const filters = Object.entries(where).map(([name, value]) =>
        Array.isArray(value)
          ? { kind: 'in', ref: column(name), negated: false, operand: literal(value) }
          : { kind: 'compare', ref: column(name), op: 'eq', operand: literal(value) },
      )
      return source.compile({ from: table, where: { kind: 'and', filters }, output: names.map(column), ...rest })
    },
    insert: (rows, returning = []) => ({
      kind: 'insert',
      table,
      columns: Object.keys(rows[0]).map(column),
      rows: rows.map(Object.values),
      returning: returning.map(column),
    }),
    set: assign('set'),
    add: assign('add'),
    delete: (where) => ({ kind: 'delete', table, match: match(where) }),
  }
}

export const forUpdate = { lock: { mode: 'update', wait: true } }

/** A new table of two accounts with 100 each. `balances()` asks the database directly. */
export async function createAccounts({ sql, source }) {
  const name = `account_${uniqueName()}`
  await sql(`create table ${name} (id int primary key, balance int not null check (balance >= 0))`)
  await sql(`insert into ${name} values (1, 100), (2, 100)`)
  const balances = async () => (await sql(`select balance from ${name} order by id`)).map(({ balance }) => balance)
  return { name, balances, ...(await tableOf(source, name)) }
}
