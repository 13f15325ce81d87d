import { EntenteError } from '../runtime/index.ts'
import type { TypeName } from '../values/index.ts'

/** A table, a view or a collection. */
export interface TableName {
  readonly schema?: string | undefined
  readonly table: string
}

export interface ColumnInfo {
  /** In a document store, a path such as `address.city`. */
  readonly name: string
  /** The type that holds the column's values best; `string` for one that Entente does not know. */
  readonly type: TypeName
  /** The engine's own name for the type. */
  readonly nativeType: string
  readonly nullable: boolean
  readonly scale?: number | undefined
  /** The engine's text for the column's default, if it has one. */
  readonly default?: string | undefined
  /** The source supplies the value: a sequence, a new ObjectId, a computed column. */
  readonly generated: boolean
  /** An update may change it without naming it: it is computed from other columns, or has `ON UPDATE`. */
  readonly derived?: boolean | undefined
  /** The engine parses what is written and shows it in a spelling of its own, as `90 minutes` becomes `01:30:00`. */
  readonly normalised?: boolean | undefined
  /** The declared type is not enforced, so a column that is declared as a time may hold numbers. */
  readonly dynamicallyTyped?: boolean | undefined
}

export interface Index {
  readonly columns: readonly string[]
  readonly unique: boolean
}

export interface ForeignKey {
  readonly columns: readonly string[]
  readonly target: TableName
  readonly targetColumns: readonly string[]
}

/** What a source says of a table. An adapter may extend it, and gets the same object back in statements. */
export interface TableInfo {
  readonly name: TableName
  /** Equal for every name of this table within its source, such as with and without the default schema. */
  readonly id: string
  /** The schema or database in which the table was found, if the engine has such. */
  readonly namespace?: string | undefined
  /** A view may read any table of its source. */
  readonly view: boolean
  /** The columns come from a sample of documents, so others may exist. */
  readonly sampled: boolean
  /** By path, also inside arrays: the engine's names for the types that the sample held there. */
  readonly shapes?: ReadonlyMap<string, { readonly kinds: readonly string[] }> | undefined
  readonly columns: readonly ColumnInfo[]
  /** Empty if there is none. */
  readonly primaryKey: readonly string[]
  readonly indexes: readonly Index[]
  readonly foreignKeys: readonly ForeignKey[]
  /** Its unique keys do not prevent duplicates, as in a PostgreSQL table whose rows are in inheriting tables. */
  readonly keysUnenforced?: boolean | undefined
  /** A trigger may change a row before it is stored, and so before its keys are checked. */
  readonly rewritesRows?: boolean | undefined
  /** A trigger may change its rows as late as the commit, unless `Branch.runDeferredTriggers` is called. */
  readonly deferredTriggers?: boolean | undefined
  /** Its rows are also those of another table: it is a partition, or it inherits. */
  readonly sharesRows?: boolean | undefined
  /** `false` if a locking read locks nothing here, although it does in other tables of the source. */
  readonly rowLocks?: boolean | undefined
  /** An update or a delete may skip a row that it matches, or not count it, as a trigger, a rule or a policy can cause. */
  readonly maySkipRows?: boolean | undefined
  /** Whether a rollback undoes a write. If not, each write is visible and final at once. */
  readonly transactional: boolean
  /** Whether a `Journal` can record every effect of a write: not if it has a trigger, or no columns that identify a row. */
  readonly capturable: boolean
  /** The ids of the tables that a write here may change too, as cascades do; `any` with a trigger. */
  readonly reaches: readonly string[] | 'any'
  /** Why the table is not `capturable`, for messages, as in `it has a trigger`. */
  readonly uncapturableBecause?: string | undefined
  /** Why a transaction that uses the table cannot prepare even though its server can, as in `it is a foreign table`. */
  readonly unpreparableBecause?: string | undefined
}

/** A table has changed since it was described. The transaction runs again with a new description. */
export class StaleDescription extends EntenteError {
  constructor(
    readonly source: string,
    readonly table: TableName,
  ) {
    super('CONFLICT', `source ${source}: the table ${table.table} was altered while it was in use`, {
      discreet: `source ${source}: a table was altered while it was in use`,
    })
  }
}

export interface TableStatistics {
  readonly rows: number
  /** By column name, as far as the source knows. */
  readonly columns: ReadonlyMap<string, ColumnStatistics>
}

export type Bounds = readonly [string | number, string | number]

export interface ColumnStatistics {
  readonly distinct?: number | undefined
  readonly nullFraction?: number | undefined
  readonly averageBytes?: number | undefined
  /** The smallest and largest value, in canonical form for the column's own type. */
  readonly range?: Bounds | undefined
  /** Roughly the 5th and 95th percentiles, from which the planner picks a cut-off for `ORDER BY … LIMIT`. */
  readonly bulk?: Bounds | undefined
}
