/** A read at one source. It names that source's tables and columns, but compares and sorts by Entente's rules. */
import {
  type Condition,
  type Direction,
  type Filter,
  leavesOf,
  type Operand,
  type TypeName,
  type Value,
} from '../values/index.ts'
import type { TableInfo } from './table.ts'

/** One use of a table in a statement. Uses are told apart by identity. */
export interface TableRef {
  readonly info: TableInfo
  /** The path of an array: there is a row per element, and columns under that path are the element's. */
  readonly unnest?: string | undefined
}

/** A column, read as `type` whatever it stores, by the rules of `readStored`. */
export interface Column {
  readonly table: TableRef
  readonly name: string
  readonly type: TypeName
}

/** Pairs of columns of one type that must be equal: first the outer table's, then the inner one's. */
export type Equalities = readonly (readonly [Column, Column])[]

/** The columns, taken together, are one of the listed tuples. */
export interface Tuples {
  readonly kind: 'tuples'
  readonly columns: readonly Column[]
  readonly operand: Operand<readonly (readonly Value[])[]>
}

/** A semijoin or, negated, an anti-join with a table of the same source. */
export interface Exists {
  readonly kind: 'exists'
  readonly negated: boolean
  readonly table: TableRef
  readonly on: Equalities
  readonly where: LocalFilter
}

export type LocalLeaf = Condition<Column> | Tuples | Exists
export type LocalFilter = Filter<LocalLeaf>

/**
 * How well a source can apply a filter. `exact`: just the matching rows come back. `inexact`: those and
 * perhaps others. `unsupported`: it cannot narrow the rows at all.
 */
export type Grade = 'exact' | 'inexact' | 'unsupported'

export interface Join {
  readonly kind: 'inner' | 'left'
  readonly table: TableRef
  readonly on: Equalities
  /** Part of the join's condition. */
  readonly where: LocalFilter
}

/**
 * `count` is a `numeric`: of rows without a column, else of its non-null values. `sum` is a `float` over
 * floats and else a `numeric`. `sum`, `min` and `max` of no values are null.
 */
export interface Aggregate {
  readonly fn: 'count' | 'sum' | 'min' | 'max'
  readonly column?: Column | undefined
  readonly distinct?: boolean | undefined
}

export type Output = Column | Aggregate

export const isAggregate = (output: Output): output is Aggregate => 'fn' in output

export function outputType(output: Output): TypeName {
  if (!isAggregate(output)) return output.type
  const type = output.column?.type ?? 'numeric'
  return output.fn === 'count' || (output.fn === 'sum' && type !== 'float') ? 'numeric' : type
}

/** Where a bad value sorts is up to the source. */
export interface Ordering extends Direction {
  readonly by: Output
}

export interface Lock {
  readonly mode: 'share' | 'update'
  /** `false`: fail with `CONFLICT` at once where a row is locked. */
  readonly wait: boolean
}

/**
 * Sets of values of a `groupBy` column that the caller treats as equivalent. A source may replace each value by the first
 * of its set, and so make fewer groups. It may replace a value that is in no set by null, or by another such value.
 */
export interface Alike {
  readonly column: Column
  /** Without any sets, all values stay apart. */
  readonly sets: Operand<readonly (readonly Value[])[]>
}

export interface Select {
  readonly from: TableRef
  readonly joins?: readonly Join[] | undefined
  readonly where: LocalFilter
  /** The cells of each row, in order. It may be empty. */
  readonly output: readonly Output[]
  /** Makes a row per group. An empty list makes exactly one row, even if no row matches. */
  readonly groupBy?: readonly Column[] | undefined
  /** An optional optimisation: a source that ignores it is still correct. */
  readonly alike?: Alike | undefined
  readonly order?: readonly Ordering[] | undefined
  readonly limit?: Operand<number> | undefined
  readonly offset?: Operand<number> | undefined
  /** Order, limit and offset apply among the rows that agree in these columns. */
  readonly per?: readonly Column[] | undefined
  /** Within a branch: read the latest committed rows, and keep others from changing them until it ends. */
  readonly lock?: Lock | undefined
}

/** A select in the source's language: built once, run many times. An adapter extends it. */
export interface Statement {
  readonly select: Select
  /** For people to read. It holds no parameter's value. */
  readonly text: string
  /** The statement makes use of the select's `alike`. */
  readonly mergesAlike?: boolean | undefined
}

/** Every use of a table in a select. */
export function tablesOf({ from, joins = [], where }: Pick<Select, 'from' | 'joins' | 'where'>): TableRef[] {
  const within = (filter: LocalFilter): TableRef[] =>
    leavesOf<LocalLeaf>(filter).flatMap((leaf) => (leaf.kind === 'exists' ? [leaf.table, ...within(leaf.where)] : []))
  return [from, ...within(where), ...joins.flatMap((join) => [join.table, ...within(join.where)])]
}
