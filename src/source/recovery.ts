/** The part of the source contract that finishes work which a failure left. */

export interface Marker {
  readonly key: string
  readonly outcome: 'committed' | 'aborted'
  readonly note: string | null
}

/** Whose sessions these are: a decision log's id (12 letters and digits), and one reign over that log. */
export interface Identity {
  readonly log: string
  readonly epoch: number
}

/** What a coordinator needs to finish work that it, or one before it, left. Every call is safe to repeat. */
export interface Recovery {
  /** Whether `prepare` adds its suffix to the branch's name. */
  readonly namesLate: boolean
  /** Makes every later branch carry this identity where the server can see it. */
  identify(identity: Identity): void
  /** Ends the sessions of this log's earlier epochs, and resolves when they are gone. */
  endOlderSessions(): Promise<void>

  /** The names of the prepared branches that can be finished from here, whoever made them. */
  prepared(): Promise<string[]>
  /** Resolves only once the branch is gone. `CONFLICT` while another session still holds it. */
  finish(name: string, outcome: 'commit' | 'rollback'): Promise<void>

  /** Creates the `entente_*` tables for markers and the ticket, if they are missing. */
  install(): Promise<void>
  /** Inserts the key as aborted, unless a branch commits it first, and answers with the marker that stands. */
  settle(key: string): Promise<Marker>
  /** The markers whose keys start so; none if there is no table for them. */
  markers(prefix: string): Promise<Marker[]>
  forget(keys: readonly string[]): Promise<void>
}
