/**
 * Several statements in one round trip, as one of pg's custom queries. Cells are wanted as the server's text, so
 * the server is not asked to describe them.
 */
import type { Duplex } from 'node:stream'
import { LRUCache } from 'lru-cache'
import { preparedMax } from '../sql/bounds.ts'
import type { RawRow } from '../sql/compiler/contract.ts'
import { RowBatcher } from '../sql/driver/batcher.ts'
import type { RawRowSink, SqlRequest, SqlResult } from '../sql/driver/connection.ts'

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
export class PreparedStatements {
  readonly #unwanted: string[] = []
  readonly #names = new LRUCache<string, string>({ max: preparedMax, dispose: (name) => this.#unwanted.push(name) })
  #count = 0

  /** The session has had a statement by this name since it was set up. */
  constructor(private readonly prefix: string) {}

  /** Answers the statement's name, having sent its text if the server does not have it. */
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

export class PipelinedQuery {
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

  /** What had not run by then may or may not have been prepared. */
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
