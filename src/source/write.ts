import type { Row, Value } from '../values/index.ts'
import type { Column, TableRef } from './select.ts'
import type { TableName } from './table.ts'

/** The rows whose columns read as exactly one of the tuples; here null matches null. Any number of tuples. */
export interface RowMatch {
  readonly columns: readonly Column[]
  readonly tuples: readonly (readonly Value[])[]
}

/** `add` is computed at the source, exactly. A null stays null. */
export interface Assignment {
  readonly column: Column
  readonly op: 'set' | 'add'
  readonly value: Value
}

/**
 * A value that its column cannot hold exactly is `BAD_INPUT`, never rounded or cut. With `unnest`, the
 * rows are elements: an insert appends to the document that its columns outside the array identify.
 */
export type Write = Insert | Update | UpdateList | Delete

export interface Insert {
  readonly kind: 'insert'
  readonly table: TableRef
  /** Columns that are left out get the source's defaults. */
  readonly columns: readonly Column[]
  readonly rows: readonly (readonly Value[])[]
  readonly returning: readonly Column[]
  /** The rows are moved or copied, so even a column that is always generated must accept these values. */
  readonly overriding?: boolean | undefined
}

export interface Update {
  readonly kind: 'update'
  readonly table: TableRef
  readonly match: RowMatch
  readonly assignments: readonly Assignment[]
}

/**
 * Has the effect and the total count of its updates, run one by one. An adapter may save round trips: they all match by
 * the same columns, and no row is matched by two of them, before or after.
 */
export interface UpdateList {
  readonly kind: 'updates'
  readonly table: TableRef
  /** At least one. */
  readonly updates: readonly Update[]
}

export interface Delete {
  readonly kind: 'delete'
  readonly table: TableRef
  readonly match: RowMatch
}

export interface Written {
  /** The rows that were inserted or matched, changed or not. */
  readonly count: number
  /** For an insert with `returning`: the stored values, in the order of its rows. */
  readonly rows: readonly Row[]
}

/**
 * A whole stored row, mapped or not, in a text of the adapter's choice that restores each column
 * exactly. Equal values have equal text. `null` is SQL's null; a field that a document lacks is absent.
 * Images are kept in the decision log, so an adapter must go on reading what it once wrote.
 */
export type Image = Readonly<Record<string, string | null>>

/** What happened to one row: inserted (no `before`), deleted (no `after`) or updated. */
export interface Change {
  readonly table: TableName
  /** The columns that tell this row from all others. */
  readonly identity: readonly string[]
  /** Columns that the source sets by itself on every update, such as a time stamp. */
  readonly volatile: readonly string[]
  readonly before: Image | null
  readonly after: Image | null
}

/** Receives a write's effects, cascades included, in an order that can be undone from last to first. */
export interface Journal {
  /**
   * Called and awaited before each write to a table without transactions. Here `after` is a prediction: it holds the
   * identity, but not the columns that the source computes. A call also declares that the changes which the previous
   * call announced, and which were not recorded since, did not happen. So a write that skipped some of its rows must
   * call this again with an empty list.
   */
  intend(changes: readonly Change[]): Promise<void>
  /** Called with what really changed, also for the part of a failed write that took effect. */
  record(changes: readonly Change[]): void
}
