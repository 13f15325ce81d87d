/** Pieces of the queries on `information_schema`, on MySQL 8 and on MariaDB. */
import type { Run } from '../sql/language.ts'

export const backquoted = (identifier: string): string => `\`${identifier.replaceAll('`', '``')}\``

export type Texts = (string | undefined)[]

/** Rows of text, whichever type this server gives a column of its catalog. */
export async function texts(run: Run, sql: string, params: string[] = []): Promise<Texts[]> {
  const rows = await run(sql, params)
  return rows.map((row) => row.map((cell) => (cell === null ? undefined : String(cell))))
}

/** A table by the names that the server has for it. */
export interface Place {
  readonly schema: string
  readonly table: string
}

export const idOf = ({ schema, table }: Place): string => `${backquoted(schema)}.${backquoted(table)}`

export const ofTable = 'table_schema = ? and table_name = ?'

/** No name holds a NUL or an emoji, and the catalog cannot be asked about one. */
export const isSpellable = ({ schema, table }: Place): boolean => !/[\0\u{10000}-\u{10ffff}]/u.test(schema + table)

export const userSchemas = `not in ('mysql', 'sys', 'information_schema', 'performance_schema')`

const referencesSql = `
  select constraint_schema, table_name, constraint_name, delete_rule, update_rule, referenced_table_name,
    unique_constraint_schema
  from information_schema.referential_constraints where constraint_schema ${userSchemas}`

/** A scan that need not be fresh is reused until it is this many times as old as it was long. */
const scanDutyCycle = 50

interface Scans {
  running: Promise<unknown>
  next?: Promise<Texts[]> | undefined
  last?: { readonly rows: Texts[]; readonly goodUntilMs: number }
}

const scans = new WeakMap<Run, Scans>()

/**
 * Every foreign key on the server. MariaDB opens each table to answer, so all who ask while one scan runs
 * share the next.
 */
export async function referencesOf(run: Run, fresh: boolean): Promise<Texts[]> {
  const state = scans.get(run) ?? { running: Promise.resolve() }
  scans.set(run, state)
  if (!fresh && state.last && performance.now() < state.last.goodUntilMs) return state.last.rows
  const scan = async (): Promise<Texts[]> => {
    const startMs = performance.now()
    const rows = await texts(run, referencesSql)
    state.last = { rows, goodUntilMs: startMs + scanDutyCycle * (performance.now() - startMs) }
    return rows
  }
  state.next ??= state.running.then(() => {
    const scanning = scan()
    state.next = undefined
    state.running = scanning.catch(() => undefined)
    return scanning
  })
  return state.next
}
