/** The connections to a log in PostgreSQL, and what their failures mean. */

import type { Socket } from 'node:net'
import pg from 'pg'
import { configOf } from '../../../adapters/postgres/url.ts'
import { ignore } from '../../values/async.ts'
import { EntenteError, messageOf } from '../../values/errors.ts'
import { answerMsMax } from '../bounds.ts'
import { applicationName } from './postgres-format.ts'

/** Whatever the server's defaults are, a write is durable, and each statement sees those before it. */
const setUp = `
  set default_transaction_isolation = 'read committed';
  set statement_timeout = 0;
  select set_config('synchronous_commit', 'on', false) where current_setting('synchronous_commit') = 'off'`

/** The lease and the writes each have a connection, so that neither waits for anything else. */
const connectionsByLane = { lease: 1, write: 1, read: 4 }

export type Lane = keyof typeof connectionsByLane

export class LogServer {
  /** Names the log in messages. It holds no password. */
  readonly name: string
  /** This machine's address on its way to the log, once a connection has been made. */
  localAddress = '127.0.0.1'
  readonly #config: pg.ClientConfig
  readonly #pools = new Map<Lane, pg.Pool>()
  readonly #ready = new WeakSet<pg.PoolClient>()
  #closed = false

  constructor(url: string, folder: string) {
    try {
      this.#config = configOf({ name: '', url, folder, readOnly: false })
    } catch (error) {
      throw new EntenteError('BAD_CONFIG', `transactions.log: ${messageOf(error).replace(/^source\W*/, '')}`)
    }
    const { host, port, database } = new pg.Client(this.#config)
    this.name = `postgres://${host}:${port}/${database}`
  }

  /** `LOG_UNAVAILABLE` if the statement had no effect; `OUTCOME_UNKNOWN` for a write whose answer was lost. */
  async query<Row>(lane: Lane, text: string, values?: readonly unknown[], waitMs = answerMsMax): Promise<Row[]> {
    const client = await this.#connect(lane).catch((error: unknown) => Promise.reject(this.#failure(error, false)))
    try {
      const { rows } = await client.query({
        text,
        values: values && [...values],
        query_timeout: waitMs,
      } as pg.QueryConfig)
      client.release()
      return rows
    } catch (error) {
      const refused = error instanceof pg.DatabaseError && !/^(08|57P|XX)/.test(error.code ?? 'XX')
      client.release(!refused)
      throw this.#failure(error, lane === 'write' && !refused)
    }
  }

  async close(): Promise<void> {
    if (this.#closed) return
    this.#closed = true
    await Promise.all([...this.#pools.values()].map((pool) => pool.end()))
  }

  async #connect(lane: Lane): Promise<pg.PoolClient> {
    if (this.#closed) throw new Error('it has been closed')
    const client = await this.#poolOf(lane).connect()
    if (this.#ready.has(client)) return client
    client.on('error', ignore)
    await client.query({ text: setUp, query_timeout: answerMsMax } as pg.QueryConfig).catch((error: unknown) => {
      client.release(true)
      throw error
    })
    const { stream } = (client as unknown as pg.Client).connection
    this.localAddress = (stream as Socket).localAddress ?? this.localAddress
    this.#ready.add(client)
    return client
  }

  #poolOf(lane: Lane): pg.Pool {
    const pool =
      this.#pools.get(lane) ??
      new pg.Pool({
        ...this.#config,
        application_name: applicationName,
        max: connectionsByLane[lane],
        connectionTimeoutMillis: answerMsMax,
        idleTimeoutMillis: lane === 'read' ? 10_000 : 0,
        allowExitOnIdle: true,
      }).on('error', ignore)
    this.#pools.set(lane, pool)
    return pool
  }

  #failure(cause: unknown, unsure: boolean): EntenteError {
    const why = messageOf(cause) || (cause as NodeJS.ErrnoException).code
    return new EntenteError(
      unsure ? 'OUTCOME_UNKNOWN' : 'LOG_UNAVAILABLE',
      `the decision log ${this.name} cannot be used: ${why}`,
      { cause, discreet: 'the decision log cannot be used' },
    )
  }
}

export const sqlStateOf = (error: unknown): string | undefined =>
  error instanceof Error && error.cause instanceof pg.DatabaseError ? error.cause.code : undefined
