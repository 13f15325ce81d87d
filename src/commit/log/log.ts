/** What a coordinator needs of a decision log, wherever that is kept. */

import { type Clock, messageOf, within } from '../../runtime/index.ts'
import type { Identity } from '../../source/index.ts'
import { answerMsMax, logProbeMs } from '../bounds.ts'
import type { LogOwner, OwnerNote, Receipt } from '../contract.ts'
import type { LogEntry } from './entries.ts'
import type { EntryRow } from './rows.ts'

/**
 * Each is safe to repeat. What must outlive a committed attempt, as its receipt does, travels in its plan and moves to
 * a table of its own in the same write that ends the attempt.
 */
export type LogChange =
  | { readonly kind: 'add'; readonly attempt: string; readonly position: number; readonly entry: LogEntry }
  | { readonly kind: 'end'; readonly attempt: string }
  | { readonly kind: 'keep'; readonly receipt: Receipt; readonly forMs: number }
  | { readonly kind: 'expire' }

export interface LoggedAttempt {
  readonly attempt: string
  /** The time of its first entry, in ISO 8601. */
  readonly since: string
  /** By rising position. */
  readonly entries: readonly { readonly position: number; readonly entry: LogEntry }[]
}

export const copyPrefix = 'copy:'

/** Within `copyPrefix`, because every release knows that those ids are not attempts. */
export const sourceRecordPrefix = `${copyPrefix}source:`

/** Without the backlogs of replicas and the records of sources. */
export const attemptsAmong = (logged: readonly LoggedAttempt[]): LoggedAttempt[] =>
  logged.filter(({ attempt }) => !attempt.startsWith(copyPrefix))

export interface LogView {
  /** Whether the log has this epoch on record, and so would hold the decisions that were made in it. */
  knows(origin: Identity): boolean
  unfinished(): Promise<LoggedAttempt[]>
  close(): Promise<void>
}

/** A log as any process may see it. */
export interface LogReader extends LogView {
  owner(): Promise<LogOwner | undefined>
}

/** A log as its one owner sees it. */
export interface DecisionLog extends LogView {
  /** Its epoch is greater than that of any owner before. */
  readonly identity: Identity
  /** Forced writes so far. */
  readonly syncs: number
  /**
   * Makes all of the changes durable or none, after those of earlier calls. `LOG_UNAVAILABLE` if it is none;
   * `OUTCOME_UNKNOWN` if only the next owner, or a later write that succeeds, can tell.
   */
  write(changes: readonly LogChange[]): Promise<void>
  /** Unless it has expired. */
  receipt(key: string): Promise<Receipt | undefined>
  /** Throws `LOG_UNAVAILABLE` unless this process is sure to own the log still. Asked before each commit and undo. */
  assertOwned(): void
  /** Throws `LOG_UNAVAILABLE` if its file or its lock is gone, as `write` does too. */
  assertIntact?(): void
  /** False once its lock file is gone, so that another coordinator could start beside this one. */
  holdsLock?(): boolean
  announce(note: OwnerNote): Promise<void>
}

/** A trial write. It needs disk space like any other, and leaves nothing behind. */
const trialWrite: readonly LogChange[] = [
  { kind: 'add', attempt: 'probe', position: 0, entry: { kind: 'resolved' } },
  { kind: 'end', attempt: 'probe' },
]

/**
 * Returns a function that reports why the log cannot be written, or null. Calls in quick succession share one trial.
 */
export function logProbe(log: DecisionLog, clock: Clock): () => Promise<string | null> {
  let last: Promise<string | null> = Promise.resolve(null)
  let freshUntilMs = Number.NEGATIVE_INFINITY

  async function probe(): Promise<void> {
    log.assertIntact?.()
    const late = (): Error => new Error(`the decision log gave no answer in ${answerMsMax} ms`)
    await within(clock, answerMsMax, log.write(trialWrite), late)
  }

  return () => {
    if (clock.now() < freshUntilMs) return last
    freshUntilMs = Number.POSITIVE_INFINITY
    last = probe()
      .then(() => null, messageOf)
      .finally(() => {
        freshUntilMs = clock.now() + logProbeMs
      })
    return last
  }
}

export interface ReceiptRow extends Receipt {
  /** In milliseconds since 1970. */
  readonly expires: number
}

/** A log that no coordinator owns, as the origin or the destination of a move. */
export interface LogArchive {
  /** For messages. It holds no password. */
  readonly name: string
  readonly id: string
  readonly movedTo: string | null
  /** The epochs on record, rising. */
  readonly epochs: readonly number[]
  /** From now on no coordinator opens it. */
  seal(movedTo: string): Promise<void>
  entries(): Promise<EntryRow[]>
  /** The next unexpired ones, by rising key. */
  receipts(afterKey: string, count: number): Promise<ReceiptRow[]>
  /** Removes its epochs, entries and receipts, and gives it another log's id. */
  clear(id: string): Promise<void>
  add(entries: readonly EntryRow[], receipts: readonly ReceiptRow[]): Promise<void>
  /** Records the epochs and breaks the seal, in one write. */
  open(epochs: readonly number[]): Promise<void>
  close(): Promise<void>
}
