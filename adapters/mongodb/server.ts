import { setMaxListeners } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  type ClientSession,
  type Document,
  Long,
  MongoClient,
  type MongoClientOptions,
  MongoServerError,
} from 'mongodb'
import type { SourceOptions } from '../../src/source/source.ts'
import { EntenteError, messageOf } from '../../src/values/errors.ts'
import { translate } from './errors.ts'
import type { Pipeline } from './scan.ts'

/** The driver would take 30 s to report a server that is down. A URL may set these otherwise. */
const timeouts = { serverSelectionTimeoutMS: 3000, connectTimeoutMS: 3000, maxIdleTimeMS: 60_000 }
const poolSizeDefault = 10
const batchRows = 5000
const promptMsMax = 4000
const reapPauseMs = 100
/** The server's default for `transactionLifetimeLimitSeconds`. */
const transactionLifeMs = 60_000

export const durably = { w: 'majority', j: true }

export interface CommandOptions {
  readonly session?: ClientSession | undefined
  readonly signal?: AbortSignal | undefined
  /** Documents come as their bytes. */
  readonly raw?: boolean
  readonly readConcern?: Document
  readonly admin?: boolean
}

/** A driver's client, which connects on first use and again after a failure to. */
export class Client {
  readonly #client: MongoClient
  #connected: Promise<unknown> | undefined
  #closed = false

  constructor(
    readonly source: SourceOptions,
    options: MongoClientOptions,
    /** Ends a session's work. It must not need one of this client's connections. */
    readonly kill: (session: ClientSession) => Promise<void>,
  ) {
    const unset = Object.entries(timeouts).filter(([name]) => !new RegExp(`[?&]${name}=`, 'i').test(source.url))
    try {
      // Secondaries lag, and a write that the driver repeated could not be told from one that it did not.
      const fixed = { readPreference: 'primary', retryWrites: false, ...options } as const
      this.#client = new MongoClient(source.url, { ...Object.fromEntries(unset), ...fixed })
    } catch (error) {
      const reason = messageOf(error).replace(/mongodb(?:\+srv)?:\/\/\S*@\S*/g, 'the URL')
      throw new EntenteError('BAD_CONFIG', `source ${source.name}: ${reason}`)
    }
  }

  async session(): Promise<ClientSession> {
    await this.#connect()
    return this.#client.startSession({ causalConsistency: false })
  }

  async command(command: Document, { session, signal, raw, admin }: CommandOptions = {}): Promise<Document> {
    // The driver listens once for each command, and one request may have many under way.
    if (signal) setMaxListeners(0, signal)
    try {
      await this.#connect()
      const options = {
        ...(session && { session }),
        ...(signal && { signal }),
        ...(raw ? { fieldsAsRaw: { firstBatch: true, nextBatch: true } } : { useBigInt64: true, bsonRegExp: true }),
      }
      return await this.#client.db(admin ? 'admin' : undefined).command(command, options)
    } catch (error) {
      throw signal?.aborted ? signal.reason : translate(this.source.name, error)
    }
  }

  /** Runs an administrative command that a healthy server answers at once. */
  promptly(command: Document, session?: ClientSession): Promise<Document> {
    const signal = AbortSignal.timeout(promptMsMax)
    return this.command(command, { session, signal, admin: true }).catch((error: unknown) => {
      if (!signal.aborted) throw error
      throw new EntenteError('SOURCE_UNAVAILABLE', `source ${this.source.name}: the server does not answer`)
    })
  }

  /** The first failure that a write command reports in its answer. */
  failureIn(reply: Document): EntenteError | undefined {
    const [failure] = reply.writeErrors ?? []
    if (failure) return translate(this.source.name, new MongoServerError({ ...failure, message: failure.errmsg }))
    if (!reply.writeConcernError) return undefined
    const reason = `a write may not be durable: ${reply.writeConcernError.errmsg}`
    return new EntenteError('OUTCOME_UNKNOWN', `source ${this.source.name}: ${reason}`)
  }

  async write(command: Document, options?: CommandOptions): Promise<Document> {
    const reply = await this.command(command, options)
    const failure = this.failureIn(reply)
    if (failure) throw failure
    return reply
  }

  aggregate<T = Document>(
    { collection, stages, collated }: Pipeline,
    options: CommandOptions = {},
  ): AsyncIterable<T[]> {
    const command = {
      aggregate: collection,
      pipeline: stages,
      cursor: { batchSize: batchRows },
      allowDiskUse: true,
      ...(!collated && { collation: { locale: 'simple' } }),
      ...(options.readConcern && { readConcern: options.readConcern }),
    }
    return this.cursor(command, options)
  }

  /** The batches of a command that answers with a cursor. */
  async *cursor<T = Document>(command: Document, options: CommandOptions = {}): AsyncIterable<T[]> {
    options.signal?.throwIfAborted()
    const session = options.session ?? (await this.session())
    const within = { ...options, session }
    let open: { id: Long; collection: string } | undefined
    try {
      for (let next = command; ; ) {
        const { cursor } = await this.command(next, within)
        const id = Long.fromString(String(cursor.id))
        open = id.isZero() ? undefined : { id, collection: cursor.ns.slice(cursor.ns.indexOf('.') + 1) }
        yield cursor.firstBatch ?? cursor.nextBatch
        if (!open) return
        next = { getMore: open.id, collection: open.collection, batchSize: batchRows }
      }
    } finally {
      const ending = this.#endCursor(open, within, session !== options.session)
      // A transaction's next command must not overlap with this one.
      if (options.session && !options.signal?.aborted) await ending
    }
  }

  async #endCursor(
    open: { id: Long; collection: string } | undefined,
    { session, signal, admin }: CommandOptions & { session: ClientSession },
    ownSession: boolean,
  ): Promise<void> {
    try {
      if (signal?.aborted) await this.kill(session)
      else if (open) await this.command({ killCursors: open.collection, cursors: [open.id] }, { session, admin })
    } catch {
      // The server drops the cursors of a session that stays silent.
    }
    if (ownSession) await session.endSession()
  }

  async close(): Promise<void> {
    this.#closed = true
    await this.#client.close()
  }

  #connect(): Promise<unknown> {
    if (this.#closed) throw new EntenteError('SOURCE_UNAVAILABLE', `source ${this.source.name} is closed`)
    this.#connected ??= this.#client.connect().catch((error: unknown) => {
      this.#connected = undefined
      throw translate(this.source.name, error)
    })
    return this.#connected
  }
}

export async function collect<T>(batches: AsyncIterable<T[]>): Promise<T[]> {
  const all: T[][] = []
  for await (const batch of batches) all.push(batch)
  return all.length === 1 && all[0] ? all[0] : all.flat()
}

export interface Topology {
  readonly version: string
  readonly replicated: boolean
  readonly wireVersion: number
}

/** One MongoDB database. A transaction holds no connection between its commands, so none waits for the pool for long. */
export class Server {
  /** For recovery and cancelling, which must not queue behind the work that they are to end. */
  readonly control: Client
  /** Until the server has shown that this user may not. */
  bypassesValidators = true
  /** For reads and branches. */
  work: Client
  readonly #clients: Client[] = []
  #topology: Promise<Topology> | undefined
  #closed = false

  constructor(readonly options: SourceOptions) {
    if (!/^mongodb(?:\+srv)?:\/\/[^/]+\/[^/?]/.test(options.url)) {
      const example = 'as in mongodb://localhost/shop'
      throw new EntenteError('BAD_CONFIG', `source ${options.name}: the URL must name a database, ${example}`)
    }
    this.control = this.#open({ appName: 'entente', maxPoolSize: 0 })
    this.work = this.rename('entente')
  }

  /** The server knows a client by the name that it connected with, so another name takes another client. */
  rename(appName: string): Client {
    this.work = this.#open({ appName, maxPoolSize: this.options.pool ?? poolSizeDefault })
    return this.work
  }

  topology(): Promise<Topology> {
    this.#topology ??= Promise.all([this.work.command({ hello: 1 }), this.work.command({ buildInfo: 1 })]).then(
      ([hello, { version }]) => ({
        version,
        replicated: 'setName' in hello || hello.msg === 'isdbgrid',
        wireVersion: hello.maxWireVersion,
      }),
      (error: unknown) => {
        this.#topology = undefined
        throw error
      },
    )
    return this.#topology
  }

  /** Ends the sessions' operations, cursors and transactions. */
  async kill(ids: readonly unknown[]): Promise<void> {
    await this.control.promptly({ killSessions: ids.map((id) => ({ id })) })
  }

  /**
   * Ends a session that could not be reached, as soon as it can be. Its transaction would otherwise keep
   * writers out for the rest of its life. The session is given back only then, lest its next user be hit.
   */
  async reap(session: ClientSession): Promise<void> {
    for (const deadline = Date.now() + transactionLifeMs; !this.#closed && Date.now() < deadline; ) {
      try {
        await this.kill([session.id?.id])
        break
      } catch {
        await sleep(reapPauseMs, undefined, { ref: false })
      }
    }
    await session.endSession()
  }

  error(code: EntenteError['code'], message: string, cause?: unknown): EntenteError {
    return new EntenteError(code, `source ${this.options.name}: ${message}`, { cause })
  }

  async close(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#clients.map((client) => client.close()))
  }

  #open(options: MongoClientOptions): Client {
    const client = new Client(this.options, options, (session) => this.kill([session.id?.id]))
    this.#clients.push(client)
    return client
  }
}
