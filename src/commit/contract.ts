import type { TransactionHandle } from '../concurrency/index.ts'
import type { Image, Reader, TableKey, TableName, Write, Written } from '../source/index.ts'

/** Owns the decision log, commits transactions atomically, and finishes what a failure left. */
export interface Coordinator extends TransactionInspector {
  /** An id for an attempt, never used before with this log. */
  nextId(): string
  /** `keyed`: the request has an idempotency key, so `commit` will be given a receipt. */
  begin(handle: TransactionHandle, keyed: boolean, hints?: CommitHints): Branches
  /**
   * Runs a request at most once for its key. A repeat, concurrent or not, gets the answer of the receipt
   * that `run` committed; the same key with another fingerprint is `BAD_INPUT`.
   */
  once(request: KeyedRequest, run: () => Promise<string>): Promise<string>
  /** Resolves when a source that may hold unfinished work has been recovered; `undefined` if it already is. */
  recovered(source: string): Promise<void> | undefined
  /** Tries every source and every unfinished transaction now, and returns what remains. */
  recover(): Promise<UnfinishedListing>
  /**
   * Carries out an operator's choice. `BAD_INPUT` if the transaction does not offer it. `restore` is `UNDO_CONFLICT`
   * unless the rows still have the `version` that `show` gave or, without one, the values that the undo found.
   */
  resolve(id: string, choice: Resolution, version?: string | null): Promise<void>
  /** Publishes this process's address to other processes, for as long as it owns the log. */
  announce(note: OwnerNote): Promise<void>
  /** Tries a write of the log, at most once a second. */
  health(): Promise<CoordinatorHealth>
  readonly counters: Readonly<CommitCounters>
  /** Waits for the commits in flight, and gives up the log. */
  close(): Promise<void>
}

/** The coordinator, as its own process sees it. */
export interface LocalCoordinator extends Coordinator {
  /** Resolves once the observer has been told of the restores that were noticed before. */
  observeReplicas(observer: ReplicaObserver): Promise<void>
  /** Checks now whether the source was restored or replaced. Rejects if it does not reply. */
  checkIdentity(source: string): Promise<void>
}

export interface CoordinatorHealth {
  /** Why the decision log cannot be written, as when it is full or deleted; null if it can. */
  readonly log: string | null
  /** The sources that were found restored or replaced within the last day, and when, in ISO 8601. */
  readonly restored: readonly { readonly source: string; readonly at: string }[]
}

export interface SourceTable {
  readonly source: string
  readonly table: TableName
}

/**
 * Told of events that make replicas differ without a missed write. Each call acts at once, and resolves when durable.
 */
export interface ReplicaObserver {
  /** The sources that hold replicas. Their positions are watched more closely. */
  readonly sources: ReadonlySet<string>
  restored(source: string): Promise<void>
  /** An operator has kept or restored rows that an undo left in these tables. */
  resolved(tables: readonly SourceTable[], choice: 'keep' | 'restore'): Promise<void>
  /** An operator has ended a transaction whose outcome these tables may not show. */
  unconfirmed(tables: readonly TableKey[]): Promise<void>
}

export interface CommitHints {
  /** The attempt's own time limit, if it is not the federation's. The sources' idle timeouts follow it. */
  readonly timeoutMs?: number | undefined
  /** The only sources that it can write. Undo images may then be skipped; a wrong list risks only `NOT_UNDOABLE`. */
  readonly writes?: readonly string[] | undefined
  /** The request's idempotency key, so that it stays taken if the attempt fails early and cannot be undone. */
  readonly key?: string | undefined
}

export interface KeyedRequest {
  readonly key: string
  /** A digest of the request. */
  readonly fingerprint: string
}

export interface Receipt extends KeyedRequest {
  readonly answer: string
}

/** Lets a commit stop waiting for a source at which the attempt wrote only replicas that have substitutes. */
export interface ReplicaFallback {
  /** Marks those replicas as behind and returns true, or returns false if the source's outcome does matter. */
  deferToRepair(source: string): Promise<boolean>
}

/** One attempt's branches at the sources, each begun on first use. */
export interface Branches {
  reader(source: string): Promise<Reader>
  write(source: string, write: Write): Promise<Written>
  runDeferredTriggers(source: string): Promise<void>
  /**
   * Commits by the cheapest safe protocol. It resolves once the outcome is certain and every source has applied it, or
   * has its tables blocked until it does. If it rejects, it has rolled back, or the error says what is left.
   */
  commit(receipt?: Receipt, fallback?: ReplicaFallback): Promise<void>
  /** Rolls back and undoes. Rejects only with `UNDO_CONFLICT` or `OUTCOME_UNKNOWN`. */
  rollback(): Promise<void>
}

export type CommitProtocol = 'one-phase' | 'two-phase' | 'last-resource' | 'compensation'

/** Totals since the log was opened. The last two are current values. */
export interface CommitCounters {
  /** Transactions that wrote and committed. */
  readonly commits: Record<CommitProtocol, number>
  /** Attempts that wrote and did not commit. */
  rollbacks: number
  /** Of those, the ones that had visible writes to take back. */
  undos: number
  /** Transactions that recovery finished. */
  recovered: number
  /** Requests that got the stored answer to their idempotency key. */
  replays: number
  /** Forced writes of the log. Each serves a group of transactions. */
  readonly logSyncs: number
  /** Transactions that wait for a source or an operator. */
  readonly unfinished: number
  /** Of those, the ones whose undo met a later write. */
  readonly parked: number
}

export interface OwnerNote {
  readonly address: string
  readonly secret: string
}

/** The process that owns a log now. It has no note unless it serves. */
export interface LogOwner {
  readonly pid: number | undefined
  readonly note: OwnerNote | undefined
}

/** Looks at unfinished transactions, and changes nothing. */
export interface TransactionInspector {
  list(): Promise<UnfinishedListing>
  /** `BAD_INPUT` if there is no such unfinished transaction. */
  show(id: string): Promise<UnfinishedDetails>
}

export interface UnfinishedListing {
  readonly transactions: readonly UnfinishedSummary[]
  /** The sources that could not be asked for their prepared branches. */
  readonly unreachable: readonly string[]
  /** For each source that answers but hides them, as a standby does: why. Absent if there is none. */
  readonly hidden?: readonly string[] | undefined
}

/**
 * `committing`, `rolling-back`: decided, and some source does not have it yet. `in-doubt`: the decision is not known
 * yet. `parked`: its undo left rows alone. `orphaned`: this log cannot know the decision, since another log made it,
 * or a part of this one was lost.
 */
export type UnfinishedState = 'committing' | 'rolling-back' | 'in-doubt' | 'parked' | 'orphaned'

/** `keep` leaves the rows as they are now; `restore` gives them the values from before the transaction. */
export type Resolution = 'commit' | 'rollback' | 'keep' | 'restore'

export interface UnfinishedSummary {
  readonly id: string
  readonly state: UnfinishedState
  /** When it was logged, in ISO 8601; null if it never was. */
  readonly since: string | null
  readonly sources: readonly string[]
  /** Why it is unfinished, as a sentence. */
  readonly reason: string
  /** What `resolve` accepts for it. */
  readonly choices: readonly Resolution[]
}

export interface UnfinishedDetails extends UnfinishedSummary {
  /** The source whose commit is the decision, and what its marker row says now. */
  readonly decider: {
    readonly source: string
    readonly marker: 'committed' | 'aborted' | 'none' | 'unreachable'
  } | null
  readonly branches: readonly { readonly source: string; readonly name: string }[]
  readonly conflicts: readonly RowVersions[]
  /** A digest of the rows in `found`, to pass to `resolve`. Null if there are none, or they cannot be read. */
  readonly version: string | null
}

/** A row that undo left alone. An image is null where there is no row. */
export interface RowVersions {
  readonly source: string
  readonly table: TableName
  readonly before: Image | null
  /** The row as the transaction wrote it. */
  readonly written: Image | null
  /** What is in its place now or, if the source cannot be read, what the undo found there. */
  readonly found: Image | null
}
