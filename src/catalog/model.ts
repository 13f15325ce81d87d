/** The checked global schema. It is immutable, and its objects are compared by identity. */
import type { Expression, FilterTranslation, Linear, Monotonicity } from '../expression/index.ts'
import type { Limits } from '../runtime/index.ts'
import type { Adapter, TableInfo, TableName } from '../source/index.ts'
import type { Cell, Condition, Filter, RowFilter, Typed, TypeName, Value } from '../values/index.ts'
import type { Caller, Tx } from './config/typing.ts'

export interface Catalog {
  readonly name: string
  /** The federation file's folder, where relative paths start. */
  readonly folder: string
  readonly sources: ReadonlyMap<string, SourceSettings>
  readonly entities: ReadonlyMap<string, Entity>
  readonly procedures: ReadonlyMap<string, Procedure>
  readonly transactions: TransactionSettings
  readonly auth: AuthSettings | undefined
  readonly limits: Limits
  readonly analytics: AnalyticsSettings | undefined
  /** Equal for two catalogs of one federation file. */
  digest(): string
}

export interface SourceSettings {
  readonly name: string
  /** With `${NAME}` filled in and the scheme in lower case. It may hold a password: never show it. */
  readonly url: string
  /** As the file has it. */
  readonly urlTemplate: string
  readonly readOnly: boolean
  readonly pool: number | undefined
  readonly commit: 'auto' | 'compensate'
  readonly bookkeeping: boolean
  readonly ordering: 'ticket' | undefined
  readonly adapter: Adapter | undefined
}

export interface TransactionSettings {
  readonly scheduler: 'locking' | 'timestamp' | 'optimistic'
  readonly deadlock: 'detect' | 'wait-die' | 'wound-wait' | 'timeout'
  readonly retries: number
  readonly timeoutMs: number
  /** The decision log's URL, filled in like a source's. */
  readonly log: string
}

export interface AuthSettings {
  readonly adminSecret?: string | undefined
  readonly jwt?:
    | {
        readonly secret?: string | undefined
        readonly jwksUrl?: string | undefined
        readonly issuer?: string | undefined
        readonly audience?: string | undefined
      }
    | undefined
  readonly anonymousRole?: string | undefined
}

export interface AnalyticsSettings {
  readonly trino: string
  /** Every source's catalog name. */
  readonly catalogs: ReadonlyMap<string, string>
}

export interface Field {
  readonly name: string
  readonly type: TypeName
  readonly nullable: boolean
  readonly scale?: number | undefined
  readonly values?: readonly string[] | undefined
  /** What an insert that omits the field writes. */
  readonly default?: Value | undefined
  readonly generated: boolean
  readonly description?: string | undefined
}

export interface Entity {
  readonly name: string
  readonly description?: string | undefined
  readonly fields: ReadonlyMap<string, Field>
  readonly key: readonly Field[]
  readonly from: Placement
  readonly relations: ReadonlyMap<string, Relation>
  /** The relations, of any entity, whose target is this one. */
  readonly incoming: readonly Relation[]
  readonly rules: readonly Rule[]
  /** By role. */
  readonly access: ReadonlyMap<string, Grants>
}

export interface Relation {
  readonly name: string
  readonly kind: 'one' | 'many'
  readonly owner: Entity
  readonly target: Entity
  /** The owner's field, then the target's. Their types may differ where `cast` converts, as `int` and `bigint`. */
  readonly on: readonly (readonly [Field, Field])[]
  /** Present if the relation is enforced. */
  readonly onDelete?: 'restrict' | 'cascade' | 'set_null' | undefined
}

/** A related row that satisfies `where` exists; or, negated, none does. */
export interface Related {
  readonly kind: 'related'
  readonly negated: boolean
  readonly relation: Relation
  readonly where: Predicate
  /** The part of `where` that is the role's row filter. Absent if every row may be seen. */
  readonly visible?: Predicate | undefined
}

/** The count of the related rows that satisfy `where` satisfies `test`, or, negated, does not. */
export interface RelatedCount {
  readonly kind: 'count'
  readonly negated: boolean
  readonly relation: Relation
  readonly where: Predicate
  /** Counts only rows where all of these are not null. */
  readonly fields: readonly Field[]
  readonly distinct: boolean
  /** On a value of type `int`. */
  readonly test: RowFilter
}

export type PredicateLeaf = Condition<Field> | Related | RelatedCount

/** A filter on an entity, which may look through its relations. */
export type Predicate = Filter<PredicateLeaf>

/** How an entity's rows, or some of them, or some of their fields, are rebuilt. */
export type Placement = Part | UnionPlacement | JoinPlacement | MergePlacement | ReplicasPlacement

interface Placed {
  /** The file's name for it, or one made from its tables. Unique within the entity. */
  readonly name: string
  /** The fields that it supplies, always with the key. */
  readonly fields: ReadonlySet<Field>
  /**
   * Its own predicate, without those of the enclosing forms. Rows that fail it are no part of it. A
   * condition on a field that it does not supply says which rows are placed here, and is not tested on reading.
   */
  readonly where: RowFilter<Field>
  /** Its rows are those whose parent through `relation` lives in `fragment`. Trusted on reading. */
  readonly follows?: { readonly relation: Relation; readonly fragment: Placement } | undefined
}

/** One table, view or collection. */
export interface Part extends Placed {
  readonly kind: 'part'
  readonly source: string
  readonly table: TableName
  readonly unnest?: string | undefined
  readonly mappings: ReadonlyMap<Field, Mapping>
  /** Local columns that reads require, and inserts write. */
  readonly fixed: readonly { readonly column: Typed; readonly value: Value }[]
}

export interface UnionPlacement extends Placed {
  readonly kind: 'union'
  readonly members: readonly Placement[]
}

/** The first member decides which rows exist. A field comes from the first member that supplies it. */
export interface JoinPlacement extends Placed {
  readonly kind: 'join'
  readonly members: readonly Placement[]
}

export interface MergePlacement extends Placed {
  readonly kind: 'merge'
  readonly members: readonly Placement[]
}

export interface ReplicasPlacement extends Placed {
  readonly kind: 'replicas'
  readonly members: readonly Placement[]
  readonly write: 'all' | 'primary' | 'majority'
  readonly localWrites: boolean
}

/** How one part stores one field. */
export interface Mapping {
  /** The local columns, each with the type to read it as. None for a constant. */
  readonly columns: readonly Typed[]
  /** The field's value in terms of `columns`. The order, linearity, `read`, `write` and `translate` derive from it. */
  readonly expression: Expression
  /**
   * A hidden entity with the fields `local` (a `string`, its key) and `global` (of the field's type). If
   * present, the other members describe the local key, and that entity maps it to and from the field's value.
   */
  readonly crosswalk?: Entity | undefined
  /** How the order of the one column relates to the field's. With `none`, nulls and equality may differ too. */
  readonly order: Monotonicity
  /** Present if the field is its column, or a linear function of it before a final cast to the field's type. */
  readonly linear: Linear | undefined

  /** From the cells of `columns`. A value that does not convert is a `BadValue`. */
  read(cells: readonly Cell[]): Cell
  /**
   * The values for `columns`; `BAD_INPUT` if they cannot hold the value exactly. `current` is what they
   * hold so far, for a column that several fields share. Absent if the field is read-only.
   */
  readonly write?: ((value: Value, current: readonly Cell[]) => Value[]) | undefined
  /** A filter on `columns` that loses no row which satisfies the condition; if `exact`, it admits no other. */
  translate(condition: Condition<Field>): FilterTranslation
  /** The same mapping, built for the actual types of its columns and whether they take a null. */
  fitted(table: TableInfo): Mapping
}

/** A row as a user's function sees it. */
export type PlainRow = Record<string, unknown>

export type Rule = {
  readonly name: string
  readonly deferred: boolean
  readonly message?: string | undefined
} & (
  | { readonly kind: 'check'; readonly predicate: Predicate }
  | { readonly kind: 'unique'; readonly fields: readonly Field[] }
  | { readonly kind: 'transition'; readonly allows: (before: PlainRow, after: PlainRow) => boolean }
  | { readonly kind: 'assert'; readonly holds: (tx: Tx) => boolean | Promise<boolean> }
)

export interface Grant {
  readonly fields: ReadonlySet<Field>
  /** As the file has it, already checked. It may hold `{ $claim }`, so it is read for each role with `readWhere`. */
  readonly where: unknown
}

export type GrantAction = 'select' | 'insert' | 'update' | 'delete'

export type Grants = Readonly<Partial<Record<GrantAction, Grant>>>

export interface Procedure {
  readonly name: string
  readonly description?: string | undefined
  readonly args: readonly Field[]
  /** Its name is the procedure's. */
  readonly returns: Field
  /** The roles that may call it, besides the admin. */
  readonly roles: ReadonlySet<string>
  run(tx: Tx, args: PlainRow, caller: Caller): unknown
}
