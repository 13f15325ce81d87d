/** How an engine prepares, lists and finishes branches. */
import type { Request, Send } from './connection.ts'

export type Outcome = 'commit' | 'rollback'

/** Why this connection cannot see or finish prepared branches. `SqlRecovery` adds the source's name. */
export class NoAccess extends Error {}

export interface TwoPhase {
  readonly namesLate: boolean
  prepare(name: string): Request[]
  /** Ends a prepared branch on the connection that prepared it. */
  end(name: string, outcome: Outcome): Request
  /** Ends one from any connection. Answers `false` if another session has it. */
  finish(send: Send, name: string, outcome: Outcome): Promise<boolean>
  list(send: Send): Promise<string[]>
  /** See `Recovery.serverId`. */
  serverId(send: Send): Promise<string | null>
  /** See `Recovery.refusedToPrepare`. */
  isRefusal(error: unknown): boolean
}
