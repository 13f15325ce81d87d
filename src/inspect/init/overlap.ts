/** Compares the rows that two tables have under the same keys. */

import { must } from '../../runtime/index.ts'
import { type Cell, cast, isGood, keyOf, type Row, type Value } from '../../values/index.ts'
import { isText } from './evidence.ts'
import { rowsWith, type SampledColumn, type SampledTable } from './tables.ts'

/** A column of the first table, and its counterpart in the second. */
export type ColumnPair = readonly [SampledColumn, SampledColumn]

/** How one column compares in the rows that both tables have. */
export interface Agreement {
  readonly column: SampledColumn
  /** The rows in which both tables have a value, and those among them in which it is the same. */
  readonly compared: number
  readonly equal: number
  /** Whether the column is the same in all the rows, nulls included. */
  readonly identical: boolean
}

export interface RowOverlap {
  /** How many of the first table's sampled keys the second has, in its sample or beyond. */
  readonly found: number
  /** Whether the second has several rows for one of those keys, which no form of one entity allows. */
  readonly repeats: boolean
  readonly columns: readonly Agreement[]
}

export const swapped = (pairs: readonly ColumnPair[]): ColumnPair[] => pairs.map(([mine, theirs]) => [theirs, mine])

/** Values are compared in the first table's types. */
export async function overlapOf(
  first: SampledTable,
  second: SampledTable,
  key: readonly ColumnPair[],
  others: readonly ColumnPair[],
): Promise<RowOverlap> {
  const pairs = [...key, ...others]
  const keyIn = (row: Row): Value => keyOf(row.slice(0, key.length))
  const sample = Array.from({ length: first.sampleRows }, (_, row) => pairs.map(([{ cells }]) => cells[row] ?? null))
  const byKey = new Map(sample.map((row) => [keyIn(row), row]))
  const matches = new Map<Row, Row>()
  let repeats = false
  for await (const stored of rowsWith(
    must(key[0])[0],
    second,
    pairs.map(([, theirs]) => theirs),
  )) {
    const row = pairs.map(([mine, theirs], index) => cast(theirs.type, mine.type, stored[index] ?? null))
    const own = byKey.get(keyIn(row))
    if (!own) continue
    repeats ||= matches.has(own)
    matches.set(own, row)
  }
  const columns = others.map(([column], index): Agreement => {
    const cells = [...matches].map((rows): Cell[] => rows.map((row) => row[key.length + index] ?? null))
    const filled = cells.filter((both) => !both.includes(null))
    const isSame = ([mine = null, theirs = null]: readonly Cell[]): boolean => keyOf([mine]) === keyOf([theirs])
    return { column, compared: filled.length, equal: filled.filter(isSame).length, identical: cells.every(isSame) }
  })
  return { found: matches.size, repeats, columns }
}

const agrees = ({ compared, equal }: Agreement): boolean => compared > 0 && equal > compared / 2
const differs = (agreement: Agreement): boolean => agreement.compared > 0 && !agrees(agreement)

/** A text that is different in most rows, as a name is, says which thing a row describes. */
const isIdentifying = (column: SampledColumn): boolean =>
  isText(column) && column.values.size > column.cells.filter(isGood).length / 2

/** Whether the rows with equal keys seem to describe different things, so that the keys agree by chance. */
export function isContradicted({ columns }: RowOverlap): boolean {
  const differing = columns.filter(differs)
  return differing.some(({ column }) => isIdentifying(column)) || differing.length > columns.filter(agrees).length
}

/** A column with one value throughout agrees in any two rows, so it is no evidence. */
export const isCorroborated = ({ columns }: RowOverlap): boolean =>
  columns.some((agreement) => agrees(agreement) && agreement.column.values.size > 1)
