/** Pieces of the queries on `information_schema`, on MySQL 8 and on MariaDB. */
import { groupBy } from '../../src/runtime/index.ts'
import type { RunSql } from '../sql/compiler/contract.ts'
import { tolerating } from '../sql/driver/connection.ts'

export const backquoted = (identifier: string): string => `\`${identifier.replaceAll('`', '``')}\``

export type TextRow = (string | undefined)[]

/** Runs a catalog query and converts each cell to text, since servers differ in the types of those columns. */
export async function texts(run: RunSql, sql: string, params: string[] = []): Promise<TextRow[]> {
  const rows = await run(sql, params)
  return rows.map((row) => row.map((cell) => (cell === null ? undefined : String(cell))))
}

/** A table by the names that the server has for it. */
export interface QualifiedName {
  readonly schema: string
  readonly table: string
}

export const idOf = ({ schema, table }: QualifiedName): string => `${backquoted(schema)}.${backquoted(table)}`

export const ofTable = 'table_schema = ? and table_name = ?'

/** No name holds a NUL or an emoji, and the catalog cannot be asked about one. */
export const isSpellable = ({ schema, table }: QualifiedName): boolean =>
  !/[\0\u{10000}-\u{10ffff}]/u.test(schema + table)

const referencesSql = `
  select constraint_schema, table_name, constraint_name, delete_rule, update_rule, referenced_table_name,
    unique_constraint_schema
  from information_schema.referential_constraints
  where constraint_schema not in ('mysql', 'sys', 'information_schema', 'performance_schema')`

/** The low four bits of `type` are the actions that cascade or set null. MariaDB keeps names as they are spelt in files. */
const cascadesSql = (mariadb: boolean): string =>
  mariadb
    ? `select convert(convert(binary replace(ref_name, '/', '@002f') using filename) using utf8mb4)
       from information_schema.innodb_sys_foreign where type & 15`
    : 'select ref_name from information_schema.innodb_foreign where type & 15'

export interface ServerForeignKeys {
  /** Every foreign key on the server that this user may see. */
  readonly keys: readonly TextRow[]
  /** By `cascadeKey`, how many keys cascade from each table, seen or not. MariaDB tells only a user with PROCESS. */
  readonly cascades: ReadonlyMap<string, number> | undefined
}

export const cascadeKey = ({ schema, table }: QualifiedName): string => `${schema}/${table}`

async function readReferences(run: RunSql): Promise<ServerForeignKeys> {
  const [[version = ''] = []] = await texts(run, 'select version()')
  const keys = await texts(run, referencesSql)
  const parents = await texts(run, cascadesSql(version.includes('MariaDB'))).catch(
    tolerating(undefined, 'SOURCE_ERROR', 'BAD_CONFIG'),
  )
  const counts = parents && [...groupBy(parents, String)].map(([name, rows]) => [name, rows.length] as const)
  return { keys, cascades: counts && new Map(counts) }
}

/** Unless a fresh scan is required, one is reused until its age is this many times its duration. */
const scanDutyCycle = 50

interface Scans {
  running: Promise<unknown>
  next?: Promise<ServerForeignKeys> | undefined
  last?: { readonly found: ServerForeignKeys; readonly goodUntilMs: number }
}

const scans = new WeakMap<RunSql, Scans>()

/** MariaDB opens each table of the server to answer, so all who ask while one scan runs share the next. */
export async function referencesOf(run: RunSql, fresh: boolean): Promise<ServerForeignKeys> {
  const state = scans.get(run) ?? { running: Promise.resolve() }
  scans.set(run, state)
  if (!fresh && state.last && performance.now() < state.last.goodUntilMs) return state.last.found
  const scan = async (): Promise<ServerForeignKeys> => {
    const startMs = performance.now()
    const found = await readReferences(run)
    state.last = { found, goodUntilMs: startMs + scanDutyCycle * (performance.now() - startMs) }
    return found
  }
  state.next ??= state.running.then(() => {
    const scanning = scan()
    state.next = undefined
    state.running = scanning.catch(() => undefined)
    return scanning
  })
  return state.next
}
