/** Sorts, limits and groups rows in this process, where irregular values keep the server from doing it exactly. */

import { entry } from '../../../src/runtime/index.ts'
import {
  type Aggregate,
  type Column,
  isAggregate,
  type Ordering,
  type Output,
  outputType,
} from '../../../src/source/index.ts'
import {
  addDecimals,
  BadValue,
  byKeys,
  type Cell,
  type Comparator,
  cellComparator,
  comparatorOf,
  keyOf,
  type Row,
  readStored,
  type Value,
} from '../../../src/values/index.ts'
import type { ColumnLayout } from './layout.ts'

export type RowBatches = AsyncIterable<Row[]>

/** The rows from `start` up to `end`, in an order. */
export interface RowRange {
  readonly start: number
  readonly end: number
  readonly compare: Comparator<Row>
}

export function rowComparator(order: readonly Ordering[], placeOf: (by: Output) => number): Comparator<Row> {
  return byKeys(order.map((key) => ({ index: placeOf(key.by), compare: cellComparator(outputType(key.by), key) })))
}

/** Keeps the first rows in an order, in memory that is proportional to the limit. */
export class TopRows {
  readonly #rows: Row[] = []

  constructor(readonly window: RowRange) {}

  add(row: Row): void {
    const { end, compare } = this.window
    if (this.#rows.push(row) > 2 * end + 16) this.#rows.sort(compare).length = end
  }

  get rows(): Row[] {
    return this.#rows.sort(this.window.compare).slice(this.window.start, this.window.end)
  }
}

export async function rankEach(batches: RowBatches, parentOf: (row: Row) => Row, window: RowRange): Promise<Row[]> {
  const start = (): TopRows => new TopRows(window)
  const rankings = new Map<Value, TopRows>()
  for await (const rows of batches) {
    for (const row of rows) entry(rankings, keyOf(parentOf(row)), start).add(row)
  }
  return [...rankings.values()].flatMap((ranking) => ranking.rows)
}

/** A row for each group, with a cell for each output. */
export async function groupRows(
  batches: RowBatches | Row[][],
  layout: ColumnLayout,
  groupBy: readonly Column[],
  outputs: readonly Output[],
): Promise<Row[]> {
  const keysOf = layout.picker(groupBy)
  const start = (): Accumulator[] => outputs.map((output) => accumulator(output, layout))
  const groups = new Map<Value, Accumulator[]>(groupBy.length === 0 ? [[keyOf([]), start()]] : [])
  for await (const rows of batches) {
    for (const row of rows) {
      for (const each of entry(groups, keyOf(keysOf(row)), start)) each.add(row)
    }
  }
  return Array.from(groups.values(), (group) => group.map((each) => each.result()))
}

interface Accumulator {
  add(row: Row): void
  result(): Cell
}

function accumulator(output: Output, layout: ColumnLayout): Accumulator {
  const { fn, column, distinct }: Aggregate = isAggregate(output) ? output : { fn: 'min', column: output }
  const place = column && layout.indexOf(column)
  const seen = distinct ? new Set<Value>() : undefined
  let count = 0
  let value: Cell = null
  return {
    add(row) {
      const cell = place === undefined ? true : (row[place] ?? null)
      if (cell === null || seen?.has(keyOf([cell]))) return
      seen?.add(keyOf([cell]))
      count++
      if (fn === 'count' || !column || value instanceof BadValue) return
      value = value === null || cell instanceof BadValue ? cell : combine(fn, column, value, cell)
    },
    result() {
      if (fn === 'count') return String(count)
      return fn !== 'sum' || value instanceof BadValue ? value : readStored(outputType(output), value)
    },
  }
}

function combine(fn: Aggregate['fn'], { type }: Column, a: Value, b: Value): Value {
  if (fn === 'sum') return type === 'float' ? Number(a) + Number(b) : addDecimals(String(a), String(b))
  return comparatorOf(type)(a, b) <= 0 === (fn === 'min') ? a : b
}
