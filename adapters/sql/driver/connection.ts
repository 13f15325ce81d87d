/**
 * One connection of a driver. Rows are arrays of cells with nothing rounded:
 *
 * | engine | cells |
 * |---|---|
 * | PostgreSQL | the server's text, with times in UTC and ISO style, and bytes in hex |
 * | MySQL | numbers, but text for BIGINT, DECIMAL, JSON and times (in UTC); a Buffer for bytes and BIT |
 * | SQLite | a bigint for INTEGER, a number for REAL, text, a Uint8Array |
 */
import { must } from '../../../src/runtime/errors.ts'
import type { RawRow, RunSql, SqlCommand } from '../compiler/contract.ts'

export interface SqlRequest extends SqlCommand {
  /** Text of our own that controls the session. It is never prepared. */
  readonly plain?: boolean
  /** How long it may wait for a lock, where the connection does the waiting and not a server. */
  readonly lockWaitMs?: number
}

export interface SqlResult {
  readonly rows: RawRow[]
  /** The rows that a write matched, changed or not. */
  readonly count: number
  /** MySQL's first generated key. */
  readonly insertId?: string | undefined
}

/** Takes rows as they arrive. */
export interface RawRowSink {
  /** While the promise that it may answer is pending, the connection should read no further. */
  take(rows: RawRow[]): Promise<void> | undefined
  /** No more rows are wanted. */
  readonly closed: boolean
}

export interface SqlConnection {
  /** The session, as the engine's lock waits name it. */
  readonly id: string
  readonly alive: boolean
  /** False where no statement stays prepared, as behind a pooler. */
  readonly keepsStatements?: boolean
  /**
   * Runs the requests in order, in as few round trips as the engine allows, up to the first that fails. The rows
   * of the last go to `sink`, if one is given. Calls must not overlap. Every failure is an `EntenteError`.
   */
  send(requests: readonly SqlRequest[], sink?: RawRowSink): Promise<SqlResult[]>
  /** Stops the call in progress, where the engine runs in this process. */
  interrupt?(): void
  /** Drops the connection; a call in progress fails. Resolves when this process holds nothing for it any more. */
  destroy(): Promise<void>
}

export type Send = (requests: readonly SqlRequest[]) => Promise<SqlResult[]>

export const plain = (sql: string): SqlRequest => ({ sql, params: [], plain: true })

export const lastOf = (results: readonly SqlResult[]): SqlResult => must(results.at(-1), 'a result')

/** For statements that are too rare to keep prepared. */
export const runner =
  (send: Send): RunSql =>
  async (sql, params = []) =>
    lastOf(await send([{ sql, params, once: true }])).rows
