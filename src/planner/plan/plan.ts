/**
 * A plan is an immutable tree of relational operators. Its values are attributes, which are compared by identity, so a
 * rewrite never has to rename: every branch of a union yields the union's own attributes.
 *
 * A front end binds a request to a `LogicalPlan`, which reads entities and says nothing about how. The executor takes a
 * `PhysicalPlan`, which reads tables. The passes between them work on `Plan`, which may mix the nodes of both. A node's
 * type parameter is the type of its inputs.
 */
import type { Entity, Field, Placement, Relation } from '../../catalog/index.ts'
import type { Expression } from '../../expression/index.ts'
import type { EntenteError } from '../../runtime/index.ts'
import type { Aggregate, Column, Lock, Select } from '../../source/index.ts'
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
  /** The test on `refs`; or, once it has been pushed below a `Project`, on the columns that they are computed from. */
  readonly test: Filter<Condition<Attr> | InTuples>
}

export interface ExistsTest<P = Plan> {
  readonly kind: 'exists'
  readonly negated: boolean
  readonly plan: P
  readonly on: Pairs
  /** At most one row of `plan` has any one key. */
  readonly single: boolean
}

export type WhereLeaf = Condition<Attr> | InKeys | ExistsTest
export type LogicalLeaf = Condition<Attr> | ExistsTest<LogicalPlan>
export type PhysicalLeaf = Condition<Attr> | InKeys
export type PlanFilter = Filter<WhereLeaf>

/** One occurrence of an entity in a query, like a table reference in SQL. */
export interface EntityUse {
  readonly entity: Entity
  readonly attrs: ReadonlyMap<Field, Attr>
  /** Only the rows related to another use's rows matter. */
  readonly via?: { readonly relation: Relation; readonly parent: EntityUse } | undefined
}

/** Rows of an entity. The `localise` pass replaces this node by scans of the entity's tables. */
export interface EntityRows<Leaf extends WhereLeaf = WhereLeaf> {
  readonly kind: 'entity'
  readonly use: EntityUse
  readonly where: Filter<Leaf>
  readonly output: readonly Attr[]
  /** The fragments that have been pruned. */
  readonly without: ReadonlySet<Placement>
  /** The lock that its statements take at the sources. */
  readonly lock?: Lock | undefined
}

/** One statement at one source. The key filters are kept apart from `select.where`, because a run may omit them. */
export interface Scan {
  readonly kind: 'scan'
  readonly source: string
  readonly select: Omit<Select, 'output'>
  readonly columns: ReadonlyMap<Attr, Column | Aggregate>
  readonly keys: readonly ScanKeys[]
  readonly output: readonly Attr[]
  /** A predicate that all of the fragment's rows satisfy. A key that contradicts it is never sent. */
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

export interface FilterNode<P = Plan, Leaf extends WhereLeaf = WhereLeaf> {
  readonly kind: 'filter'
  readonly input: P
  readonly where: Filter<Leaf>
}

/** Adds an attribute to each row: the value of an expression over the input's attributes. */
export interface Project<P = Plan> {
  readonly kind: 'project'
  readonly input: P
  readonly attr: Attr
  readonly expression: Expression
  /** Present if the expression is a column mapping: where its columns are stored, for the error about a bad value. */
  readonly place?: string | undefined
}

export interface UnionNode<P = Plan> {
  readonly kind: 'union'
  readonly inputs: readonly P[]
  readonly output: readonly Attr[]
}

/** A hash join that keeps the order of its left rows. Null and bad values join nothing. */
interface Join<P> {
  readonly kind: 'join'
  readonly type: 'inner' | 'left' | 'semi' | 'anti'
  readonly left: P
  readonly right: P
  readonly on: Pairs
  /** No left row comes out twice. */
  readonly single: boolean
  /** The order of the left rows does not matter, so an inner join may start from either side. */
  readonly reversible?: boolean | undefined
}

interface JoinStrategy {
  /** The left rows' keys are sent to the right side, unless there turn out to be more than `keysMax`. */
  readonly probe?: { readonly set: KeySet; readonly keysMax: number } | undefined
  /** Without a probe: the left side is expected to be small enough to be read while the right side is. */
  readonly overlap?: boolean | undefined
  /**
   * The right side is read first, if it fits in memory. Its keys are partitioned by these attributes, which are all that
   * is read of its rows, and the left side's source may group by partition instead of by key. See `alike-keys.ts`.
   */
  readonly alike?: KeySet | undefined
}

export interface JoinNode<P = Plan> extends Join<P>, JoinStrategy {}

interface LogicalJoin extends Join<LogicalPlan>, Partial<Record<keyof JoinStrategy, never>> {}

/**
 * Reads `keys` first, and runs `input` for each batch of them. If there turn out to be more than
 * `keysMax`, it runs `otherwise` instead, which yields the same rows another way.
 */
export interface Bind<P = Plan> {
  readonly kind: 'bind'
  readonly set: KeySet
  readonly keys: P
  readonly input: P
  readonly output: readonly Attr[]
  readonly fallback?: { readonly keysMax: number; readonly plan: P } | undefined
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
export interface GroupNode<P = Plan> {
  readonly kind: 'group'
  readonly input: P
  readonly keys: readonly Attr[]
  readonly aggregates: readonly AggregateCall[]
}

export interface SortKey extends Direction {
  readonly by: Attr
}

/** Sorts, and keeps a page of the rows; of each set of rows that agree in `per`, if there is one. */
export interface SortLimit<P = Plan> {
  readonly kind: 'sortLimit'
  readonly input: P
  readonly order: readonly SortKey[]
  readonly per: readonly Attr[]
  readonly limit?: Operand<number> | undefined
  readonly offset?: Operand<number> | undefined
  /** It merges rows that the sources have already sorted and limited, so a bad value among them is `Misordered`. */
  readonly finishes?: boolean | undefined
}

/** If the sorted input fills its limit, drops the rows that tie with the last, since others like them were cut off. */
export interface WholeTies<P = Plan> {
  readonly kind: 'ties'
  readonly input: P
  readonly order: readonly SortKey[]
  readonly limit: Operand<number>
}

/** Runs the cheaper `input`, whose result is correct if it has `enough` rows. If it has fewer, `otherwise` runs. */
export interface Speculate<P = Plan> {
  readonly kind: 'speculate'
  readonly input: P
  readonly enough: Operand<number>
  readonly otherwise: P
  readonly output: readonly Attr[]
}

/** Before its input runs, tells the transaction's scheduler which rows of an entity will be read, and waits for it. */
export interface LockNode<P = Plan> {
  readonly kind: 'lock'
  readonly input: P
  readonly use: EntityUse
  readonly where: Filter<PhysicalLeaf>
}

export type LogicalPlan =
  | EntityRows<LogicalLeaf>
  | GivenRows
  | Empty
  | FilterNode<LogicalPlan, LogicalLeaf>
  | Project<LogicalPlan>
  | UnionNode<LogicalPlan>
  | LogicalJoin
  | GroupNode<LogicalPlan>
  | SortLimit<LogicalPlan>

export type PhysicalPlan =
  | Scan
  | GivenRows
  | Empty
  | ValueList
  | FilterNode<PhysicalPlan, PhysicalLeaf>
  | Project<PhysicalPlan>
  | UnionNode<PhysicalPlan>
  | JoinNode<PhysicalPlan>
  | GroupNode<PhysicalPlan>
  | SortLimit<PhysicalPlan>
  | Bind<PhysicalPlan>
  | WholeTies<PhysicalPlan>
  | Speculate<PhysicalPlan>
  | LockNode<PhysicalPlan>

export type Physical<Kind extends PhysicalPlan['kind']> = Extract<PhysicalPlan, { kind: Kind }>

// biome-ignore format: the nodes of both kinds of plan, listed above
export type Plan =
  | EntityRows | Scan | GivenRows | Empty | ValueList | FilterNode | Project | UnionNode | JoinNode | GroupNode
  | SortLimit | Bind | WholeTies | Speculate | LockNode
