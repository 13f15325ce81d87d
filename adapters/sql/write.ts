/** Runs a write. Rows are read back only for a journal, or if they are asked for. */

import { perObject } from '../../src/runtime/collections.ts'
import { must } from '../../src/runtime/errors.ts'
import type { Delete, Image, Journal, Update, UpdateList, Write, Written } from '../../src/source/write.ts'
import type { SqlTable, WriteBatch } from './compiler/contract.ts'
import { comparableMatch, isComparable } from './compiler/matches.ts'
import type { SqlResult } from './driver/connection.ts'
import { performInsert } from './insert.ts'
import { assertUnrounded } from './rounding.ts'
import { capturingDelete, capturingUpdate, cascadesOnDelete, cascadesOnUpdate } from './undo/cascades.ts'
import { forecastUpdate, requireIdentity } from './undo/forecast.ts'
import { inDeleteOrder } from './undo/lineage.ts'
import { changeNonTransactional } from './undo/non-transactional.ts'
import { type BranchContext, countIn, rowsIn, StoredRows } from './undo/stored-rows.ts'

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

/** In one exchange, unless each update needs reads of its own. */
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
  // By identity, so that a matching row which a local application adds meanwhile is not lost.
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
  journal.record(before.map((image, at) => rows.change(image, after[at] ?? null)))
  return before.length
}

const imagesIn = (rows: StoredRows, results: readonly SqlResult[]): Image[] => rowsIn(results).map(rows.imageOf)

/** The new images of rows that kept their identity. */
async function updated(rows: StoredRows, before: readonly Image[], results: readonly SqlResult[]): Promise<Image[]> {
  // Locks do not keep a local application from adding a row that matches.
  if (countIn(results) !== before.length) throw changedMeanwhile(rows)
  return inOrder(rows, before, rows.table.returns.update ? imagesIn(rows, results) : await rows.current(before))
}

/** Nothing else tells which old identity became which new one, or in which order the rows changed. */
async function updateRowByRow(rows: StoredRows, write: Update, before: readonly Image[]): Promise<Image[]> {
  if (before.length === 0) return []
  const { send } = rows.context
  const updates = before.map((image) => rows.updateOf(write, image))
  const returning = ` returning ${rows.output.join(', ')}`
  if (rows.table.returns.update) {
    const after = imagesIn(rows, await send(updates.map(({ sql, params }) => ({ sql: sql + returning, params }))))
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
