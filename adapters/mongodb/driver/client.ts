/** Sends commands and runs cursors through a `MongoClient`, and translates their errors. */

import { setMaxListeners } from 'node:events'
import { createRequire } from 'node:module'
import type { Duplex } from 'node:stream'
import type { ClientSession, Document, MongoClientOptions } from 'mongodb'
import { Long, MongoClient, MongoServerError } from 'mongodb'
import { EntenteError, ignore, messageOf } from '../../../src/runtime/index.ts'
import type { SourceOptions } from '../../../src/source/index.ts'
import { outputOptions, parseOutput } from '../bson/decode.ts'
import type { Pipeline } from '../query/scan.ts'
import { translate } from './errors.ts'
import type { MongoAddress } from './url.ts'

type ConnectionClass = new (socket: Duplex, options: unknown) => object

const { Connection }: { Connection: ConnectionClass } = createRequire(import.meta.url)('mongodb/lib/cmap/connection.js')

/**
 * Works around a fault of the driver, through its private `Connection` and `connectionType`. If the server has just
 * closed a connection, a command can be written to the destroyed socket before `close` is emitted. The driver then
 * waits for `drain` forever. Emitting it on `close` makes the driver report a network error instead.
 */
const connectionType: ConnectionClass = class extends Connection {
  constructor(socket: Duplex, options: unknown) {
    super(socket, options)
    socket.once('close', () => socket.emit('drain'))
  }
}

const batchRows = 5000
const promptMsMax = 4000

const rawOptions = (command: Document): Document =>
  command.findAndModify ? { raw: true } : { fieldsAsRaw: { firstBatch: true, nextBatch: true } }

export interface CommandOptions {
  readonly session?: ClientSession | undefined
  readonly signal?: AbortSignal | undefined
  /** Documents come as their bytes. */
  readonly raw?: boolean
  readonly readConcern?: Document
  readonly admin?: boolean
}

/** A `MongoClient` that connects on first use, and tries again after a failure to connect. */
export class DriverClient {
  readonly #client: MongoClient
  #connected: Promise<unknown> | undefined
  #closed = false
  /** The commands and sessions that are under way. */
  #uses = 0
  #onIdle = ignore

  constructor(
    readonly source: SourceOptions,
    { url, defaults }: MongoAddress,
    options: MongoClientOptions,
    /** Ends a session's work. It must not need one of this client's connections. */
    readonly kill: (session: ClientSession) => Promise<unknown>,
  ) {
    try {
      // Secondaries lag, and a write that the driver repeated could not be told from one that it did not.
      const fixed = { readPreference: 'primary', retryWrites: false, connectionType, ...options } as const
      this.#client = new MongoClient(url, { ...defaults, ...fixed })
    } catch (error) {
      const reason = messageOf(error).replace(/mongodb(?:\+srv)?:\/\/\S*@\S*/g, 'the URL')
      throw new EntenteError('BAD_CONFIG', `source ${source.name}: ${reason}`)
    }
  }

  get database(): string {
    return this.#client.db().databaseName
  }

  async session(): Promise<ClientSession> {
    this.#uses++
    try {
      await this.#connect()
      return this.#client.startSession({ causalConsistency: false }).once('ended', this.#release)
    } catch (error) {
      this.#release()
      throw error
    }
  }

  async command(command: Document, { session, signal, raw, admin }: CommandOptions = {}): Promise<Document> {
    // The driver listens once for each command, and one request may have many under way.
    if (signal) setMaxListeners(0, signal)
    this.#uses++
    try {
      await this.#connect()
      const options = {
        ...(session && { session }),
        ...(signal && { signal }),
        ...(raw ? rawOptions(command) : outputOptions),
      }
      return await this.#client.db(admin ? 'admin' : undefined).command(command, options)
    } catch (error) {
      throw signal?.aborted ? signal.reason : translate(this.source.name, error)
    } finally {
      this.#release()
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
    return failure && translate(this.source.name, new MongoServerError({ ...failure, message: failure.errmsg }))
  }

  async write(command: Document, options?: CommandOptions): Promise<Document> {
    const reply = await this.command(command, options)
    const failure = this.failureIn(reply)
    if (failure) throw failure
    return reply
  }

  aggregate<T = Document>(
    { collection, stages, collated, json }: Pipeline,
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
    if (!json) return this.cursor(command, options)
    return parsed(this.cursor<Uint8Array>(command, { ...options, raw: true })) as AsyncIterable<T[]>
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

  /** Closes the client once no command or session is using it. */
  async retire(): Promise<void> {
    while (this.#uses > 0) {
      await new Promise<void>((resolve) => {
        this.#onIdle = resolve
      })
    }
    await this.close()
  }

  async close(): Promise<void> {
    this.#closed = true
    await this.#client.close()
  }

  readonly #release = (): void => {
    if (--this.#uses === 0) this.#onIdle()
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

async function* parsed(batches: AsyncIterable<Uint8Array[]>): AsyncIterable<Document[]> {
  for await (const batch of batches) yield batch.map(parseOutput)
}

export async function collectBatches<T>(batches: AsyncIterable<T[]>): Promise<T[]> {
  const all: T[][] = []
  for await (const batch of batches) all.push(batch)
  return all.length === 1 && all[0] ? all[0] : all.flat()
}
