import type { Document, MongoClientOptions } from 'mongodb'
import { EntenteError, type ErrorCode, ignore } from '../../../src/runtime/index.ts'
import type { SourceOptions } from '../../../src/source/index.ts'
import { DriverClient } from './client.ts'
import { ifRefused } from './errors.ts'
import { MongoSessions } from './sessions.ts'
import { addressOf, type MongoAddress } from './url.ts'

export interface Topology {
  readonly version: string
  /** It is a replica set or a sharded cluster. */
  readonly replicated: boolean
  readonly sharded: boolean
  readonly wireVersion: number
}

/** One MongoDB database. A transaction holds no connection between its commands, so none waits for the pool for long. */
export class MongoServer {
  /** For recovery and cancelling, which must not queue behind the work that they are to end. */
  readonly control: DriverClient
  /** True until the server refuses this user `bypassDocumentValidation`. */
  bypassesValidators = true
  /** For reads and branches. `rename` replaces it, so keep it only along with one of its sessions. */
  work: DriverClient
  readonly sessions = new MongoSessions(this)
  closed = false
  readonly #address: MongoAddress
  readonly #clients = new Set<DriverClient>()
  #topology: Promise<Topology> | undefined

  constructor(readonly options: SourceOptions) {
    this.#address = addressOf(options)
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
        sharded: hello.msg === 'isdbgrid',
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

  /** False only if the URL asks for a direct connection, and that member is not the primary now. */
  async isPrimary(): Promise<boolean> {
    return (await this.control.promptly({ hello: 1 })).isWritablePrimary === true
  }

  /** The user who is logged in, as `name@database`; empty if the server checks no privileges. */
  async user(): Promise<string> {
    const { authInfo } = await this.control.promptly({ connectionStatus: 1 })
    return authInfo.authenticatedUsers.map(({ user, db }: Document) => `${user}@${db}`).join()
  }

  async mayBypassValidation(collection: string): Promise<boolean> {
    const status = await this.control
      .promptly({ connectionStatus: 1, showPrivileges: true })
      .catch(ifRefused(undefined))
    if (!status) return false
    const { authenticatedUsers, authenticatedUserPrivileges = [] } = status.authInfo
    const covers = ({ resource, actions }: Document): boolean =>
      (actions.includes('bypassDocumentValidation') || actions.includes('anyAction')) &&
      (resource.anyResource ||
        (['', this.control.database].includes(resource.db) && ['', collection].includes(resource.collection)))
    return authenticatedUsers.length === 0 || authenticatedUserPrivileges.some(covers)
  }

  error(code: ErrorCode, message: string, cause?: unknown): EntenteError {
    return new EntenteError(code, `source ${this.options.name}: ${message}`, { cause })
  }

  async close(): Promise<void> {
    this.closed = true
    await Promise.allSettled([...this.#clients].map((client) => client.close()))
  }

  #openWork(appName: string): DriverClient {
    return this.#open({ appName, maxPoolSize: this.#address.poolSize })
  }

  #open(options: MongoClientOptions): DriverClient {
    const client = new DriverClient(this.options, this.#address, options, (session) =>
      this.sessions.kill([session.id?.id]),
    )
    this.#clients.add(client)
    return client
  }
}
