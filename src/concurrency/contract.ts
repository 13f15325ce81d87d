import type { Entity, Field } from '../catalog/index.ts'
import type { EntenteError } from '../runtime/index.ts'
import type { Branch, BranchOptions, Lock, Reader, TableKey } from '../source/index.ts'
import type { NamedRow, RowFilter } from '../values/index.ts'

/**
 * The phase of one attempt at a global transaction:
 *
 *   active ──> validating ──> committing ──> ended
 *      └───────────┴────────> aborting ────> ended
 *
 * The body runs while it is `active`. `validating` covers the deferred rules and the scheduler's validation. In the
 * later states it can no longer be aborted from outside. A commit that fails is rolled back within `committing`.
 */
export type TransactionState = 'active' | 'validating' | 'committing' | 'aborting' | 'ended'

/** One attempt at a global transaction, as the scheduler and the deadlock detector see it. */
export interface TransactionHandle {
  /** Unique to the attempt; the `owner` of its branches. */
  readonly id: string
  /** Smaller is older. No two transactions have one age, and each keeps its own when it runs again. */
  readonly age: number
  /** How often it has run before. */
  readonly restarts: number
  /** Aborts when the attempt must stop: by `abort`, a timeout or a disconnect. Every wait rejects with its reason. */
  readonly signal: AbortSignal
  readonly state: TransactionState
  /** Has no effect once the attempt has begun to commit or roll back. */
  abort(reason: EntenteError): void
}

/** A written row. An insert has no `before`, a delete no `after`. Each may lack fields; only a new row may lack its key. */
export interface RowChange {
  readonly before: NamedRow | null
  readonly after: NamedRow | null
}

export interface LockClaim {
  readonly entity: Entity
  readonly where: RowFilter<Field>
  readonly mode: Lock['mode']
}

export interface Scheduler {
  begin(handle: TransactionHandle): TransactionLocks
}

/** One attempt's locks. A call resolves when its access is granted, or rejects with `CONFLICT`. */
export interface TransactionLocks {
  /** Must come first, and grants all of the claims or none. An `update` claim also covers writing those rows. */
  declare(claims: readonly LockClaim[]): Promise<void>
  /** Before the rows that satisfy a filter of literals are read. */
  read(entity: Entity, where: RowFilter<Field>, lock: Lock): Promise<void>
  /** Before the rows are written; and again straight after, for new rows that a source has completed. */
  write(entity: Entity, changes: readonly RowChange[]): Promise<void>
  /** Before commit. Once it resolves, the attempt's place in the serial order is fixed. */
  validate(): Promise<void>
  /** Releases the locks, once every source has committed or been undone, or has its tables blocked. */
  end(committed: boolean): void
}

/** The time from a transaction's first visible write to its last commit or undo. */
export interface CommitWindow {
  /**
   * Before writes to these tables become visible. Waits while a query holds new windows back. `atomic` promises that
   * one commit at one source makes all of the transaction's writes visible, for good.
   */
  cover(tables: readonly TableKey[], atomic?: boolean): Promise<void>
  /** Marks the window as stuck: it will not close soon, and whoever needs one of its tables gets this error. */
  blockWith(error: EntenteError): void
  close(): void
}

export type ReadAttempt<T> = (reader: (source: string) => Reader | Promise<Reader>) => Promise<T>

export interface ConsistentReadOptions {
  /** How many runs of this query a commit has overlapped already. Each one selects a safer and dearer method. */
  readonly overlaps?: number | undefined
  readonly signal?: AbortSignal | undefined
  /** What a source needs before it is read or gives a snapshot, such as its recovery; `undefined` if nothing. */
  readonly ready?: ((source: string) => Promise<void> | undefined) | undefined
}

export interface CommitWindows {
  /** A window that covers nothing yet. One without a handle belongs to recovery, and never waits. */
  open(handle?: TransactionHandle): CommitWindow
  /** Throws if a stuck window covers one of the tables. */
  assertClear(tables: readonly TableKey[]): void
  /** Runs a query at most once, and gives its answer only if it saw one state of the tables. */
  read<T>(
    tables: readonly TableKey[],
    run: ReadAttempt<T>,
    options?: ConsistentReadOptions,
  ): Promise<T | 'commit-overlapped'>
}

/** Which windows affect a query. One that reads a single state of a single source can ignore the atomic ones. */
export type ReadScope = 'all' | 'gradual'

/** All that a query needs of the coordinator. It passes only plain data, so the coordinator may be another process. */
export interface ReadGate {
  /** A logical time to pass to `overlapped`. An earlier one is safe, and only makes a snapshot more likely. */
  now(): number
  /** Whether a window is known to be open on one of the tables. A hint, which saves a run that would be discarded. */
  busy(tables: readonly TableKey[], concern: ReadScope): boolean
  /** Whether a window on one of the tables is open, or has been since that moment. */
  overlapped(tables: readonly TableKey[], since: number, concern: ReadScope): boolean | Promise<boolean>
  /** Holds new windows on the tables back, and resolves once the open ones have closed. Rejects if one is stuck. */
  hold(tables: readonly TableKey[], signal?: AbortSignal): Promise<CommitHold>
}

/** A hold only ensures progress. The query checks with `overlapped` afterwards, so a hold may safely expire. */
export interface CommitHold {
  /** The moment when it was granted. */
  readonly since: number
  /** Releases all but these tables. */
  keep(tables: readonly TableKey[]): void
}

export interface Concurrency {
  readonly scheduler: Scheduler
  readonly windows: CommitWindows
  /** The same windows, for answering the queries of other processes. */
  readonly gate: ReadGate
  /** The longest that a branch may wait for a lock at this source, under the deadlock policy. */
  lockWaitMs(source: string): number
  /** Begins a branch whose calls the deadlock detector knows of. It asks a source only while one is pending there. */
  beginBranch(source: string, options: BranchOptions): Promise<Branch>
  readonly counters: Readonly<ConcurrencyCounters>
  /** The live transactions and who waits for whom, for operators. */
  inspect(): Promise<LockActivity>
  close(): void
}

export interface LockActivity {
  readonly transactions: readonly { readonly id: string; readonly ms: number; readonly restarts: number }[]
  readonly waits: readonly { readonly waiter: string; readonly holder: string; readonly at: string }[]
}

/** Totals since the federation was opened. */
export interface ConcurrencyCounters {
  /** Reads, writes and validations that had to wait for their turn. */
  lockWaits: number
  /** Times that a whole entity was taken in place of many keys or predicates. */
  escalations: number
  /** Attempts that the detector aborted. */
  deadlocks: number
  /** Attempts that a scheduler or a deadlock policy aborted. */
  refusals: number
  /** Times that a source was asked who waits there. */
  sourceSamples: number
  /** Queries that a commit overlapped, and that so ran on snapshots. */
  snapshotReads: number
  /** Commits that a query held back. */
  windowsHeld: number
}
