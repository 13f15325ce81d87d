/**
 * Connection management for one SQL database. `DatabaseServer` owns the pools and notices a server that hangs.
 * `SqlSession` is one leased connection, which runs statements in order and can cancel them.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { type EntenteError, type ErrorCode, hasCode, ignore, onAbort } from '../../../src/runtime/index.ts'
import { type Identity, Pool, type PoolRequest, type SourceOptions } from '../../../src/source/index.ts'
import type { Params, Row } from '../../../src/values/index.ts'
import { completionMsMax, defaultWaitMs, graceMs, idleMsMax, serverAnswerMsMax, slowCallMs } from '../bounds.ts'
import type { SqlStatement } from '../compiler/contract.ts'
import type { RawRowSink, Send, SqlConnection, SqlRequest, SqlResult } from './connection.ts'
import { deadline, engineCodeOf, plain, silent, sourceError } from './connection.ts'
import type { SqlDriver } from './driver.ts'
import { Spool } from './spool.ts'
import { WriterQueue } from './writer-queue.ts'

const recoveryConnections = 2

export class DatabaseServer {
  /** For reads and branches. */
  readonly work: Pool<SqlConnection>
  readonly writer = new WriterQueue((cause) => this.#refusal(cause, 'another transaction is writing'))
  /** The sessions of branches that may be prepared and lost their connection, by the branch's name. */
  readonly orphans = new Map<string, SqlConnection>()
  /** The connections of `work` that have a call in progress, and since when. */
  readonly calls = new Map<SqlConnection, number>()
  /** For control statements and recovery, which must not queue behind the work that they may have to end. */
  readonly #auxiliary: Pool<SqlConnection>
  readonly #identities = new WeakMap<SqlConnection, Identity | undefined>()
  readonly #livenessTimer = setInterval(() => void this.#checkLiveness(), slowCallMs).unref()
  #identity: Identity | undefined
  #pinging = false

  constructor(
    readonly driver: SqlDriver,
    readonly options: SourceOptions,
  ) {
    this.work = this.#pool('work', options.pool ?? driver.poolSize)
    this.#auxiliary = this.#pool('auxiliary', recoveryConnections)
  }

  get identity(): Identity | undefined {
    return this.#identity
  }

  /** A session gets its identity when it connects, so existing connections are not reused after a change. */
  identify(identity: Identity): void {
    const same = identity.log === this.#identity?.log && identity.epoch === this.#identity.epoch
    if (!same && this.driver.sessions) this.#identity = identity
  }

  error(code: ErrorCode, message: string, cause?: unknown): EntenteError {
    return sourceError(this.options.name, code, message, cause)
  }

  /** For statements that wait for no lock. They never queue behind reads, branches or recovery. */
  readonly control: Send = (requests) => this.#sendAuxiliary(requests, undefined, serverAnswerMsMax)

  /** For recovery, whose statements may wait for locks. */
  readonly recover: Send = (requests) => this.#sendAuxiliary(requests, 'recovery', defaultWaitMs + completionMsMax)

  async ping(): Promise<void> {
    await this.control([plain('select 1')])
  }

  /** Ends the session behind a connection that was dropped, and resolves when the server has let go of its locks. */
  async terminate(connection: SqlConnection): Promise<void> {
    const { sessions } = this.driver
    if (sessions) await this.until(() => sessions.end(this.control, connection), 'a session has not ended')
    for (const [name, orphan] of this.orphans) if (orphan === connection) this.orphans.delete(name)
  }

  /** Polls `done` with backoff. Throws `CONFLICT` if it is still false after `waitMs`. */
  async until(done: () => Promise<boolean>, complaint: string, waitMs = defaultWaitMs): Promise<void> {
    const latestMs = performance.now() + waitMs
    for (let pauseMs = 1; !(await done()); pauseMs = Math.min(pauseMs * 2, 50)) {
      if (performance.now() > latestMs) throw this.error('CONFLICT', complaint)
      await sleep(pauseMs)
    }
  }

  async close(): Promise<void> {
    clearInterval(this.#livenessTimer)
    const closed = Promise.all([this.work.close(), this.#auxiliary.close(), this.writer.close()])
    await Promise.race([closed, sleep(serverAnswerMsMax, undefined, { ref: false })])
  }

  #pool(purpose: 'work' | 'auxiliary', size: number): Pool<SqlConnection> {
    const pool: Pool<SqlConnection> = new Pool({
      size,
      create: async (others) => {
        // Work could take the server's last connection and then wait for locks, leaving none to cancel it with.
        if (purpose === 'work' && others > 0 && this.driver.sessions) await this.#auxiliary.ensureOne()
        const identity = this.#identity
        const connection = await this.driver.connect(identity)
        this.#identities.set(connection, identity)
        return connection
      },
      usable: (connection) => connection.alive && this.#identities.get(connection) === this.#identity,
      destroy: (connection) => connection.destroy(),
      refusal: (cause) => this.#refusal(cause, `all ${pool.size} connections of its pool are in use`),
      serverLimit: {
        isReached: (error) => this.driver.isConnectionLimit?.(error) ?? false,
        makeRoom: () => (purpose === 'work' ? this.#makeRoomForWork() : this.#makeRoomForAuxiliary()),
      },
    })
    return pool
  }

  /**
   * When the server is at its connection limit, each pool gets one connection, then work a second, then recovery its
   * own. Work gets the rest.
   */
  #makeRoomForWork(): void {
    if (this.work.held < 2) this.#auxiliary.trim(0, this.work.held)
  }

  #makeRoomForAuxiliary(): void {
    const { held } = this.#auxiliary
    if (this.work.held > (held === 0 ? 0 : 2) && held < 2) this.work.shrink()
  }

  #refusal(cause: 'timeout' | 'closed', obstacle: string): EntenteError {
    return cause === 'closed'
      ? this.error('SOURCE_UNAVAILABLE', 'it has been closed')
      : this.error('CONFLICT', obstacle)
  }

  async #sendAuxiliary(
    requests: readonly SqlRequest[],
    owner: string | undefined,
    limitMs: number,
  ): Promise<SqlResult[]> {
    const connection = await this.#auxiliary.acquire({ owner })
    let silence: EntenteError | undefined
    const cancelDeadline = deadline(limitMs, () => {
      silence = silent(this.options.name)
      if (owner === undefined) this.#auxiliary.refuseWaiting(silence)
      this.#auxiliary.trim(0)
      void connection.destroy()
    })
    try {
      return await connection.send(requests)
    } catch (error) {
      throw silence ?? error
    } finally {
      cancelDeadline()
      this.#auxiliary.release(connection)
    }
  }

  /** A slow statement is left to run. But if the server does not answer a ping either, all slow calls are failed. */
  async #checkLiveness(): Promise<void> {
    this.work.trim(idleMsMax)
    this.#auxiliary.trim(idleMsMax, this.work.held > 1 ? 1 : 0)
    const [sinceMs = Infinity] = this.calls.values()
    if (this.#pinging || !this.driver.sessions || performance.now() - sinceMs < slowCallMs) return
    const suspects = [...this.calls]
    this.#pinging = true
    const error: unknown = await this.ping().then(ignore, (error: unknown) => error)
    this.#pinging = false
    if (!hasCode(error, 'SOURCE_UNAVAILABLE') || engineCodeOf(error) !== 'ETIMEDOUT') return
    this.work.refuseWaiting(error)
    this.work.trim(0)
    for (const [connection, sinceMs] of suspects) if (this.calls.get(connection) === sinceMs) void connection.destroy()
  }
}

/** A connection for the duration of one read, snapshot or branch. */
export class SqlSession {
  readonly #server: DatabaseServer
  /** The call that the connection is busy with. Its caller may have stopped waiting for it. */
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

  static async open(server: DatabaseServer, request: PoolRequest): Promise<SqlSession> {
    return new SqlSession(server, await server.work.acquire(request))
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
