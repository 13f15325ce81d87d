/** A GraphQL answer for people: a table for each field, with a column for each value in it. */
import { canonicalJson, ExactNumber, isPlainObject } from '../values/json.ts'
import { printable, table } from './print.ts'

export function renderData(data: Readonly<Record<string, unknown>>): string {
  return Object.entries(data)
    .map(([name, value]) => {
      const rows = (Array.isArray(value) ? value : [value])
        .filter(isPlainObject)
        .map((row) => new Map(cellsOf(row, '')))
      if (rows.length === 0) return `${name}: ${Array.isArray(value) ? 'no rows' : printable(textOf(value))}`
      const all = [...new Set(rows.flatMap((row) => [...row.keys()]))]
      // An object that is null in one row has columns for its members in the others.
      const columns = all.filter((column) => !all.some((other) => other.startsWith(`${column}.`)))
      return `${name}\n${table(
        columns,
        rows.map((row) => columns.map((column) => row.get(column) ?? 'null')),
      )}`
    })
    .join('\n\n')
}

function cellsOf(row: Readonly<Record<string, unknown>>, prefix: string): [string, string][] {
  return Object.entries(row).flatMap(([name, value]): [string, string][] =>
    isPlainObject(value) && Object.keys(value).length > 0
      ? cellsOf(value, `${prefix}${name}.`)
      : [[prefix + name, textOf(value)]],
  )
}

const textOf = (value: unknown): string =>
  typeof value === 'object' && !(value instanceof ExactNumber) ? canonicalJson(value) : String(value)
