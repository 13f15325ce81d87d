/** How an engine prepares, lists and finishes branches. */
import type { Send, SqlRequest } from './connection.ts'

export type BranchOutcome = 'commit' | 'rollback'

/** Why this connection cannot see or finish prepared branches. `SqlRecovery` adds the source's name. */
export class BranchAccessDenied extends Error {}

export interface TwoPhase {
  readonly namesLate: boolean
  prepare(name: string): SqlRequest[]
  /** Ends a prepared branch on the connection that prepared it. */
  end(name: string, outcome: BranchOutcome): SqlRequest
  /** Ends one from any connection. Answers `false` if another session has it. */
  finish(send: Send, name: string, outcome: BranchOutcome): Promise<boolean>
  list(send: Send): Promise<string[]>
  /** See `Recovery.serverId`. */
  serverId(send: Send): Promise<string | null>
  /** See `Recovery.refusedToPrepare`. */
  isRefusal(error: unknown): boolean
}
