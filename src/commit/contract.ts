import type { Contender } from '../concurrency/contract.ts'
import type { Reader } from '../source/source.ts'
import type { Write, Written } from '../source/write.ts'

/** Owns the decision log, commits transactions atomically, and finishes what a failure left. */
export interface Coordinator {
  /** An id for an attempt, never used before with this log. */
  nextId(): string
  /** `keyed`: the request has an idempotency key, so `commit` will be given a receipt. */
  begin(contender: Contender, keyed: boolean): Work
  /**
   * Runs a request at most once for its key. A repeat, concurrent or not, gets the answer of the receipt
   * that `run` committed; the same key with another fingerprint is `BAD_INPUT`.
   */
  once(request: KeyedRequest, run: () => Promise<string>): Promise<string>
  /** Resolves when a source that may hold unfinished work has been recovered; `undefined` if it already is. */
  recovered(source: string): Promise<void> | undefined
  /** Waits for the commits in flight, and gives up the log. */
  close(): Promise<void>
}

export interface KeyedRequest {
  readonly key: string
  /** A digest of the request. */
  readonly fingerprint: string
}

export interface Receipt extends KeyedRequest {
  readonly answer: string
}

/** One attempt's branches at the sources, each begun on first use. */
export interface Work {
  reader(source: string): Promise<Reader>
  write(source: string, write: Write): Promise<Written>
  /**
   * Commits everywhere, by the cheapest protocol that is safe. It resolves once the outcome is certain and
   * every source has it, or the window is stuck on those that do not. If it rejects, it has rolled back.
   */
  commit(receipt?: Receipt): Promise<void>
  /** Rolls back and undoes. Rejects only with `UNDO_CONFLICT` or `OUTCOME_UNKNOWN`. */
  rollback(): Promise<void>
}
