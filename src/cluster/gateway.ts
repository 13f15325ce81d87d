/**
 * One process's part in the election, which is no more than watching the lease. While another holds it, the gateway
 * follows that one. Once it has expired, the gateway tries to take it; the log lets one succeed.
 */

import { setTimeout as sleep } from 'node:timers/promises'
import type { Catalog } from '../catalog/index.ts'
import { type DecisionLog, movedError, type OwnerNote } from '../commit/index.ts'
import { findLease, type LeasedLog, takeLease } from '../commit/log/postgres/log.ts'
import { type Lease, readLease } from '../commit/log/postgres/reader.ts'
import { LogServer } from '../commit/log/postgres/server.ts'
import type { ReplicaStates } from '../replication/index.ts'
import { EntenteError, ignore, type Logger, messageOf } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import { coordinatorWaitMsMax, reopenMsMax, searchMs, strandedMs, watchMs } from './bounds.ts'
import type { CallHandler } from './channel.ts'
import type { Cluster, CoordinatorServices } from './contract.ts'
import { FencingCheck } from './fencing.ts'
import { LeaderRouter } from './leader-router.ts'
import { LeaderTerm } from './leader-term.ts'
import { RemoteLeader } from './remote-leader.ts'
import { dial, type GatewayEndpoint, listen } from './transport.ts'

export interface GatewayOptions {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly logger: Logger
  readonly replicaStates: ReplicaStates
  /** Recovers, and closes the log when it closes or fails. */
  openServices(log: DecisionLog): Promise<CoordinatorServices>
}

/** What a lease's holder tells the others. It has a door once it is ready. */
interface Notice {
  readonly protocol: number
  readonly federation: string
  readonly door?: GatewayEndpoint
}

/** Of all that gateways say to each other. */
const protocol = 2

/** The sessions of a former coordinator that now follows must not look like a predecessor's, or they would be ended. */
const nobody = { log: 'follower0000', epoch: 0 }

export class Gateway {
  readonly router = new LeaderRouter()
  readonly works = new Map<string, CallHandler>()
  leaderTerm: LeaderTerm | undefined
  epoch = 0
  readonly #notice: Notice
  readonly #fences: FencingCheck
  #server: LogServer
  #logId = ''
  #remote: RemoteLeader | undefined
  #stopListening = ignore
  #note: OwnerNote | undefined
  /** The reign that this gateway has lost, until its transactions have ended. */
  #retiring: Promise<void> | undefined
  #failedReigns = 0
  #leadFromMs = 0
  #linkedAtMs = performance.now()
  #watching: Promise<void> = Promise.resolve()
  readonly #stop = new AbortController()

  constructor(private readonly options: GatewayOptions) {
    this.#notice = { protocol, federation: options.catalog.digest() }
    this.#fences = new FencingCheck(options.catalog, options.sources)
    this.#server = this.#connect()
  }

  get role(): Cluster['role'] {
    const { link } = this.router
    if (!link) return 'waiting'
    return link === this.leaderTerm ? 'coordinator' : 'follower'
  }

  get stranded(): string | undefined {
    const { link, trouble } = this.router
    return link || performance.now() - this.#linkedAtMs < strandedMs ? undefined : trouble
  }

  /** Resolves once it coordinates or follows. */
  async join(): Promise<void> {
    const untilMs = performance.now() + coordinatorWaitMsMax
    this.#logId = (await findLease(this.#server)).log
    for (await this.#look(); !this.router.link; await this.#look()) {
      if (performance.now() > untilMs) {
        throw new EntenteError('LOG_UNAVAILABLE', `cannot join the other gateways: ${this.router.trouble}`)
      }
      await sleep(searchMs)
    }
    this.#watching = this.#watch()
  }

  async announce(note: OwnerNote): Promise<void> {
    this.#note = note
    await this.leaderTerm?.log.announce(note)
  }

  async close(): Promise<void> {
    this.#stop.abort()
    await Promise.all([this.#watching, this.router.drain()])
    this.#unfollow()
    this.#stopListening()
    await Promise.all([this.leaderTerm?.close(), this.#retiring, this.#server.close()])
  }

  #connect(): LogServer {
    const { transactions, folder } = this.options.catalog
    return new LogServer(transactions.log, folder)
  }

  async #watch(): Promise<void> {
    const { signal } = this.#stop
    while (await sleep(this.router.link ? watchMs : searchMs, true, { signal, ref: false }).catch(ignore)) {
      if (this.router.link) this.#linkedAtMs = performance.now()
      await this.#look().catch((error: unknown) => this.#complain(messageOf(error)))
    }
  }

  async #look(): Promise<void> {
    if (this.leaderTerm?.log.ended) this.#retire(this.leaderTerm)
    if (this.leaderTerm) {
      if (!this.leaderTerm.usable) this.#complain(`the lease on ${this.#server.name} has not been renewed`)
      return
    }
    const lease = await readLease(this.#server)
    const { name } = this.#server
    if (lease?.movedTo) throw movedError(name, lease.movedTo)
    if (lease?.log !== this.#logId) throw new EntenteError('LOG_UNAVAILABLE', `the decision log ${name} was replaced`)
    this.epoch = lease.epoch
    if (this.#remote && (this.#remote.epoch !== lease.epoch || !this.#remote.channel.open)) this.#unfollow()
    if (lease.attended) await this.#fences.refuseCompany(lease)
    if (!lease.held) await this.#lead(lease)
    else if (!this.#remote) await this.#follow(lease)
  }

  async #lead(last: Lease): Promise<void> {
    const unheard = last.attended ? this.#fences.unheard : undefined
    if (unheard)
      return this.#complain(`the coordinator is silent, and source ${unheard} has not said if it can be fenced`)
    if (this.#retiring || performance.now() < this.#leadFromMs) return
    const server = this.#server
    const log = await takeLease(server, last, this.#notice)
    if (!log) return
    this.#leadFromMs = performance.now() + Math.min(watchMs * 2 ** this.#failedReigns++, reopenMsMax)
    this.#server = this.#connect()
    this.epoch = log.identity.epoch
    this.#unfollow()
    const leaderTerm = new LeaderTerm(log, await this.options.openServices(log), this.works, this.options.replicaStates)
    this.leaderTerm = leaderTerm
    await this.#openDoor(leaderTerm, log, server.localAddress).catch((error: unknown) => {
      this.#retire(leaderTerm)
      throw error
    })
    this.#failedReigns = 0
    this.#leadFromMs = 0
    this.router.use(leaderTerm)
    this.#settle('coordinating')
  }

  /** The address from which a gateway reaches the log is the one that the others can be expected to reach. */
  async #openDoor(leaderTerm: LeaderTerm, log: LeasedLog, host: string): Promise<void> {
    const { door, close } = await listen(host, (socket) => leaderTerm.admit(socket))
    this.#stopListening = close
    await log.publish({ ...this.#notice, door })
    if (this.#note) await log.announce(this.#note)
  }

  #retire(leaderTerm: LeaderTerm): void {
    this.#complain('this gateway has lost the lease')
    this.leaderTerm = undefined
    this.router.use(undefined)
    this.#stopListening()
    this.#retiring = leaderTerm
      .close()
      .catch(ignore)
      .then(() => {
        for (const source of this.options.sources.all) source.recovery.identify(nobody)
        this.#retiring = undefined
      })
  }

  async #follow({ epoch, attended, pid, gateway }: Lease): Promise<void> {
    if (!attended) return this.#complain('the coordinator is gone, and its lease has yet to expire')
    const { door, ...theirs } = (gateway ?? {}) as Partial<Notice>
    const refusal = (difference: string): EntenteError =>
      new EntenteError('BAD_CONFIG', `the coordinator, process ${pid}, ${difference}. Stop every gateway to change it`)
    if (theirs.protocol !== protocol) throw refusal('runs a release that this one cannot work with')
    if (theirs.federation !== this.#notice.federation) throw refusal('has a different federation file')
    if (!door) return
    const socket = await dial(door).catch((error: unknown) =>
      this.#complain(`the coordinator at ${door.host} port ${door.port} cannot be reached: ${messageOf(error)}`),
    )
    if (!socket) return
    const remote = new RemoteLeader(epoch, socket, this.options.replicaStates)
    this.#remote = remote
    this.router.use(remote)
    this.#settle('following the coordinator')
  }

  #unfollow(): void {
    if (!this.#remote) return
    this.#remote.close()
    this.#remote = undefined
    this.router.use(undefined)
  }

  #settle(message: string): void {
    this.router.trouble = 'the coordinator has fallen silent'
    this.options.logger.info({ epoch: this.epoch }, message)
  }

  #complain(trouble: string): void {
    if (trouble !== this.router.trouble) this.options.logger.warn({ epoch: this.epoch }, trouble)
    this.router.trouble = trouble
  }
}
