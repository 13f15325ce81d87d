/** A GraphQL answer for people: a table for each field, with a column for each value in it. */
import { canonicalJson, ExactNumber, isPlainObject } from '../values/json.ts'
import { printable, textTable } from './print.ts'

export function renderData(data: Readonly<Record<string, unknown>>): string {
  return Object.entries(data)
    .map(([name, value]) => renderField(name, value))
    .join('\n\n')
}

function renderField(name: string, value: unknown): string {
  const objects: unknown[] = Array.isArray(value) ? value : [value]
  if (objects.length === 0) return `${name}: no rows`
  if (!objects.every(hasMembers)) return `${name}: ${printable(textOf(value))}`
  const rows = objects.map((row) => new Map(cellsOf(row, '')))
  const columns = columnsOf(rows)
  const lines = rows.map((row) => columns.map((column) => textOf(row.get(column) ?? null)))
  return `${name}\n${textTable(columns, lines)}`
}

/** An object that is null in some rows needs no column, since the other rows give its members theirs. */
function columnsOf(rows: readonly ReadonlyMap<string, unknown>[]): string[] {
  const all = [...new Set(rows.flatMap((row) => [...row.keys()]))]
  const isNull = (column: string): boolean => rows.every((row) => (row.get(column) ?? null) === null)
  return all.filter((column) => !(isNull(column) && all.some((other) => other.startsWith(`${column}.`))))
}

const hasMembers = (value: unknown): value is Record<string, unknown> =>
  isPlainObject(value) && Object.keys(value).length > 0

function cellsOf(row: Readonly<Record<string, unknown>>, prefix: string): [string, unknown][] {
  return Object.entries(row).flatMap(([name, value]): [string, unknown][] =>
    hasMembers(value) ? cellsOf(value, `${prefix}${name}.`) : [[prefix + name, value]],
  )
}

const textOf = (value: unknown): string =>
  typeof value === 'object' && !(value instanceof ExactNumber) ? canonicalJson(value) : String(value)
