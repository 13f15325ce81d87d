/** The half of a SQL adapter that differs between engines in sessions and transactions. `SqlSource` does the rest. */

import type { BranchOptions, Capabilities, Identity } from '../../../src/source/index.ts'
import type { SqlCompiler, SqlTable } from '../compiler/contract.ts'
import type { ImageFormat } from '../undo/stored-rows.ts'
import type { Send, SqlConnection, SqlRequest } from './connection.ts'

/** The statements that begin and end one branch's transaction. */
export interface TransactionScript {
  /** Is sent together with the first statement. `wait` is false if that statement may not wait for a lock. */
  begin(wait: boolean): SqlRequest[]
  readonly commit: readonly SqlRequest[]
  readonly rollback: readonly SqlRequest[]
}

/** Ends sessions from another connection. Each call returns whether they were all gone already. */
export interface SessionControl<C> {
  end(send: Send, connection: C): Promise<boolean>
  endOlder(send: Send, identity: Identity): Promise<boolean>
}

/** A wait at the engine's locks, by the ids of sessions and the names of prepared branches. */
export interface LockWait {
  readonly waiter: string
  readonly sessions: readonly string[]
  readonly prepared: readonly string[]
}

/** What differs in Entente's own tables. */
export interface Bookkeeping {
  /** The name of the knex dialect that writes their DDL. */
  readonly knexClient: string
  readonly keyType: string
  readonly noteType: string
  /** Follows the columns in `create table`. */
  readonly tableOptions: string
  /** Makes branches queue for the ticket where updating it would make all but one fail. */
  readonly ticketLock?: SqlRequest
}

export interface SqlDriver<C extends SqlConnection = SqlConnection> {
  readonly compiler: SqlCompiler
  readonly images: ImageFormat
  readonly bookkeeping: Bookkeeping
  readonly poolSize: number
  /** One transaction writes at a time, and it locks the whole database. */
  readonly singleWriter: boolean
  /** A failed statement aborts its transaction, unless that is rolled back to a savepoint. */
  readonly errorAbortsTransaction: boolean
  readonly twoPhase?: TwoPhase
  /** A setting that is sent before an aggregate with many groups, and lasts until its transaction ends. */
  readonly beforeManyGroups?: SqlRequest
  /** Absent if the engine runs in this process. */
  readonly sessions?: SessionControl<C>

  connect(identity: Identity | undefined): Promise<C>
  /** Whether `connect` failed because the server, the database or the user may have no more connections. */
  isConnectionLimit?(error: unknown): boolean
  capabilities(send: Send): Promise<Capabilities>
  /** Whether writing the table may have effects that the catalog hides from this user. */
  hidesEffects?(send: Send, table: SqlTable): Promise<boolean>
  script(connection: C, options: BranchOptions): TransactionScript
  /** Begins a transaction that only reads, and fixes what it sees. `rollback` ends it. */
  snapshot(connection: C): SqlRequest[]
  lockWaits(send: Send, connections: readonly C[]): Promise<LockWait[]>
}

export type BranchOutcome = 'commit' | 'rollback'

/** Why this connection cannot see or finish prepared branches. `SqlRecovery` adds the source's name. */
export class BranchAccessDenied extends Error {}

/** How an engine prepares, lists and finishes branches. */
export interface TwoPhase {
  readonly namesLate: boolean
  prepare(name: string): SqlRequest[]
  /** Ends a prepared branch on the connection that prepared it. */
  end(name: string, outcome: BranchOutcome): SqlRequest
  /** Ends one from any connection. Returns `false` if another session has it. */
  finish(send: Send, name: string, outcome: BranchOutcome): Promise<boolean>
  list(send: Send): Promise<string[]>
  /** See `Recovery.serverId`. */
  serverId(send: Send): Promise<string | null>
  /** See `Recovery.refusedToPrepare`. */
  isRefusal(error: unknown): boolean
}
