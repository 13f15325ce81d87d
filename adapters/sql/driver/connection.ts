/**
 * The interface of one connection to a SQL engine, and helpers for its requests, results and errors.
 *
 * Rows are arrays of cells with nothing rounded. PostgreSQL gives the server's text, with times in UTC and ISO style
 * and bytes in hex. MySQL gives numbers, but text for BIGINT, DECIMAL, JSON and times (in UTC), and a Buffer for bytes
 * and BIT. SQLite gives a bigint for INTEGER, a number for REAL, a string or a Uint8Array.
 */
import { EntenteError, type ErrorCode, hasCode, messageOf, must } from '../../../src/runtime/index.ts'
import { timerMsMax } from '../../../src/source/index.ts'
import type { RawRow, RunSql, SqlCommand, SqlCompiler } from '../compiler/contract.ts'
import type { SqlNode } from '../compiler/sql-node.ts'

export interface SqlRequest extends SqlCommand {
  /** The text is the adapter's own and has no parameters, as for transaction control. It is never prepared. */
  readonly plain?: boolean
  /** Its lock timeout, for an engine such as SQLite where the connection does the waiting. */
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
  /** May return a promise for back pressure: the connection should stop reading until it resolves. */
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

/** Prints a statement that has no parameters and is not worth preparing, such as a savepoint. */
export const plainRequest = ({ printer }: SqlCompiler, statement: SqlNode): SqlRequest =>
  plain(printer.print(statement).sql)

export const lastOf = (results: readonly SqlResult[]): SqlResult => must(results.at(-1), 'a result')

export const rowsIn = (results: readonly SqlResult[]): RawRow[] => results.flatMap(({ rows }) => rows)

export const countIn = (results: readonly SqlResult[]): number => results.reduce((sum, { count }) => sum + count, 0)

/** For statements that are too rare to keep prepared. */
export const runner =
  (send: Send): RunSql =>
  async (sql, params = []) =>
    lastOf(await send([{ sql, params, once: true }])).rows

/** An error with a message of the adapter's own, which quotes no stored value. */
export const sourceError = (source: string, code: ErrorCode, message: string, cause?: unknown): EntenteError =>
  new EntenteError(code, `source ${source}: ${message}`, { cause })

/** An engine's messages may quote rows and name hidden columns, so callers other than the admin get these. */
const discreetByCode: Partial<Record<ErrorCode, string>> = {
  BAD_CONFIG: 'a table or a column is missing',
  BAD_INPUT: 'a value does not fit its column',
  CONFLICT: 'another transaction was in the way',
  CONSTRAINT_VIOLATION: 'the write breaks a constraint',
  LIMIT_EXCEEDED: 'the statement is past a limit of the database',
  READ_ONLY: 'the data cannot be written',
  SOURCE_UNAVAILABLE: 'the database cannot be reached',
}

/** An error with the engine's or the driver's own message. */
export function engineFailure(source: string, code: ErrorCode, cause: unknown, text = textOf(cause)): EntenteError {
  const discreet = `source ${source}: ${discreetByCode[code] ?? 'the database refused a statement'}`
  return new EntenteError(code, `source ${source}: ${text}`, { cause, discreet })
}

/** Connecting to a host with several addresses fails with an error that has no message of its own. */
const textOf = (error: unknown): string =>
  error instanceof AggregateError ? error.errors.map(messageOf).join('; ') : messageOf(error)

/** Adds the source's name to an error from the compiler, which does not know it. */
export function withSourceName(source: string, error: unknown): unknown {
  const prefix = `source ${source}: `
  if (!hasCode(error, 'BAD_CONFIG', 'BAD_INPUT', 'READ_ONLY') || error.message.startsWith(prefix)) return error
  return new EntenteError(error.code, prefix + error.message, { discreet: prefix + error.discreet })
}

/** The engine's own code for an error. */
export function engineCodeOf(error: unknown): unknown {
  const cause = error instanceof EntenteError ? error.cause : error
  return cause instanceof Error && 'code' in cause ? cause.code : undefined
}

/** For `catch`: returns `fallback` to these failures, and throws the others. */
export const tolerating =
  <T>(fallback: T, ...codes: readonly ErrorCode[]) =>
  (error: unknown): T => {
    if (hasCode(error, ...codes)) return fallback
    throw error
  }

const steps = 4

/**
 * Calls `expire` after `limitMs`, unless the returned function is called first. The time is counted in several ticks,
 * so a pause of this process uses up only one tick and is not mistaken for a silent server.
 */
export function deadline(limitMs: number, expire: () => void): () => void {
  let left = steps
  const timer = setInterval(
    () => {
      if (--left > 0) return
      clearInterval(timer)
      expire()
    },
    Math.min(limitMs / steps, timerMsMax),
  )
  return () => clearInterval(timer)
}

/** For a server that neither answers nor refuses. */
export function silent(source: string): EntenteError {
  const cause = Object.assign(new Error('timed out'), { code: 'ETIMEDOUT' })
  return sourceError(source, 'SOURCE_UNAVAILABLE', 'the server does not answer', cause)
}

const batchRowsMax = 2000
const batchBytesMax = 1024 * 1024

/** Gathers rows into batches that are small in number and in bytes. */
export class RowBatcher {
  #rows: RawRow[] = []
  #bytes = 0

  /** Returns a batch when one is full. */
  add(row: RawRow): RawRow[] | undefined {
    for (const cell of row) this.#bytes += typeof cell === 'string' || cell instanceof Uint8Array ? cell.length : 8
    return this.#rows.push(row) < batchRowsMax && this.#bytes < batchBytesMax ? undefined : this.rest()
  }

  rest(): RawRow[] {
    const rows = this.#rows
    this.#rows = []
    this.#bytes = 0
    return rows
  }
}
