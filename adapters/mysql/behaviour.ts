/** Finds the features of a MySQL or MariaDB table that affect writes and undo: its engine, triggers and privileges. */

import type { LegacyTest, RunSql, SqlTable } from '../sql/compiler/contract.ts'
import { tolerating } from '../sql/driver/connection.ts'
import type { CaptureObstacle } from '../sql/introspection/describe.ts'
import { backquoted, idOf, ofTable, type QualifiedName, type TextRow, texts } from './catalog.ts'
import { guardOf, type TablePrivileges } from './fingerprints.ts'
import { inexactJson } from './images.ts'
import type { MysqlColumn } from './types.ts'

/** The storage engines that undo is tested on. */
const undoableEngines = ['InnoDB', 'MyISAM', 'Aria', 'MEMORY']

export interface TableStorage {
  /** As the server spells it. */
  readonly place: QualifiedName
  readonly kind: string
  readonly engine: string | undefined
  readonly transactions: boolean
  readonly xa: boolean
}

export async function storageOf(run: RunSql, wanted: QualifiedName): Promise<TableStorage | undefined> {
  const [found] = await texts(
    run,
    `select table_schema, table_name, table_type, t.engine, transactions, xa from information_schema.tables as t
     left join information_schema.engines as e on e.engine = t.engine where ${ofTable}`,
    [wanted.schema, wanted.table],
  )
  if (!found) return undefined
  const [schema = '', table = '', kind = '', engine, transactions, xa] = found
  return { place: { schema, table }, kind, engine, transactions: transactions === 'YES', xa: xa === 'YES' }
}

export const isView = ({ kind }: TableStorage): boolean => kind.includes('VIEW')

export interface MysqlWriteBehaviour
  extends Pick<
    SqlTable,
    'triggers' | 'rewritesRows' | 'transactional' | 'rowLocks' | 'unpreparableBecause' | 'legacyTests' | 'guard'
  > {
  readonly obstacles: readonly CaptureObstacle[]
}

/** `sql` is the table's name in statements. `checks` are the conditions that its old rows may break. */
export async function behaviourOf(
  run: RunSql,
  storage: TableStorage,
  sql: string,
  columns: readonly MysqlColumn[],
  checks: readonly string[],
): Promise<MysqlWriteBehaviour> {
  const { place, kind, engine = '' } = storage
  const view = isView(storage)
  const triggers = await texts(
    run,
    'select action_timing from information_schema.triggers where event_object_schema = ? and event_object_table = ?',
    [place.schema, place.table],
  )
  const rights = view ? viewRights : await rightsTo(run, sql)
  const transactional = view ? await isOverTransactions(run, place) : storage.transactions
  return {
    triggers: triggers.length > 0,
    rewritesRows: triggers.some(([timing]) => timing === 'BEFORE'),
    transactional,
    rowLocks: rights.lock,
    unpreparableBecause: storage.transactions && !storage.xa ? `its engine, ${engine}, has no XA` : undefined,
    legacyTests: transactional ? undefined : legacyTestsOf(columns, checks),
    guard: guardOf(sql, place, rights),
    obstacles: [
      triggers.length > 0 && 'it has a trigger',
      kind === 'SYSTEM VERSIONED' && 'it is system-versioned, so its history would keep the write',
      !undoableEngines.includes(engine) && `undo is not tested on its engine, ${engine}`,
      !rights.selectAll && 'this user may not read all its columns',
      !rights.lock && 'this user may not lock its rows',
    ],
  }
}

/** MariaDB may compute a whole view even for a statement that wants no row of it. So a view is not tried. */
const viewRights: TablePrivileges = { select: false, selectAll: false, lock: true, showCreate: false }

/** The catalog shows neither the columns that this user has no right to, nor the right to lock. */
async function rightsTo(run: RunSql, sql: string): Promise<TablePrivileges> {
  const allowed = (text: string): Promise<boolean> =>
    run(text).then(() => true, tolerating(false, 'SOURCE_ERROR', 'READ_ONLY'))
  const [[, definition] = []] = await texts(run, `show create table ${sql}`).catch(
    tolerating<TextRow[]>([], 'SOURCE_ERROR', 'READ_ONLY'),
  )
  // `*` leaves out the columns that are `INVISIBLE`. The definition has them, each at the start of a line.
  const columns = ['*', ...(definition?.match(/(?<=^ {2})`(?:[^`]|``)+`/gm) ?? [])]
  const selectAll = await allowed(`explain select ${columns.join(', ')} from ${sql} where false`)
  return {
    selectAll,
    select: selectAll || (await allowed(`select 1 from ${sql} where false`)),
    lock: await allowed(`select 1 from ${sql} where false for update`),
    showCreate: definition !== undefined,
  }
}

function legacyTestsOf(columns: readonly MysqlColumn[], checks: readonly string[]): LegacyTest[] {
  const ofColumns = columns.flatMap(({ name, base }): LegacyTest[] => {
    // Without strict mode, a text that is no label is stored as the number 0.
    if (base === 'enum') return [{ column: name, sql: `${backquoted(name)} + 0 = 0` }]
    return base === 'json' ? [{ column: name, sql: inexactJson(backquoted(name)) }] : []
  })
  return [...ofColumns, ...checks.map((check) => ({ sql: `not (${check})` }))]
}

const qualifiedName = /`((?:[^`]|``)+)`\.`((?:[^`]|``)+)`/g

/**
 * Whether writes through the view are transactional. If its definition is hidden, all tables of the database must be.
 */
async function isOverTransactions(run: RunSql, view: QualifiedName): Promise<boolean> {
  const views = new Map([[idOf(view), view]])
  for (const { schema, table } of views.values()) {
    const definitionSql = `select view_definition, is_updatable from information_schema.views where ${ofTable}`
    const [[definition, updatable] = []] = await texts(run, definitionSql, [schema, table])
    if (!definition && updatable !== 'NO' && (await hasTableWithoutTransactions(run, schema))) return false
    const names = Array.from((definition ?? '').matchAll(qualifiedName), ([, schema = '', table = '']) => ({
      schema: schema.replaceAll('``', '`'),
      table: table.replaceAll('``', '`'),
    }))
    for (const place of new Map(names.map((name) => [idOf(name), name])).values()) {
      const used = await storageOf(run, place)
      if (used && isView(used)) views.set(idOf(place), place)
      else if (used && !used.transactions) return false
    }
  }
  return true
}

async function hasTableWithoutTransactions(run: RunSql, schema: string): Promise<boolean> {
  const sql = `select 1 from information_schema.tables as t join information_schema.engines as e on e.engine = t.engine
    where table_schema = ? and transactions = 'NO' limit 1`
  return (await run(sql, [schema])).length > 0
}
