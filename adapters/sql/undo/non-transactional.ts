/**
 * Journalled writes to a table without transactions or row locks. Each row is announced first, then written by a
 * statement of its own that requires the row to be as it was read. So the journal knows exactly what took effect,
 * and never takes a local application's write for ours.
 */

import { hasCode, must } from '../../../src/runtime/index.ts'
import type { Delete, Image, Insert, Journal, Update } from '../../../src/source/index.ts'
import type { RawRow, SqlCommand } from '../compiler/contract.ts'
import { lastOf, rowsIn } from '../driver/connection.ts'
import { forecastInsert, forecastUpdate, requireIdentity, unforeseen } from './forecast.ts'
import type { StoredRows } from './stored-rows.ts'

/** How often a write starts over on a row that other clients keep changing under it. */
const roundsMax = 50

interface Step {
  readonly before: Image | null
  readonly forecast: Image | null
  readonly command: SqlCommand
}

export async function insertNonTransactional(
  rows: StoredRows,
  given: Insert,
  extra: readonly string[],
  journal: Journal,
): Promise<RawRow[]> {
  const { server } = rows.context
  const write = await withKeys(rows, given)
  const steps = write.rows.map((values) => ({
    before: null,
    forecast: requireIdentity(rows, forecastInsert(rows, write, values)),
    command: must(server.driver.compiler.insert({ ...write, rows: [values] })[0]),
  }))
  const forecasts = steps.map(({ forecast }) => forecast)
  const present = (): Promise<Image[]> => rows.current(forecasts)
  const clash = (cause?: unknown): Error =>
    write === given
      ? server.error('CONSTRAINT_VIOLATION', `${rows.table.name.table} already has a row with that key`, cause)
      : server.error('CONFLICT', `another client took the next key of ${rows.table.name.table}`, cause)
  // After a crash, an equal row that was there before would be taken for ours.
  if ((await present()).length > 0) throw clash()
  const done: Step[] = []
  await runSteps(rows, steps, journal, done).catch(async (error: unknown) => {
    const raced = write !== given && hasCode(error, 'CONSTRAINT_VIOLATION') && (await present()).length > done.length
    throw raced ? clash(error) : error
  })
  return rows.readBack(forecasts, extra)
}

/** The journal must have a row's key before the row exists, so the counter's next values are written out. */
async function withKeys(rows: StoredRows, write: Insert): Promise<Insert> {
  const { server, send } = rows.context
  const counter = rows.columns.find((column) => column.counter)
  const lacking = write.rows.filter(
    (values) => counter && unforeseen(rows, forecastInsert(rows, write, values)).includes(counter.name),
  )
  if (!counter || lacking.length === 0) return write
  const keys = await must(server.driver.images.predictor).nextKeys(send, rows.table, counter.name, lacking.length)
  keys.reverse()
  const given = write.columns.findIndex(({ name }) => name === counter.name)
  const others = <T>(items: readonly T[]): T[] => items.filter((_, index) => index !== given)
  const keyOf = (value: unknown): string => String(value ?? keys.pop())
  return {
    ...write,
    columns: [...others(write.columns), { table: write.table, name: counter.name, type: 'numeric' }],
    rows: write.rows.map((values) => [...others(values), keyOf(values[given])]),
  }
}

export async function changeNonTransactional(
  rows: StoredRows,
  write: Update | Delete,
  journal: Journal,
): Promise<number> {
  const { server } = rows.context
  const stepOf = (before: Image): Step => {
    if (write.kind === 'delete') return { before, forecast: null, command: rows.deleteOf(before) }
    const forecast = requireIdentity(rows, forecastUpdate(rows, before, write.assignments))
    return { before, forecast, command: rows.updateOf(write, before) }
  }
  const done: Step[] = []
  for (let round = 0; round < roundsMax; round++) {
    const written = new Set(done.flatMap(({ forecast }) => (forecast ? [rows.keyOf(forecast)] : [])))
    const steps = (await restorable(rows, write)).filter((image) => !written.has(rows.keyOf(image))).map(stepOf)
    const wanted = done.length + steps.length
    if (steps.length > 0) await runSteps(rows, steps, journal, done)
    if (done.length === wanted) return wanted
  }
  throw server.error('CONFLICT', `other clients keep changing a row of ${rows.table.name.table}`)
}

/** The rows that the write matches. `NOT_UNDOABLE` if one has a value that the table would not take back. */
async function restorable(rows: StoredRows, write: Update | Delete): Promise<Image[]> {
  const { server, send } = rows.context
  const isWritten = (name: string): boolean =>
    write.kind === 'delete' || write.assignments.some(({ column }) => column.name === name)
  const tests = (rows.table.legacyTests ?? []).filter(({ column }) => column === undefined || isWritten(column))
  const found = rowsIn(
    await send(server.driver.compiler.matching(write, [...rows.output, ...tests.map(({ sql }) => sql)])),
  )
  if (!found.some((row) => row.slice(rows.output.length).some(Number))) return found.map(rows.imageOf)
  const problem = 'holds a value that the table would not accept again, so a write to it could not be undone'
  throw server.error('NOT_UNDOABLE', `a row of ${rows.table.name.table} ${problem}`)
}

/** Journals the intent, runs the steps one by one, and adds those that took effect to `done`. */
async function runSteps(rows: StoredRows, steps: readonly Step[], journal: Journal, done: Step[]): Promise<void> {
  const { signal, sendUncancellable } = rows.context
  await journal.intend(steps.map(({ before, forecast }) => rows.change(before, forecast)))
  const start = done.length
  try {
    for (const step of steps) {
      if (signal.aborted) break
      if (lastOf(await sendUncancellable([step.command])).count > 0) done.push(step)
    }
  } finally {
    await record(rows, done.slice(start), journal)
  }
  if (done.length < start + steps.length) await journal.intend([])
  signal.throwIfAborted()
}

/** A row is read back only for columns that could not be predicted, since a local application may have changed it. */
async function record(rows: StoredRows, steps: readonly Step[], journal: Journal): Promise<void> {
  const incomplete = steps.flatMap(({ forecast }) =>
    forecast && Object.keys(forecast).length < rows.columns.length ? [forecast] : [],
  )
  // If this fails, the journal is left with the forecasts: a record must hold whole rows.
  const images = await rows.current(incomplete, rows.context.sendUncancellable)
  const found = new Map(images.map((image) => [rows.keyOf(image), image]))
  const after = (forecast: Image): Image => ({ ...found.get(rows.keyOf(forecast)), ...forecast })
  if (steps.length > 0)
    journal.record(steps.map(({ before, forecast }) => rows.change(before, forecast && after(forecast))))
}
