/**
 * Runs an insert, update or delete in a branch, and records the changed rows in the journal if there is one.
 *
 * Rows are read back only for a journal or for `returning`. That uses `RETURNING` where the engine has it, and
 * otherwise finds the rows again by their keys or values.
 */
import { groupBy, must, perObject } from '../../src/runtime/index.ts'
import type {
  Column,
  Delete,
  Image,
  Insert,
  Journal,
  Update,
  UpdateList,
  Write,
  Written,
} from '../../src/source/index.ts'
import { and, equals, isGood, keyOf, literal, type Row, type Value } from '../../src/values/index.ts'
import { cannotHold } from './codecs/capacity.ts'
import type { RawRow, SqlTable, WriteBatch } from './compiler/contract.ts'
import { aliased, fragment, type SelectNode } from './compiler/sql-node.ts'
import { comparableMatch, isComparable } from './compiler/writes.ts'
import { countIn, lastOf, plainRequest, rowsIn, type SqlResult, tolerating } from './driver/connection.ts'
import {
  capturingDelete,
  capturingUpdate,
  cascadesOnDelete,
  cascadesOnUpdate,
  inDeleteOrder,
  inInsertOrder,
} from './undo/cascades.ts'
import { forecastInsert, forecastUpdate, requireIdentity, unforeseen } from './undo/forecast.ts'
import { changeNonTransactional, insertNonTransactional } from './undo/non-transactional.ts'
import { type BranchContext, StoredRows } from './undo/stored-rows.ts'

const hasNormalised = perObject(({ columns }: SqlTable) => columns.some(({ normalised }) => normalised))

export async function performWrite(
  context: BranchContext,
  write: Write,
  wanted: Journal | undefined,
): Promise<Written> {
  const table = write.table.info as SqlTable
  const journal = table.identity.length > 0 ? wanted : undefined
  if (hasNormalised(table)) await assertUnrounded(context, write)
  if (write.kind === 'updates') return { count: await updateEach(context, write, journal), rows: [] }
  if ((write.kind === 'insert' ? write.rows : write.match.tuples).length === 0) return { count: 0, rows: [] }
  if (write.kind === 'insert') return performInsert(context, write, journal)
  const { compiler } = context.server.driver
  const match = await comparableMatch(compiler, write, async (select) => {
    const statement = must(compiler.compile(select))
    return statement.decode(rowsIn(await context.send([statement.bind([])])))
  })
  return { count: match.tuples.length > 0 ? await change(context, { ...write, match }, journal) : 0, rows: [] }
}

async function change(context: BranchContext, write: Update | Delete, journal: Journal | undefined): Promise<number> {
  const { compiler } = context.server.driver
  if (!journal)
    return countIn(await context.send(write.kind === 'update' ? compiler.update(write) : compiler.delete(write)))
  const rows = new StoredRows(context, write.table.info as SqlTable)
  if (!rows.table.transactional) return changeNonTransactional(rows, write, journal)
  return write.kind === 'update' ? update(rows, write, journal) : remove(rows, write, journal)
}

/** Sends all updates in one round trip, unless each needs reads of its own. */
async function updateEach(context: BranchContext, list: UpdateList, journal: Journal | undefined): Promise<number> {
  const { compiler } = context.server.driver
  const { updates } = list
  if (updates.every(({ match }) => match.tuples.length > 0 && isComparable(compiler, match))) {
    if (!journal) return countIn(await context.send(updates.flatMap((one) => compiler.update(one))))
    const rows = new StoredRows(context, list.table.info as SqlTable)
    const assigned = [...new Set(updates.flatMap(assignedBy))]
    if (
      rows.table.transactional &&
      !rekeys(rows, assigned) &&
      !cascadesOnUpdate(rows, assigned) &&
      !updates.some(shiftsUniqueValues)
    )
      return updateInPlace(rows, updates, journal)
  }
  let count = 0
  for (const one of updates) count += (await performWrite(context, one, journal)).count
  return count
}

async function remove(rows: StoredRows, write: Delete, journal: Journal): Promise<number> {
  const { server, send } = rows.context
  const { compiler } = server.driver
  if (rows.table.returns.delete && !cascadesOnDelete(rows)) {
    const before = imagesIn(rows, await send(compiler.delete(write, rows.output)))
    journal.record(inDeleteOrder(before.map((image) => ({ rows, image }))))
    return before.length
  }
  const before = imagesIn(rows, await send(compiler.matching(write, rows.output)))
  // Deleting by identity spares a matching row that a local application adds meanwhile, which has no image.
  const run = async (): Promise<void> => {
    if (countIn(await send(rows.deletesOf(before))) > before.length) throw keyless(rows)
  }
  if (before.length > 0) journal.record(await capturingDelete(rows, before, run))
  return before.length
}

const assignedBy = ({ assignments }: Update): string[] => assignments.map(({ column }) => column.name)

const rekeys = ({ table }: StoredRows, assigned: readonly string[]): boolean =>
  assigned.some((name) => table.identity.includes(name))

/** One row may take the unique value that another has just left, so an undo must know their order. */
function shiftsUniqueValues({ table, match, assignments }: Update): boolean {
  const isUnique = (name: string): boolean =>
    table.info.indexes.some(({ unique, columns }) => unique && columns.includes(name))
  return match.tuples.length > 1 && assignments.some(({ op, column }) => op === 'add' && isUnique(column.name))
}

const showingUpdate = ({ context, table, output }: StoredRows, write: Update): WriteBatch[] =>
  context.server.driver.compiler.update(write, table.returns.update ? output : [])

async function update(rows: StoredRows, write: Update, journal: Journal): Promise<number> {
  const { server, send } = rows.context
  const assigned = assignedBy(write)
  const rowByRow = rekeys(rows, assigned) || shiftsUniqueValues(write)
  if (!rowByRow && !cascadesOnUpdate(rows, assigned)) return updateInPlace(rows, [write], journal)
  const before = imagesIn(rows, await send(server.driver.compiler.matching(write, rows.output)))
  const run = async (): Promise<Image[]> =>
    rowByRow ? updateRowByRow(rows, write, before) : updated(rows, before, await send(showingUpdate(rows, write)))
  journal.record(await capturingUpdate(rows, before, assigned, run))
  return before.length
}

/** Each write has its own select, so that the journal has the rows in the order in which they changed. */
async function updateInPlace(rows: StoredRows, writes: readonly Update[], journal: Journal): Promise<number> {
  const { server, send } = rows.context
  const selects = writes.flatMap((write) => server.driver.compiler.matching(write, rows.output))
  const updates = writes.flatMap((write) => showingUpdate(rows, write))
  const results = await send([...selects, ...updates])
  const before = imagesIn(rows, results.slice(0, selects.length))
  const after = await updated(rows, before, results.slice(selects.length))
  journal.record(before.map((image, index) => rows.change(image, after[index] ?? null)))
  return before.length
}

const imagesIn = (rows: StoredRows, results: readonly SqlResult[]): Image[] => rowsIn(results).map(rows.imageOf)

/** The new images of rows that kept their identity. */
async function updated(rows: StoredRows, before: readonly Image[], results: readonly SqlResult[]): Promise<Image[]> {
  // Locks do not keep a local application from adding a row that matches.
  if (countIn(results) !== before.length) throw changedMeanwhile(rows)
  return inOrder(rows, before, rows.table.returns.update ? imagesIn(rows, results) : await rows.current(before))
}

/** Only separate statements show which old identity became which new one, and in which order the rows changed. */
async function updateRowByRow(rows: StoredRows, write: Update, before: readonly Image[]): Promise<Image[]> {
  if (before.length === 0) return []
  const { send } = rows.context
  const returning = rows.table.returns.update ? rows.output : undefined
  const updates = before.map((image) => rows.updateOf(write, image, returning))
  if (returning) {
    const after = imagesIn(rows, await send(updates))
    if (after.length !== before.length) throw changedMeanwhile(rows)
    return after
  }
  const forecasts = before.map((image) => requireIdentity(rows, forecastUpdate(rows, image, write.assignments)))
  await send(updates)
  return inOrder(rows, forecasts, await rows.current(forecasts))
}

function inOrder(rows: StoredRows, wanted: readonly Image[], found: readonly Image[]): Image[] {
  const byKey = new Map(found.map((image) => [rows.keyOf(image), image]))
  const ordered = wanted.map((image) => byKey.get(rows.keyOf(image))).filter((image) => image !== undefined)
  if (byKey.size < found.length) throw keyless(rows)
  if (ordered.length !== wanted.length) throw changedMeanwhile(rows)
  return ordered
}

/** SQLite allows nulls in a primary key, in any number of rows. */
const keyless = ({ context, table }: StoredRows): Error =>
  context.server.error('NOT_UNDOABLE', `rows of ${table.name.table} cannot be told apart by their key`)

const changedMeanwhile = ({ context, table }: StoredRows): Error =>
  context.server.error('CONFLICT', `rows of ${table.name.table} came or went while they were being written`)

/** The most rows that are scanned for a new row that neither its key nor its values can find. */
const searchedRowsMax = 10_000

async function performInsert(context: BranchContext, given: Insert, journal?: Journal): Promise<Written> {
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
  const decode = (row: RawRow): Row =>
    readings.map(({ decode }, index) => decode(row[row.length - extra.length + index]))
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
  return { count: write.rows.length, rows: write.rows.map((values) => positions.map((index) => values[index] ?? null)) }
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
  const defaults: SelectNode = {
    kind: 'select',
    columns: open.map(({ column, defaultSql }) => aliased(defaultSql, compiler.quote(column.name))),
  }
  const from = aliased(fragment`(${defaults})`, 'made')
  const command = compiler.printer.print({ kind: 'select', columns: open.map(({ sql }) => sql), from })
  const made = rowsIn(await send(write.rows.map(() => command)))
  const valuesOf = (cells: RawRow): Value[] =>
    open.map(({ column, decode }, index) => {
      const cell = decode(cells[index])
      if (cell === null || isGood(cell)) return cell
      throw server.error('SOURCE_ERROR', `the default of ${write.table.info.name.table}.${column.name} ${cell.reason}`)
    })
  return {
    ...write,
    columns: [...write.columns, ...open.map(({ column }) => column)],
    rows: write.rows.map((values, index) => [...values, ...valuesOf(must(made[index]))]),
    overriding: write.overriding || open.some(({ isIdentity }) => isIdentity),
  }
}

/** A default that refers to other columns cannot be evaluated alone. In that case the insert is left as it is. */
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
    forecasts = forecasts.map((forecast, index) => ({ [counter]: results[index]?.insertId ?? null, ...forecast }))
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
  const savepoint = (action: 'create' | 'rollback'): Promise<unknown> =>
    send([plainRequest(server.driver.compiler, { kind: 'savepoint', action, name: 'entente_insert' })])
  const rows: Row[] = []
  for (const values of write.rows) {
    const one = { ...write, rows: [values] }
    await savepoint('create')
    let found = await insertAmong(context, one, write.columns)
    if (found.length === 0) {
      await savepoint('rollback')
      found = await insertAmong(context, one, [])
    }
    const [row, other] = found
    if (other) throw server.error('CONFLICT', `another client wrote to ${table} while a new row was being looked for`)
    if (!row) throw server.error('SOURCE_ERROR', `a new row of ${table} cannot be found again: give it its key`)
    rows.push(row)
  }
  return { count: rows.length, rows }
}

/** Inserts one row, and returns the rows that have newly appeared with its values in `by`; none if too many match. */
async function insertAmong({ server, send }: BranchContext, write: Insert, by: readonly Column[]): Promise<Row[]> {
  const { compiler } = server.driver
  const conditions = by.map((column, index) => equals(column, write.rows[0]?.[index] ?? null))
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

/** Text for a type that Entente does not know is parsed by the engine, which would round it silently. */
async function assertUnrounded({ server, send }: BranchContext, write: Write): Promise<void> {
  const { compiler } = server.driver
  for (const [column, values] of valuesIn(write)) {
    const texts = values.filter((value) => value !== null).map(String)
    const check = texts.length > 0 ? compiler.rounded?.(column, [...new Set(texts)]) : undefined
    const [rounded] = check ? lastOf(await send([check])).rows : []
    if (rounded)
      throw cannotHold(`${write.table.info.name.table}.${column.name}`, String(rounded[0]), 'it would be rounded')
  }
}

function valuesIn(write: Write): (readonly [Column, Value[]])[] {
  if (write.kind === 'delete') return []
  if (write.kind === 'insert')
    return write.columns.map((column, index) => [column, write.rows.map((row) => row[index] ?? null)])
  const assignments = (write.kind === 'update' ? [write] : write.updates).flatMap((one) => one.assignments)
  const settings = groupBy(
    assignments.filter(({ op }) => op === 'set'),
    ({ column }) => column,
  )
  return [...settings].map(([column, same]) => [column, same.map(({ value }) => value)])
}
