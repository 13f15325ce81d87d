/** The connections to a log in PostgreSQL, and what their failures mean. */

import type { Socket } from 'node:net'
import pg from 'pg'
import { Connector, disconnect, isConnectionLimit, type OpenedClient } from '../../../../adapters/postgres/connector.ts'
import { isFatal } from '../../../../adapters/postgres/errors.ts'
import { type ConnectionTarget, targetOf } from '../../../../adapters/postgres/url.ts'
import { EntenteError, messageOf, must } from '../../../runtime/index.ts'
import { Pool } from '../../../source/index.ts'
import { answerMsMax } from '../../bounds.ts'
import { applicationName } from './format.ts'

/** The lease and the writes each have a connection, so that neither waits for anything else. */
const connectionsByLane = { lease: 1, write: 1, read: 4 }
const readerIdleMsMax = 10_000

export type Lane = keyof typeof connectionsByLane

type Connection = OpenedClient & { alive: boolean }

export class LogServer {
  /** Names the log in messages. It holds no password. */
  readonly name: string
  /** The local address of the connection to the log, once one has been made. */
  localAddress = '127.0.0.1'
  readonly #connector: Connector
  readonly #pools: Readonly<Record<Lane, Pool<Connection>>>
  readonly #trimming: NodeJS.Timeout
  readonly #calls = new Set<Promise<unknown>>()
  /** The connection that holds a pooler's backend for `session`, and that backend's process id. */
  #pinned: { readonly connection: Connection; readonly pid: number } | undefined
  #closed = false

  constructor(url: string, folder: string) {
    const target = logTarget(url, folder)
    const { host, port, database } = new pg.Client({ ...target.hosts[0], ssl: target.encryptions[0] })
    this.name = `postgres://${host}:${port}/${database}`
    this.#connector = new Connector(target)
    this.#pools = { lease: this.#pool('lease'), write: this.#pool('write'), read: this.#pool('read') }
    this.#trimming = setInterval(() => this.#pools.read.trim(readerIdleMsMax), readerIdleMsMax).unref()
  }

  /** `LOG_UNAVAILABLE` if the statement had no effect; `OUTCOME_UNKNOWN` for a write whose answer was lost. */
  async query<Row>(lane: Lane, text: string, values?: readonly unknown[], waitMs = answerMsMax): Promise<Row[]> {
    if (this.#closed) throw this.#failure(new Error('it has been closed'), false)
    const call = this.#query(lane, { text, values: values && [...values] }, waitMs)
    this.#calls.add(call)
    return (await call.finally(() => this.#calls.delete(call))).rows
  }

  /**
   * An expression for the process id of a backend that lasts as long as this process stays connected. Through a
   * pooler, only an open transaction keeps a backend, so one is held until `releaseSession`. It has no lock and no
   * snapshot, and so holds up neither other sessions nor vacuuming.
   */
  async session(): Promise<string> {
    if (!this.#connector.pooled) return 'pg_backend_pid()'
    if (this.#pinned?.connection.alive) return String(this.#pinned.pid)
    let connection: Connection | undefined
    try {
      connection = await this.#connect()
      const { begin, settings } = must(connection.setup)
      const text = `${[begin, ...settings].join('; ')}; set local application_name = '${applicationName}';
        set local idle_in_transaction_session_timeout = 0; select pg_backend_pid() as pid`
      const results = await inTime(connection, answerMsMax, connection.client.query(text))
      if (this.#closed) throw new Error('it has been closed')
      this.#pinned = { connection, pid: must([results].flat().at(-1)).rows[0].pid }
      return String(this.#pinned.pid)
    } catch (error) {
      if (connection) drop(connection)
      throw this.#failure(error, false)
    }
  }

  releaseSession(): void {
    if (this.#pinned) drop(this.#pinned.connection)
  }

  /** Lets the statements in progress end first. */
  async close(): Promise<void> {
    this.#closed = true
    clearInterval(this.#trimming)
    await Promise.allSettled(this.#calls)
    this.releaseSession()
    await Promise.all(Object.values(this.#pools).map((pool) => pool.close()))
  }

  async #query(lane: Lane, query: pg.QueryConfig, waitMs: number): Promise<pg.QueryResult> {
    const pool = this.#pools[lane]
    let connection: Connection | undefined
    try {
      connection = await pool.acquire({ waitMs: answerMsMax })
      return await inTime(connection, waitMs, run(connection, query))
    } catch (error) {
      const lost = connection !== undefined && !(await survived(connection, error))
      if (connection && lost) drop(connection)
      throw this.#failure(error, lane === 'write' && lost)
    } finally {
      if (connection) pool.release(connection)
    }
  }

  #pool(lane: Lane): Pool<Connection> {
    return new Pool({
      size: connectionsByLane[lane],
      create: () => this.#connect(),
      usable: ({ alive }) => alive,
      destroy: async (connection) => drop(connection),
      refusal: (cause) => new Error(cause === 'closed' ? 'it has been closed' : 'no connection came free in time'),
      serverLimit: { isReached: isConnectionLimit, makeRoom: () => this.#pools.read.trim(0) },
    })
  }

  async #connect(): Promise<Connection> {
    const link = await this.#connector.connect({ applicationName, readOnly: false, settings: { statement_timeout: 0 } })
    const connection = { ...link, alive: true }
    const { client } = link
    client.on('error', () => drop(connection))
    Object.assign(client, { pipeline: link.setup !== undefined })
    this.localAddress = (client.connection.stream as Socket).localAddress ?? this.localAddress
    // An idle connection does not keep the process alive. During a statement, the timer of `inTime` does.
    ;(client.connection.stream as Socket).unref()
    return connection
  }

  #failure(cause: unknown, unsure: boolean): EntenteError {
    const why = cause instanceof AggregateError ? cause.errors.map(messageOf).join('; ') : messageOf(cause)
    return new EntenteError(
      unsure ? 'OUTCOME_UNKNOWN' : 'LOG_UNAVAILABLE',
      `the decision log ${this.name} cannot be used: ${why}`,
      { cause, discreet: 'the decision log cannot be used' },
    )
  }
}

function logTarget(url: string, folder: string): ConnectionTarget {
  try {
    return targetOf({ name: '', url, folder, readOnly: false })
  } catch (error) {
    throw new EntenteError('BAD_CONFIG', `transactions.log: ${messageOf(error).replace(/^source\W*/, '')}`)
  }
}

/** Behind a pooler the whole transaction goes out in one write, so that a frozen owner is not left inside it. */
async function run({ client, setup }: Connection, query: pg.QueryConfig): Promise<pg.QueryResult> {
  if (!setup) return client.query(query)
  const { stream } = client.connection
  stream.cork()
  const opening = [setup.begin, ...setup.settings].join('; ')
  const calls = [client.query(opening), client.query(query), client.query('commit')] as const
  stream.uncork()
  return (await Promise.all(calls))[1]
}

/** Whether the server refused the statement and kept the session, which shows that the statement had no effect. */
async function survived(connection: Connection, error: unknown): Promise<boolean> {
  if (isFatal(error)) return false
  const answer = inTime(connection, answerMsMax, connection.client.query(''))
  return answer.then(
    () => true,
    () => false,
  )
}

function inTime<T>({ client }: Connection, limitMs: number, call: Promise<T>): Promise<T> {
  const timer = setTimeout(() => client.connection.stream.destroy(new Error('the server does not answer')), limitMs)
  return call.finally(() => clearTimeout(timer))
}

function drop(connection: Connection): void {
  if (connection.alive) disconnect(connection.client, true)
  connection.alive = false
}

export const sqlStateOf = (error: unknown): string | undefined =>
  error instanceof Error && error.cause instanceof pg.DatabaseError ? error.cause.code : undefined
