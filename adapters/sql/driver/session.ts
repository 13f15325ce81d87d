/** A connection for as long as one read, snapshot or branch has it. */

import { ignore, onAbort } from '../../../src/runtime/async.ts'
import type { PoolRequest } from '../../../src/source/pool.ts'
import type { Params } from '../../../src/values/operand.ts'
import type { Row } from '../../../src/values/types.ts'
import { graceMs } from '../bounds.ts'
import type { SqlStatement } from '../compiler/contract.ts'
import type { RawRowSink, SqlConnection, SqlRequest, SqlResult } from './connection.ts'
import type { SqlDriver } from './driver.ts'
import type { DatabaseServer } from './server.ts'
import { Spool } from './spool.ts'

export class SqlSession {
  readonly #server: DatabaseServer
  /** The call that the connection is busy with. Its caller may have left. */
  #call: Promise<unknown> | undefined
  #turn: Promise<unknown> = Promise.resolve()
  #steps = 0
  #terminated: Promise<void> | undefined
  #released = false

  constructor(
    server: DatabaseServer,
    readonly connection: SqlConnection,
  ) {
    this.#server = server
  }

  static async open(server: DatabaseServer, claim: PoolRequest): Promise<SqlSession> {
    return new SqlSession(server, await server.work.acquire(claim))
  }

  /** Whether a step waits for its turn. */
  get contended(): boolean {
    return this.#steps > 1
  }

  /** Runs a step when the earlier ones have ended. */
  inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = this.#steps++ === 0 ? step() : this.#turn.then(step)
    const done = (): number => this.#steps--
    this.#turn = result.then(done, done)
    return result
  }

  /** When the signal aborts, this rejects at once and the statement is cancelled. */
  send(requests: readonly SqlRequest[], signal?: AbortSignal, sink?: RawRowSink): Promise<SqlResult[]> {
    if (signal?.aborted) return Promise.reject(signal.reason)
    if (this.#released) return Promise.reject(this.#server.error('SOURCE_ERROR', 'the transaction has ended'))
    const { connection } = this
    const { calls } = this.#server
    return new Promise((resolve, reject) => {
      const unlisten = onAbort(signal, () => {
        reject(signal?.reason)
        this.cancel()
      })
      const start = (): Promise<SqlResult[]> => {
        signal?.throwIfAborted()
        calls.set(connection, performance.now())
        return connection.send(requests, sink)
      }
      const settle =
        <T>(answer: (value: T) => void) =>
        (value: T): void => {
          if (this.#call === call) this.#call = undefined
          calls.delete(connection)
          unlisten()
          answer(value)
        }
      const call: Promise<void> = (this.#call?.then(start) ?? start()).then(settle(resolve), settle(reject))
      this.#call = call
    })
  }

  /**
   * Ends the call in progress, if there is one. A request to cancel a statement could come too early or hit the next
   * one, so one that does not end at once at a server is ended together with its session.
   */
  cancel(): void {
    if (!this.#call) return
    if (this.connection.interrupt) return void this.connection.interrupt()
    const timer = setTimeout(() => void this.terminate(), graceMs)
    void this.#call.then(() => clearTimeout(timer))
  }

  /** Drops the connection, and resolves when the server has ended the session or cannot be asked to. */
  terminate(): Promise<void> {
    void this.connection.destroy()
    this.#terminated ??= this.#server.terminate(this.connection).catch(ignore)
    return this.#terminated
  }

  release(): void {
    if (this.#released) return
    this.#released = true
    if (!this.#call) return void this.#server.work.release(this.connection)
    this.cancel()
    void this.#call.then(() => this.#server.work.release(this.connection))
  }
}

/** The requests for a statement that is expected to yield many rows. */
export function largeRead({ beforeManyGroups }: SqlDriver, statement: SqlStatement, params: Params): SqlRequest[] {
  const request = statement.bind(params)
  return beforeManyGroups && statement.select.groupBy ? [beforeManyGroups, request] : [request]
}

/** The decoded batches that `produce` puts into a sink. `contended` tells when its connection is needed. */
export async function* streamed(
  statement: SqlStatement,
  contended: () => boolean,
  produce: (sink: RawRowSink) => Promise<unknown>,
): AsyncIterable<Row[]> {
  const spool = new Spool(contended)
  produce(spool).then(
    () => spool.end(),
    (error: unknown) => spool.fail(error),
  )
  try {
    for (let rows = await spool.next(); rows; rows = await spool.next()) yield statement.decode(rows)
  } finally {
    spool.close()
  }
}
