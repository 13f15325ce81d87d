/** Runs an insert, and learns what the source stored: by `RETURNING` where that works, else by finding the rows again. */

import { must } from '../../src/runtime/errors.ts'
import type { Column } from '../../src/source/select.ts'
import type { Insert, Journal, Written } from '../../src/source/write.ts'
import { and, equals } from '../../src/values/filter.ts'
import { literal } from '../../src/values/operand.ts'
import { isGood, keyOf, type Row, type Value } from '../../src/values/types.ts'
import type { RawRow, SqlTable } from './compiler/contract.ts'
import { resultList } from './compiler/outputs.ts'
import { plain } from './driver/connection.ts'
import { tolerating } from './driver/failures.ts'
import { forecastInsert, requireIdentity, unforeseen } from './undo/forecast.ts'
import { inInsertOrder } from './undo/lineage.ts'
import { insertNonTransactional } from './undo/non-transactional.ts'
import { type BranchContext, countIn, rowsIn, StoredRows } from './undo/stored-rows.ts'

/** The most rows among which a new one is looked for, when neither its key nor its values can find it. */
const searchedRowsMax = 10_000

export async function performInsert(context: BranchContext, given: Insert, journal?: Journal): Promise<Written> {
  const { server, send } = context
  const { compiler } = server.driver
  const table = given.table.info as SqlTable
  if (table.redirectsInserts) return insertRedirected(context, given)
  const readings = given.returning.map((column) => compiler.reading(column))
  if (!journal && readings.length === 0) return { count: countIn(await send(compiler.insert(given))), rows: [] }

  const rows = new StoredRows(context, table, table, !journal)
  const returns = table.returns.insert && table.transactional
  const write = returns || table.triggers ? given : await withKeyDefaults(context, given)
  if (!journal && !returns && !isFindable(rows, write)) return insertAndSearch(context, write)
  const extra = readings.map(({ sql }) => sql)
  let stored: RawRow[]
  if (journal && !table.transactional) stored = await insertNonTransactional(rows, write, extra, journal)
  else if (!table.returns.insert) stored = await insertAndFind(rows, write, extra)
  else stored = rowsIn(await send(compiler.insert(write, journal ? [...rows.output, ...extra] : extra)))
  if (stored.length !== write.rows.length) {
    const problem = `${table.name.table} shows ${stored.length} of ${write.rows.length} inserted rows`
    throw server.error('SOURCE_ERROR', problem)
  }
  if (table.transactional) journal?.record(inInsertOrder(stored.map((row) => ({ rows, image: rows.imageOf(row) }))))
  const decode = (row: RawRow): Row => readings.map(({ decode }, at) => decode(row[row.length - extra.length + at]))
  return { count: stored.length, rows: readings.length > 0 ? stored.map(decode) : [] }
}

/**
 * The engine neither counts nor returns a row that a trigger or rule stores elsewhere. So the defaults are made first,
 * which tells the key. Every write to such a table is read back by its key, and that shows whether the row arrived.
 */
async function insertRedirected(context: BranchContext, given: Insert): Promise<Written> {
  const write = await withDefaults(context, given, given.returning)
  await context.send(context.server.driver.compiler.insert(write))
  const positions = given.returning.map((column) => write.columns.indexOf(column))
  return { count: write.rows.length, rows: write.rows.map((values) => positions.map((at) => values[at] ?? null)) }
}

/** The insert, with explicit values for those of the columns that it leaves to a default. */
async function withDefaults(
  { server, send }: BranchContext,
  write: Insert,
  wanted: readonly Column[],
): Promise<Insert> {
  const { compiler } = server.driver
  const { columns } = write.table.info as SqlTable
  const named = new Set(write.columns.map(({ name }) => name))
  const open = wanted.flatMap((column) => {
    const { defaultSql, counter, default: declared } = must(columns.find(({ name }) => name === column.name))
    if (defaultSql === undefined || named.has(column.name)) return []
    named.add(column.name)
    return { column, defaultSql, isIdentity: counter && declared === undefined, ...compiler.reading(column) }
  })
  if (open.length === 0) return write
  const defaults = open.map(({ column, defaultSql }) => `${defaultSql} as ${compiler.quote(column.name)}`)
  const sql = `select ${resultList(open.map(({ sql }) => sql))} from (select ${defaults.join(', ')}) as made`
  const made = rowsIn(await send(write.rows.map(() => ({ sql, params: [] }))))
  const valuesOf = (cells: RawRow): Value[] =>
    open.map(({ column, decode }, at) => {
      const cell = decode(cells[at])
      if (cell === null || isGood(cell)) return cell
      throw server.error('SOURCE_ERROR', `the default of ${write.table.info.name.table}.${column.name} ${cell.reason}`)
    })
  return {
    ...write,
    columns: [...write.columns, ...open.map(({ column }) => column)],
    rows: write.rows.map((values, at) => [...values, ...valuesOf(must(made[at]))]),
    overriding: write.overriding || open.some(({ isIdentity }) => isIdentity),
  }
}

/** A default that uses other columns cannot be made alone. Then the insert stays as it is. */
function withKeyDefaults(context: BranchContext, write: Insert): Promise<Insert> {
  const { columns, identity } = write.table.info as SqlTable
  const key = columns.flatMap(({ name, type }) => (identity.includes(name) ? { table: write.table, name, type } : []))
  return withDefaults(context, write, key).catch(tolerating(write, 'BAD_CONFIG', 'SOURCE_ERROR'))
}

const counterOf = ({ table }: StoredRows): string => table.columns.find(({ counter }) => counter)?.name ?? ''

/** Whether each row's key is given, or comes from the table's counter. */
function isFindable(rows: StoredRows, write: Insert): boolean {
  const isKnown = (values: readonly Value[]): boolean =>
    unforeseen(rows, forecastInsert(rows, write, values)).every((name) => name === counterOf(rows))
  return rows.table.identity.length > 0 && write.rows.every(isKnown)
}

/** Without `RETURNING`. A counter may skip values, so each row that needs one has a statement of its own. */
async function insertAndFind(rows: StoredRows, write: Insert, extra: readonly string[]): Promise<RawRow[]> {
  const { server, send } = rows.context
  const { compiler } = server.driver
  const counter = counterOf(rows)
  let forecasts = write.rows.map((values) => forecastInsert(rows, write, values))
  for (const forecast of forecasts) requireIdentity(rows, { [counter]: null, ...forecast })
  if (forecasts.every((forecast) => unforeseen(rows, forecast).length === 0)) await send(compiler.insert(write))
  else {
    const results = await send(write.rows.flatMap((values) => compiler.insert({ ...write, rows: [values] })))
    forecasts = forecasts.map((forecast, at) => ({ [counter]: results[at]?.insertId ?? null, ...forecast }))
  }
  return rows.readBack(forecasts, extra)
}

/**
 * Without `RETURNING` and without a known key, as when a trigger makes it: the new row is the one that has the given
 * values and was not there before. If a trigger changes those too, it is looked for among all rows of a small table.
 */
async function insertAndSearch(context: BranchContext, write: Insert): Promise<Written> {
  const { server, send } = context
  const { table } = write.table.info.name
  const rows: Row[] = []
  for (const values of write.rows) {
    const one = { ...write, rows: [values] }
    await send([plain('savepoint entente_insert')])
    let found = await insertAmong(context, one, write.columns)
    if (found.length === 0) {
      await send([plain('rollback to savepoint entente_insert')])
      found = await insertAmong(context, one, [])
    }
    const [row, other] = found
    if (other) throw server.error('CONFLICT', `another client wrote to ${table} while a new row was being looked for`)
    if (!row) throw server.error('SOURCE_ERROR', `a new row of ${table} cannot be found again: give it its key`)
    rows.push(row)
  }
  return { count: rows.length, rows }
}

/** Inserts one row. Answers the rows that are new among those with its values in these columns; none if too many have. */
async function insertAmong({ server, send }: BranchContext, write: Insert, by: readonly Column[]): Promise<Row[]> {
  const { compiler } = server.driver
  const conditions = by.map((column, at) => equals(column, write.rows[0]?.[at] ?? null))
  const where = and(conditions.filter((condition) => compiler.grade(condition) === 'exact'))
  const select = { from: write.table, where, output: write.returning, limit: literal(searchedRowsMax + 1) }
  const statement = must(compiler.compile(select))
  const read = async (): Promise<Row[]> => statement.decode(rowsIn(await send([statement.bind([])])))
  const before = new Map<Value, number>()
  for (const key of (await read()).map(keyOf)) before.set(key, (before.get(key) ?? 0) + 1)
  await send(compiler.insert(write))
  const after = await read()
  if (after.length > searchedRowsMax) return []
  return after.filter((row) => {
    const left = before.get(keyOf(row)) ?? 0
    before.set(keyOf(row), left - 1)
    return left <= 0
  })
}
