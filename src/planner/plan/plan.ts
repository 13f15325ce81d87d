/**
 * A plan is an immutable tree of relational operators. Values are named by attributes, which are told
 * apart by identity, so a rewrite never renames: every branch of a union yields the union's own attributes.
 */

import type { Entity, Field, Placement, Relation } from '../../catalog/index.ts'
import type { Expression } from '../../expression/index.ts'
import type { EntenteError } from '../../runtime/index.ts'
import type { Aggregate, Column, Select } from '../../source/index.ts'
import type { Condition, Direction, Filter, Operand, RowFilter, Typed, Value } from '../../values/index.ts'

export type Attr = Typed

/** Attributes of one type that must be equal: first the outer side's, then the inner side's. */
export type Pairs = readonly (readonly [Attr, Attr])[]

/** The distinct values of some attributes of one plan, which a run sends into another plan in batches. */
export interface KeySet {
  readonly of: Plan
  readonly attrs: readonly Attr[]
}

export interface InTuples {
  readonly kind: 'tuples'
  readonly refs: readonly Attr[]
  readonly operand: Operand<readonly (readonly Value[])[]>
}

/** The row has one of the keys of the current batch. While a run has bound no batch, every row passes. */
export interface InKeys {
  readonly kind: 'keys'
  readonly set: KeySet
  readonly refs: readonly Attr[]
  /** At first on `refs`; below a conversion, on the columns that they are made from. */
  readonly test: Filter<Condition<Attr> | InTuples>
}

export interface ExistsTest {
  readonly kind: 'exists'
  readonly negated: boolean
  readonly plan: Plan
  readonly on: Pairs
  /** At most one row of `plan` has any one key. */
  readonly single: boolean
}

export type WhereLeaf = Condition<Attr> | InKeys | ExistsTest
export type PlanFilter = Filter<WhereLeaf>

/** One mention of an entity in a query. */
export interface EntityUse {
  readonly entity: Entity
  readonly attrs: ReadonlyMap<Field, Attr>
  /** Only the rows related to another use's rows matter. */
  readonly via?: { readonly relation: Relation; readonly parent: EntityUse } | undefined
}

/** Rows of the global schema. Localising replaces it. */
export interface EntityRows {
  readonly kind: 'entity'
  readonly use: EntityUse
  readonly where: PlanFilter
  readonly output: readonly Attr[]
  readonly without: ReadonlySet<Placement>
}

/** One statement at one source. Its select's `where` lacks the key filters, which a run may leave out. */
export interface Scan {
  readonly kind: 'scan'
  readonly source: string
  readonly select: Omit<Select, 'output'>
  readonly columns: ReadonlyMap<Attr, Column | Aggregate>
  readonly keys: readonly ScanKeys[]
  readonly output: readonly Attr[]
  /** What all of the fragment's rows satisfy: keys that do not are never sent. */
  readonly holds: RowFilter<Attr>
}

export interface ScanKeys {
  readonly set: KeySet
  readonly refs: readonly Attr[]
  readonly where: Select['where']
  /** The columns that are the keys, with no conversion between. */
  readonly columns: readonly Column[] | undefined
}

/** No rows; or, with `error`, a table that could not be described and fails the run if it is needed. */
export interface Empty {
  readonly kind: 'empty'
  readonly output: readonly Attr[]
  readonly error?: EntenteError | undefined
}

/** The rows that the run is given; their fields are named as the attributes are. */
export interface GivenRows {
  readonly kind: 'given'
  readonly output: readonly Attr[]
}

export interface ValueList {
  readonly kind: 'list'
  readonly attr: Attr
  readonly operand: Operand<readonly Value[]>
}

export interface FilterNode {
  readonly kind: 'filter'
  readonly input: Plan
  readonly where: PlanFilter
}

/** Adds an attribute to each row: the value of an expression over the input's attributes. */
export interface Project {
  readonly kind: 'project'
  readonly input: Plan
  readonly attr: Attr
  readonly expression: Expression
  /** Present if the expression is a column mapping: where its columns are stored, for the error about a bad value. */
  readonly place?: string | undefined
}

export interface UnionNode {
  readonly kind: 'union'
  readonly inputs: readonly Plan[]
  readonly output: readonly Attr[]
}

/** A hash join that keeps the order of its left rows. Null and bad values join nothing. */
export interface JoinNode {
  readonly kind: 'join'
  readonly type: 'inner' | 'left' | 'semi' | 'anti'
  readonly left: Plan
  readonly right: Plan
  readonly on: Pairs
  /** No left row comes out twice. */
  readonly single: boolean
  /** The order of the left rows does not matter, so an inner join may start from either side. */
  readonly reversible?: boolean | undefined
  /** The left rows' keys are sent to the right side, unless there turn out to be more than `keysMax`. */
  readonly probe?: { readonly set: KeySet; readonly keysMax: number } | undefined
  /** Without a probe: the left side is expected to be small enough to be read while the right side is. */
  readonly overlap?: boolean | undefined
  /**
   * The right side is read first, if it fits. Its keys are bound for the left side in sets: those whose rows agree in
   * the attributes, which are all that is read of them.
   */
  readonly alike?: KeySet | undefined
}

/**
 * Reads `keys` first, and runs `input` for each batch of them. If there turn out to be more than
 * `keysMax`, it runs `otherwise` instead, which yields the same rows another way.
 */
export interface Bind {
  readonly kind: 'bind'
  readonly set: KeySet
  readonly keys: Plan
  readonly input: Plan
  readonly output: readonly Attr[]
  readonly fallback?: { readonly keysMax: number; readonly plan: Plan } | undefined
}

/**
 * `count` counts the rows where none of `of` is null, and `total` adds counts up: both are `numeric`, and
 * 0 of no rows. `any` is some value that is not null, if there is one.
 */
export interface AggregateCall {
  readonly attr: Attr
  readonly fn: 'count' | 'total' | 'sum' | 'min' | 'max' | 'any'
  readonly of: readonly Attr[]
  readonly distinct?: boolean | undefined
}

/** A row per group. With no keys, exactly one row. */
export interface GroupNode {
  readonly kind: 'group'
  readonly input: Plan
  readonly keys: readonly Attr[]
  readonly folds: readonly AggregateCall[]
}

export interface SortKey extends Direction {
  readonly by: Attr
}

/** Sorts, and keeps a page of the rows; of each set of rows that agree in `per`, if there is one. */
export interface SortLimit {
  readonly kind: 'top'
  readonly input: Plan
  readonly order: readonly SortKey[]
  readonly per: readonly Attr[]
  readonly limit?: Operand<number> | undefined
  readonly offset?: Operand<number> | undefined
  /** Its input has only the rows that came first in their sources' own sorts. */
  readonly finishes?: boolean | undefined
}

/** If the sorted input fills its limit, drops the rows that tie with the last, since others like them were cut off. */
export interface WholeTies {
  readonly kind: 'ties'
  readonly input: Plan
  readonly order: readonly SortKey[]
  readonly limit: Operand<number>
}

/** `input` is a cheap guess, which is right if it yields `enough` rows. If not, `otherwise` runs. */
export interface Speculate {
  readonly kind: 'attempt'
  readonly input: Plan
  readonly enough: Operand<number>
  readonly otherwise: Plan
  readonly output: readonly Attr[]
}

/** Tells the transaction which rows of an entity are about to be read. */
export interface LockNode {
  readonly kind: 'announce'
  readonly input: Plan
  readonly use: EntityUse
  readonly where: PlanFilter
}

export type Plan =
  | EntityRows
  | Scan
  | Empty
  | GivenRows
  | ValueList
  | FilterNode
  | Project
  | UnionNode
  | JoinNode
  | Bind
  | GroupNode
  | SortLimit
  | WholeTies
  | Speculate
  | LockNode
