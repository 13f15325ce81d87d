/**
 * The contract that an adapter fulfils. Nothing outside an adapter knows a vendor's name.
 *
 * Every failure is an `EntenteError` that names the source and holds no password:
 * `SOURCE_UNAVAILABLE` (no connection, or it was lost), `CONFLICT` (a deadlock, a serialization failure,
 * a lock that was not had), `CONSTRAINT_VIOLATION`, `BAD_INPUT` (a value that does not fit), `READ_ONLY`,
 * `BAD_CONFIG` (no such table or column), `OUTCOME_UNKNOWN`, else `SOURCE_ERROR`. When a signal aborts,
 * the statement is cancelled at the source and the call rejects with the signal's reason.
 */
import type { Params, Row } from '../values/index.ts'
import type { Recovery } from './recovery.ts'
import type { Grade, LocalFilter, Select, Statement } from './select.ts'
import type { TableInfo, TableName, TableStatistics } from './table.ts'
import type { Change, Image, Journal, Write, Written } from './write.ts'

export interface Adapter {
  /** Connects to nothing yet. A malformed URL is `BAD_CONFIG`. */
  open(options: SourceOptions): Source
}

export interface SourceOptions {
  readonly name: string
  readonly url: string
  /** Where relative paths start. */
  readonly folder: string
  /** The most connections for reads and branches. `waits`, `recovery` and cancelling never queue for them. */
  readonly pool?: number | undefined
  readonly readOnly: boolean
}

export interface Reader {
  /** The caller may change the rows. */
  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]>
  /**
   * The same rows in batches, fetched as they are consumed. Leaving the loop ends the statement. The consumer may
   * wait for another read of this reader between two batches.
   */
  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]>
}

export interface Source extends Reader {
  readonly name: string
  /** The longest list that one `in` or `tuples` condition may be given. */
  readonly listLengthMax: number
  /** Whether one `read` of tables with transactions sees one committed state, as if it had a snapshot. */
  readonly atomicReads?: boolean | undefined
  /** `false` if it cannot make a row of each element of an array, as `TableRef.unnest` asks. */
  readonly unnests?: boolean | undefined

  /** As the server told them at most a few seconds ago. It is called for every transaction, so it must be cached. */
  capabilities(): Promise<Capabilities>
  /** All but the engine's own tables and `entente_*`. */
  tables(): Promise<TableName[]>
  /** Asks the server each time. */
  describe(table: TableName): Promise<TableInfo>
  /**
   * Those of the descriptions that are no longer true, because the table was altered or dropped, or something was
   * attached to it. It is called every few seconds with every table in use, so it must cost far less than describing
   * them. Without it, a table is described once.
   */
  outdated?(tables: readonly TableInfo[]): Promise<TableInfo[]>
  /** From the engine's own statistics or a sample, never a scan of a large table. */
  statistics(table: TableInfo): Promise<TableStatistics>

  /** Holds for whatever values the filter's operands come to have. */
  grade(filter: LocalFilter): Grade
  /**
   * Applies as much of `where` as it can, and all else exactly. Answers `undefined` if it cannot, and so
   * for a limit, an offset or groups over a filter that is not exact. It never refuses a select of
   * one table's columns with only `where` and `lock`.
   */
  compile(select: Select): Statement | undefined

  /** Resolves once the state that the snapshot shows is fixed. */
  snapshot(signal?: AbortSignal): Promise<Snapshot>
  /** Resolves once the branch has its connection. The transaction may begin with its first statement. */
  begin(options: BranchOptions): Promise<Branch>
  /** Who waits for whom now: at the engine's locks, and for this source's connections. */
  waits(): Promise<Wait[]>
  readonly recovery: Recovery

  /** Rejects within seconds if the server refuses or hangs. */
  ping(): Promise<void>
  close(): Promise<void>
}

/** Reads one committed state. Calls may overlap; the adapter queues them if it must. */
export interface Snapshot extends Reader {
  release(): Promise<void>
}

export interface BranchOptions {
  /** The global transaction's attempt, as `waits` reports it. */
  readonly owner: string
  /**
   * Given if the branch may be asked to prepare: its name, unique on the server, in at most 64 of the
   * characters `A-Za-z0-9_.-`.
   */
  readonly name?: string | undefined
  readonly serializable: boolean
  /** Whether the attempt already has a branch at another source. It then gets a connection before those that have none. */
  readonly engaged?: boolean | undefined
  /** The source itself ends a branch that is idle this long before it has prepared. */
  readonly idleMs: number
  /** A longer wait for a lock or a connection is `CONFLICT`. */
  readonly lockWaitMs: number
  /** Cancels whatever the branch waits for, until it starts to prepare or commit. */
  readonly signal: AbortSignal
}

/**
 * A global transaction's work at one source. It reads its own writes, and calls may overlap. After a
 * failed statement it can only roll back. It ends by `commit`, `rollback` or `abandon`, each of which
 * gives up the connection even when it fails.
 *
 * A read or write that was given an outdated description fails with `StaleDescription`, before it has any effect that
 * a rollback would not take back. What matters only to an undo, such as a new cascade, may be left to `checkUndo`.
 */
export interface Branch extends Reader {
  write(write: Write, journal?: Journal): Promise<Written>

  /** The row that has these values now, locked where the table has locks. */
  image(table: TableInfo, identity: Image): Promise<Image | null>
  /**
   * Turns the row `expected` into `next`, every column exactly; null means no row. Answers `false`,
   * having changed nothing, if the row is no longer `expected`, if other rows would change with it, or if it would not
   * read back as `next`. With `deferring`, constraints that can wait for the commit do so.
   */
  swap(table: TableInfo, expected: Image | null, next: Image | null, deferring?: boolean): Promise<boolean>
  /**
   * Called before anything commits, on a branch that is to commit ahead of the decision, with all that its journal
   * recorded. Answers the obstacle if `swap` could not take those changes back exactly. It changes nothing.
   */
  checkUndo?(changes: readonly Change[]): Promise<UndoObstacle | undefined>

  /** Runs now the triggers that wait for the commit. No write follows it. */
  runDeferredTriggers?(): Promise<void>

  /** Inserts a marker row that commits with the branch. Fails if the key has been settled as aborted. */
  mark(key: string, note?: string): Promise<void>
  /** Updates the source's one ticket row. */
  takeTicket(): Promise<void>

  /**
   * `suffix`, in at most 24 of a name's characters, is added to the name by an engine that names a branch
   * when it prepares; one that does so at the start ignores it (see `Recovery.namesLate`).
   */
  prepare(suffix?: string): Promise<void>
  /**
   * Commits, prepared or not, durably. `OUTCOME_UNKNOWN` if the answer was lost; any other failure of a
   * branch that was not prepared means that it rolled back.
   */
  commit(): Promise<void>
  /** Fails only if the branch may be prepared and could not be reached. */
  rollback(): Promise<void>
  /** Drops the connection. A prepared branch stays for `recovery.finish`. */
  abandon(): void
}

export interface UndoObstacle {
  readonly table: TableName
  /** In the form of `TableInfo.uncapturableBecause`. It quotes no stored value. */
  readonly because: string
}

/** A global transaction's attempt, a local application's session, or a prepared branch by its name. */
export interface Party {
  readonly kind: 'global' | 'local' | 'prepared'
  readonly id: string
}

export interface Wait {
  readonly waiter: Party
  readonly holders: readonly Party[]
  /** A wait for a lock ends when `all` its holders have gone; one for a connection, when `any` has. */
  readonly needs: 'all' | 'any'
}

/** Which guarantees a source can give, as its server is set up and for the user that Entente connects as. */
export interface Capabilities {
  /** The product and its version, for people. */
  readonly engine: string
  /** False if the server refuses this user's writes, as a standby or a read-only replica does. Absent means true. */
  readonly writable?: boolean
  readonly transactions: boolean
  readonly prepare: boolean
  readonly snapshots: boolean
  readonly serializable: boolean
  /** Whether a locking read keeps local applications from changing the rows. If not, writes must compare. */
  readonly rowLocks: boolean
  /** Whether `waits` shows the engine's own lock waits; not so without the privilege. */
  readonly visibleWaits: boolean
  /** Whether `endOlderSessions` stops a former coordinator that is still alive. */
  readonly fencing: boolean
  /** Settings that would strengthen the guarantees, and promises that cannot be kept here, as sentences for an operator. */
  readonly advice: readonly string[]
}
