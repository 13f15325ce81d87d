/** What the commands print: lines, tables and GraphQL answers. */
import { canonicalJson, ExactNumber, isPlainObject } from '../values/index.ts'

export function print(text: string): void {
  process.stdout.write(`${text}\n`)
}

/** Stored text must not move the cursor or start a line of its own. */
export const printable = (text: string): string =>
  text.replace(
    /\p{Cc}/gu,
    (char) => ({ '\n': '\\n', '\t': '\\t' })[char] ?? `\\x${char.charCodeAt(0).toString(16).padStart(2, '0')}`,
  )

export function textTable(headings: readonly string[], rows: readonly (readonly string[])[]): string {
  const lines = [headings, ...rows].map((cells) => cells.map(printable))
  const widths = headings.map((_, index) =>
    lines.reduce((width, cells) => Math.max(width, widthOf(cells[index] ?? '')), 0),
  )
  const rule = widths.map((width) => '─'.repeat(width))
  const format = (cells: readonly string[]): string =>
    cells
      .map((cell, index) => cell + ' '.repeat((widths[index] ?? 0) - widthOf(cell)))
      .join('  ')
      .trimEnd()
  return lines.toSpliced(1, 0, rule).map(format).join('\n')
}

const widthOf = (text: string): number => [...text].length

// A GraphQL answer for people: a table for each field, with a column for each value in it.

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
