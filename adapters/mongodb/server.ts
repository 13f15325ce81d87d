import { setTimeout as sleep } from 'node:timers/promises'
import type { ClientSession, Document, MongoClientOptions } from 'mongodb'
import type { SourceOptions } from '../../src/source/source.ts'
import { ignore } from '../../src/values/async.ts'
import { EntenteError, type ErrorCode } from '../../src/values/errors.ts'
import { Client } from './client.ts'

const poolSizeDefault = 10
const reapPauseMs = 100
/** The server's default for `transactionLifetimeLimitSeconds`. */
const transactionLifeMs = 60_000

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
  /** For reads and branches. `rename` replaces it, so keep it only along with one of its sessions. */
  work: Client
  readonly #clients = new Set<Client>()
  #topology: Promise<Topology> | undefined
  #closed = false

  constructor(readonly options: SourceOptions) {
    if (!/^mongodb(?:\+srv)?:\/\/[^/]+\/[^/?]/.test(options.url)) {
      const example = 'as in mongodb://localhost/shop'
      throw new EntenteError('BAD_CONFIG', `source ${options.name}: the URL must name a database, ${example}`)
    }
    this.control = this.#open({ appName: 'entente', maxPoolSize: 0 })
    this.work = this.#openWork('entente')
  }

  /** The server knows a client by the name that it connected with, so another name takes another client. */
  rename(appName: string): void {
    const former = this.work
    this.work = this.#openWork(appName)
    former.retire().then(() => this.#clients.delete(former), ignore)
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

  /** The write concern that waits for the disk. Asked for a majority, a standalone MongoDB 8 only starts its flush. */
  async durably(): Promise<Document> {
    return { w: (await this.topology()).replicated ? 'majority' : 1, j: true }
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

  error(code: ErrorCode, message: string, cause?: unknown): EntenteError {
    return new EntenteError(code, `source ${this.options.name}: ${message}`, { cause })
  }

  async close(): Promise<void> {
    this.#closed = true
    await Promise.allSettled([...this.#clients].map((client) => client.close()))
  }

  #openWork(appName: string): Client {
    return this.#open({ appName, maxPoolSize: this.options.pool ?? poolSizeDefault })
  }

  #open(options: MongoClientOptions): Client {
    const client = new Client(this.options, options, (session) => this.kill([session.id?.id]))
    this.#clients.add(client)
    return client
  }
}
