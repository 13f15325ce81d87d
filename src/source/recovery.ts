/** The part of the source contract that finishes work which a failure left. */
import { EntenteError } from '../runtime/index.ts'

export interface Marker {
  readonly key: string
  readonly outcome: 'committed' | 'aborted'
  readonly note: string | null
}

/** Whose sessions these are: a decision log's id (12 letters and digits), and the epoch of one owner of that log. */
export interface Identity {
  readonly log: string
  readonly epoch: number
}

/** The source may hold prepared branches that this connection can neither see nor finish, as on a standby. */
export class BranchesHidden extends EntenteError {
  constructor(source: string, reason: string) {
    super('SOURCE_ERROR', `source ${source}: ${reason}`)
  }
}

/** What a coordinator needs to finish work that it, or one before it, left. Every call is safe to repeat. */
export interface Recovery {
  /** Whether a branch gets its name only when it is prepared, so that `prepare` can add a suffix to it. */
  readonly namesLate: boolean
  /** Makes every later branch carry this identity where the server can see it. */
  identify(identity: Identity): void
  /** Ends the sessions of this log's earlier epochs, and resolves when they are gone. */
  endOlderSessions(): Promise<void>
  /**
   * Called with `BranchOptions.owner` after the answer to a commit was lost. Resolves once that commit can no longer
   * take effect, and rejects while that is not certain. Without it, a lost commit is taken to be over at once.
   */
  endSession?(owner: string): Promise<void>
  /** Names the place where prepared branches are kept: the same after a restart, and different at any other. */
  serverId?(): Promise<string | null>

  /** The names of the source's prepared branches, whoever made them. `BranchesHidden` if some might be missing. */
  prepared(): Promise<string[]>
  /** Resolves only once the branch is known to be gone. `CONFLICT` while another session still holds it. */
  finish(name: string, outcome: 'commit' | 'rollback'): Promise<void>
  /** Whether a branch's error says that its work cannot be prepared, though it could be committed. */
  refusedToPrepare?(error: unknown): boolean

  /** Creates the `entente_*` tables for markers and the ticket, if they are missing. */
  install(): Promise<void>
  /** Inserts the key as aborted, unless a branch commits it first, and returns the marker that is then stored. */
  settle(key: string): Promise<Marker>
  /** The markers whose keys start so; none if there is no table for them. */
  markers(prefix: string): Promise<Marker[]>
  forget(keys: readonly string[]): Promise<void>
}
