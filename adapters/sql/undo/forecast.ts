/** Predicts the images that a write will produce, for tables where they cannot be read back reliably afterwards. */

import { must } from '../../../src/runtime/index.ts'
import type { Assignment, Column, Image, Insert } from '../../../src/source/index.ts'
import { addDecimals, parseDecimal, type Value } from '../../../src/values/index.ts'
import type { StoredRows } from './stored-rows.ts'

type Entry = readonly [name: string, text: string | null | undefined]

const known = (entries: readonly Entry[]): Image =>
  Object.fromEntries(entries.flatMap(([name, text]) => (text === undefined ? [] : [[name, text]])))

function stored(rows: StoredRows, column: Column, value: Value): string | null | undefined {
  const { images, compiler } = rows.context.server.driver
  const info = rows.column(column.name)
  const parameter = compiler.encode(column, value)
  if (parameter !== null) return must(images.predictor).stored(info, parameter)
  // An auto-increment or timestamp column that is given null generates its own value.
  return info.nullable ? null : undefined
}

export const forecastInsert = (rows: StoredRows, { columns }: Insert, values: readonly Value[]): Image =>
  known(columns.map((column, index) => [column.name, stored(rows, column, values[index] ?? null)]))

export function forecastUpdate(rows: StoredRows, before: Image, assignments: readonly Assignment[]): Image {
  const texts = new Map<string, Entry[1]>(Object.entries(before))
  for (const { name, volatile, computed } of rows.columns) if (volatile || computed) texts.set(name, undefined)
  for (const { column, op, value } of assignments) {
    const text = before[column.name] ?? null
    if (op === 'set' || value === null) texts.set(column.name, stored(rows, column, value))
    else if (text !== null) texts.set(column.name, sumOf(rows, column, text, value))
  }
  return known([...texts])
}

function sumOf(rows: StoredRows, { name, type }: Column, text: string, amount: Value): string | undefined {
  const column = rows.column(name)
  const [left, right] = [parseDecimal(text), parseDecimal(String(amount))]
  if (left === undefined || right === undefined) return undefined
  if (column.type !== 'float') return addDecimals(left, right)
  const sum = type === 'numeric' ? Number(addDecimals(left, right)) : Number(left) + Number(right)
  return must(rows.context.server.driver.images.predictor).stored(column, sum)
}

/** The columns of the identity that the forecast lacks. */
export const unforeseen = ({ table }: StoredRows, forecast: Image): string[] =>
  table.identity.filter((name) => !Object.hasOwn(forecast, name))

export function requireIdentity(rows: StoredRows, forecast: Image): Image {
  const [name] = unforeseen(rows, forecast)
  if (name === undefined) return forecast
  const message = `a row written to ${rows.table.name.table} could not be found again, since the source chooses its ${name}`
  throw rows.context.server.error('NOT_UNDOABLE', message)
}
