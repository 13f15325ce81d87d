/**
 * A request as a value. GraphQL and the library both build it, `row-filters.ts` adds the filters of the caller's role,
 * and the planner reads nothing else. Values that vary from run to run are parameters.
 */
import type { Entity, Field, Predicate, Relation } from '../catalog/index.ts'
import type { Condition, Direction, Filter, Operand, TypeName } from '../values/index.ts'

export interface Query {
  readonly select: readonly Selection[]
}

/** A step along a relation, which reaches only the rows that satisfy `where`. */
export interface Hop {
  readonly relation: Relation
  readonly where: Predicate
}

/** A field of the row, or of the row that `path` leads to through `one` relations; null if there is none. */
export interface FieldTerm {
  readonly kind: 'field'
  readonly path: readonly Hop[]
  readonly field: Field
}

/** An aggregate over a set of rows. */
export interface Measure {
  readonly kind: 'measure'
  readonly name: string
  /** The result's: `count` is `int`, `avg` is `float`, the `sum` of `int` is `bigint`, and of `bigint`, `numeric`. */
  readonly type: TypeName
  readonly fn: 'count' | 'sum' | 'avg' | 'min' | 'max'
  /** One field; `count` takes any number, and counts the rows where all of them are not null. */
  readonly fields: readonly Field[]
  readonly distinct: boolean
}

/** An aggregate over the rows of a `many` relation, at the end of `path`; null if the path leads nowhere. */
export interface RelatedMeasure {
  readonly kind: 'related'
  readonly path: readonly Hop[]
  readonly over: Hop
  readonly measure: Measure
}

export interface OrderTerm<Term = FieldTerm | RelatedMeasure> extends Direction {
  readonly by: Term
}

/** Some rows of an entity. Under a relation, every argument applies per parent. */
export interface RowSet {
  readonly entity: Entity
  /** All of the entity's rows, those related to the parent row, or the rows that the run is given, in their order. */
  readonly origin: 'all' | Relation | 'given'
  readonly where: Predicate
  /** As the caller gave it. The key breaks ties, and orders a `limit` or `offset` that has no order. */
  readonly order: readonly OrderTerm[]
  /** Keeps the first row, in that order, of those that agree in these fields. */
  readonly distinctOn: readonly Field[]
  readonly limit?: Operand<number> | undefined
  readonly offset?: Operand<number> | undefined
}

/** A condition on a group: on one of its measures, or on a term of its key. */
export type GroupCondition = Condition<Measure | (FieldTerm & { readonly name: string; readonly type: TypeName })>

export interface Grouping {
  /** With no keys there is one group, unless there are no rows. */
  readonly keys: readonly FieldTerm[]
  readonly having: Filter<GroupCondition>
  /** Its field terms are among the keys. The keys break ties, ascending. */
  readonly order: readonly OrderTerm<FieldTerm | Measure>[]
  readonly limit?: Operand<number> | undefined
  readonly offset?: Operand<number> | undefined
}

/** One member of an object in the answer. `as` is its key there. */
export type Selection = { readonly as: string } & (
  | { readonly kind: 'constant'; readonly value: string }
  /** Of a row, with an empty path; or of a group, as one of its keys. */
  | { readonly kind: 'value'; readonly term: FieldTerm }
  /** Within `summary` or `groups`. */
  | { readonly kind: 'measure'; readonly measure: Measure }
  /** Only nests its members. */
  | { readonly kind: 'object'; readonly select: readonly Selection[] }
  /** A list of rows; or, if `single`, the first row or null. */
  | { readonly kind: 'rows'; readonly rows: RowSet; readonly single: boolean; readonly select: readonly Selection[] }
  /** One object over all the rows, which holds measures and `nodes`. */
  | { readonly kind: 'summary'; readonly rows: RowSet; readonly select: readonly Selection[] }
  /** Within `summary`: the list of its rows. */
  | { readonly kind: 'nodes'; readonly select: readonly Selection[] }
  | {
      readonly kind: 'groups'
      readonly rows: RowSet
      readonly grouping: Grouping
      readonly select: readonly Selection[]
    }
)
