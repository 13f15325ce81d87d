/**
 * One connection to PostgreSQL, direct or through a pooler. It speaks the extended protocol through a custom query of
 * `pg`, so that several statements share one round trip, and it manages its own prepared statements.
 */

import { randomBytes } from 'node:crypto'
import type { Duplex } from 'node:stream'
import { LRUCache } from 'lru-cache'
import pg from 'pg'
import type { Identity } from '../../src/source/index.ts'
import { defaultWaitMs, preparedMax } from '../sql/bounds.ts'
import type { RawRow } from '../sql/compiler/contract.ts'
import type { RawRowSink, SqlConnection, SqlRequest, SqlResult } from '../sql/driver/connection.ts'
import { engineCodeOf, engineFailure, plain, RowBatcher, sourceError } from '../sql/driver/connection.ts'
import { assignments, type Backend, type Connector, disconnect, type OpenedClient } from './connector.ts'
import { isFatal, isReadOnlyRefusal, translate } from './errors.ts'
import { applicationNameOf } from './sessions.ts'

/** The settings that the compiler and the images rely on, whatever the server's and the user's defaults are. */
const settings = {
  client_encoding: 'UTF8',
  TimeZone: 'UTC',
  DateStyle: 'ISO, YMD',
  IntervalStyle: 'postgres',
  bytea_output: 'hex',
  extra_float_digits: '3',
  standard_conforming_strings: 'on',
  lock_timeout: defaultWaitMs,
}

const parametersMax = 65_535
const noSuchStatement = '26000'

const [commit, rollback] = [plain('commit'), plain('rollback')]

/**
 * Only the user who prepared a transaction may finish it, and that statement cannot run inside a transaction, where
 * `set local` would hold. So a role that another client has left on the backend is removed.
 */
const beforeFinishing = ['begin', 'reset session authorization', 'reset role', 'commit'].map(plain)

export interface PostgresConnectionOptions {
  readonly source: string
  readonly connector: Connector
  readonly readOnly: boolean
  /** For a direct connection without an identity. */
  readonly applicationName: string
}

interface Setup {
  readonly begin: string
  readonly settings: readonly SqlRequest[]
}

export class PostgresConnection implements SqlConnection {
  /** The backend's process id. Behind a pooler, a token that is in `application_name` during each transaction. */
  readonly id: string
  /** Absent behind a pooler. */
  backend: Backend | undefined
  alive = true
  readonly #source: string
  readonly #connector: Connector
  readonly #client: pg.Client
  /** Absent behind a pooler, where the next transaction may run on a backend that does not have them. */
  readonly #statements: PreparedStatements | undefined
  readonly #setup: Setup | undefined
  #busy = false
  #inTransaction = false
  /** What the server said as it ended the session. It may follow a statement's own error. */
  #fatalError: Error | undefined
  /** Fails the call in progress, once it is known whether the session has outlived its error. */
  #settleError: (() => void) | undefined

  private constructor(
    { source, connector }: PostgresConnectionOptions,
    link: OpenedClient,
    identity: Identity | undefined,
  ) {
    const { client, backend, setup } = link
    this.id = backend?.pid ?? `#${randomBytes(8).toString('hex')}`
    this.backend = backend
    this.#source = source
    this.#connector = connector
    this.#client = client.on('error', (error) => {
      if (error instanceof pg.DatabaseError) this.#fatalError ??= error
      void this.destroy()
    })
    this.#statements = backend && new PreparedStatements(backend.statement)
    const naming = assignments('local', { application_name: applicationNameOf(identity, this.id) })
    this.#setup = setup && { begin: setup.begin, settings: [...setup.settings, ...naming].map(plain) }
    client.connection.prependListener('readyForQuery', ({ status }: { status: string }) => {
      this.#inTransaction = status !== 'I'
      this.#settleError?.()
    })
  }

  static async open(options: PostgresConnectionOptions, identity: Identity | undefined): Promise<PostgresConnection> {
    const { source, connector, readOnly } = options
    const applicationName = identity ? applicationNameOf(identity) : options.applicationName
    try {
      const link = await connector.connect({ applicationName, readOnly, settings })
      return new PostgresConnection(options, link, identity)
    } catch (error) {
      throw engineFailure(source, 'SOURCE_UNAVAILABLE', error)
    }
  }

  get keepsStatements(): boolean {
    return this.#statements !== undefined
  }

  send(requests: readonly SqlRequest[], sink?: RawRowSink): Promise<SqlResult[]> {
    const refusal = this.#refusal(requests)
    if (refusal) return Promise.reject(refusal)
    if (this.#setup && !this.#inTransaction) return this.#sendWithSetup(this.#setup, requests, sink)
    return this.#exchange(requests, sink && { sink, position: requests.length - 1 })
  }

  async destroy(): Promise<void> {
    if (!this.alive) return
    this.alive = false
    disconnect(this.#client, !this.#busy)
    this.#settleError?.()
  }

  /** Starts a transaction behind a pooler. Requests that do not begin one themselves get one of their own. */
  async #sendWithSetup(
    { begin, settings }: Setup,
    requests: readonly SqlRequest[],
    sink: RawRowSink | undefined,
  ): Promise<SqlResult[]> {
    const first = requests[0]?.sql ?? ''
    const send = async (
      before: readonly SqlRequest[],
      own: readonly SqlRequest[],
      ...after: SqlRequest[]
    ): Promise<SqlResult[]> => {
      const end = before.length + own.length
      const results = await this.#exchange([...before, ...own, ...after], sink && { sink, position: end - 1 })
      return results.slice(end - requests.length, end)
    }
    const [begins, modes] = /^begin(?: (.+))?$/.exec(first) ?? []
    if (begins) return send([plain(modes ? `${begin}, ${modes}` : begin), ...settings], requests.slice(1))
    try {
      if (/^(?:commit|rollback) prepared/.test(first)) return await send(beforeFinishing, requests)
      if (first === rollback.sql) return await send([], requests)
      return await send([plain(begin), ...settings], requests, commit)
    } catch (error) {
      if (this.alive && this.#inTransaction) await this.#exchange([rollback]).catch(() => this.destroy())
      throw error
    }
  }

  #exchange(requests: readonly SqlRequest[], streaming?: Streaming): Promise<SqlResult[]> {
    return new Promise((resolve, reject) => {
      this.#busy = true
      const answer = {
        resolve: (results: SqlResult[]): void => {
          this.#busy = false
          resolve(results)
        },
        // The severity of an error is in the server's language, so a fatal one is known by the connection ending.
        reject: (error: unknown): void => {
          this.#settleError = () => {
            this.#settleError = undefined
            this.#busy = false
            reject(this.#failure(error))
          }
          if (!this.alive) this.#settleError()
          else if (isFatal(error)) void this.destroy()
        },
      }
      this.#client.query(new PipelinedQuery(requests, answer, this.#statements, this.#inTransaction, streaming))
    })
  }

  #failure(error: unknown): Error {
    if (engineCodeOf(error) === noSuchStatement && this.backend) {
      // A pooler was mistaken for a server. The backend may now serve another client, so it must not be ended.
      this.#connector.pooled = true
      this.backend = undefined
      void this.destroy()
    }
    if (!this.alive || !(error instanceof pg.DatabaseError))
      return engineFailure(this.#source, 'SOURCE_UNAVAILABLE', this.#fatalError ?? error)
    // After a failover behind the pooler, the next connection finds out again whether the server takes writes.
    if (this.#setup && isReadOnlyRefusal(error)) void this.destroy()
    return translate(this.#source, error)
  }

  #refusal(requests: readonly SqlRequest[]): Error | undefined {
    if (!this.alive) return sourceError(this.#source, 'SOURCE_UNAVAILABLE', 'the connection was lost')
    return requests.some(({ params }) => params.length > parametersMax)
      ? sourceError(this.#source, 'LIMIT_EXCEEDED', `a statement has more than ${parametersMax} values`)
      : undefined
  }
}

/** The messages of the extended protocol, as pg's connection sends them. */
interface Wire {
  readonly stream: Duplex
  parse(message: { name: string; text: string }): void
  bind(message: { statement: string; values: readonly unknown[] }): void
  execute(): void
  close(message: { type: 'S'; name: string }): void
  sync(): void
}

/** The statements that one session keeps prepared. No other session has their names. */
class PreparedStatements {
  readonly #unwanted: string[] = []
  readonly #names = new LRUCache<string, string>({ max: preparedMax, dispose: (name) => this.#unwanted.push(name) })
  #count = 0

  /** `prefix` is also the name of an empty statement that was prepared when the session was set up. */
  constructor(private readonly prefix: string) {}

  /** Returns the statement's name, having sent its text if the server does not have it. */
  prepare(wire: Wire, { sql, once, plain }: SqlRequest): string {
    if (once || plain) return prepareUnnamed(wire, sql)
    const known = this.#names.get(sql)
    if (known !== undefined) return known
    const name = `${this.prefix}_${++this.#count}`
    this.#names.set(sql, name)
    wire.parse({ name, text: sql })
    return name
  }

  /**
   * Makes a transaction that starts with this request fail at once on any other backend, in case a pooler was taken
   * for a server. A request that is already prepared does that by itself.
   */
  requireOwnBackend(wire: Wire, first: SqlRequest | undefined): void {
    if (first && !first.once && !first.plain && this.#names.has(first.sql)) return
    wire.bind({ statement: this.prefix, values: [] })
  }

  /** After an error the server skips all that follows, so statements are closed before anything can fail. */
  closeUnwanted(wire: Wire): void {
    while (this.#unwanted.length > 0) wire.close({ type: 'S', name: this.#unwanted.pop() ?? '' })
  }

  forget(sql: string): void {
    this.#names.delete(sql)
  }
}

function prepareUnnamed(wire: Wire, text: string): string {
  wire.parse({ name: '', text })
  return ''
}

/** Where the rows of one request go, instead of into its result. */
export interface Streaming {
  readonly sink: RawRowSink
  readonly position: number
}

export interface PipelineCallbacks {
  resolve(results: SqlResult[]): void
  reject(error: unknown): void
}

/** Several statements in one round trip. Cells are wanted as text, so the server is not asked to describe them. */
class PipelinedQuery {
  readonly #results: SqlResult[] = []
  readonly #batcher: RowBatcher | undefined
  #rows: RawRow[] = []
  #socket: Duplex | undefined

  constructor(
    readonly requests: readonly SqlRequest[],
    readonly answer: PipelineCallbacks,
    readonly statements: PreparedStatements | undefined,
    readonly inTransaction: boolean,
    readonly streaming: Streaming | undefined,
  ) {
    this.#batcher = streaming && new RowBatcher()
  }

  submit(connection: object): void {
    const wire = connection as Wire
    this.#socket = wire.stream
    wire.stream.cork()
    const { statements } = this
    statements?.closeUnwanted(wire)
    if (!this.inTransaction) statements?.requireOwnBackend(wire, this.requests[0])
    for (const request of this.requests) {
      const statement = statements?.prepare(wire, request) ?? prepareUnnamed(wire, request.sql)
      wire.bind({ statement, values: request.params })
      wire.execute()
    }
    wire.sync()
    wire.stream.uncork()
  }

  handleDataRow({ fields }: { fields: RawRow }): void {
    if (!this.#batcher || this.#results.length !== this.streaming?.position) return void this.#rows.push(fields)
    const batch = this.#batcher.add(fields)
    const pause = batch && this.streaming.sink.take(batch)
    if (!pause) return
    this.#socket?.pause()
    void pause.then(() => this.#socket?.resume())
  }

  handleCommandComplete({ text }: { text: string }): void {
    const sql = this.requests[this.#results.length]?.sql ?? ''
    // Asked to commit or prepare a transaction that has failed, the server rolls back and reports no error.
    if (text === 'ROLLBACK' && !sql.startsWith('rollback')) this.answer.reject(new Error('the server rolled back'))
    this.#results.push({ rows: this.#rows, count: Number(text.slice(text.lastIndexOf(' ') + 1)) || 0 })
    this.#rows = []
  }

  /** The statements that had not run may or may not have been prepared, so their names are dropped. */
  handleError(error: unknown): void {
    for (const { sql } of this.requests.slice(this.#results.length)) this.statements?.forget(sql)
    this.#socket?.resume()
    this.answer.reject(error)
  }

  handleReadyForQuery(): void {
    if (this.#batcher) void this.streaming?.sink.take(this.#batcher.rest())
    this.#socket?.resume()
    this.answer.resolve(this.#results)
  }
}
