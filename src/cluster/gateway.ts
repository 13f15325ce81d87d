/**
 * One process's part in the election, which is no more than watching the lease. While another holds it, the gateway
 * follows that one. Once it has expired, the gateway tries to take it; the log lets one succeed.
 */

import type { Catalog } from '../catalog/index.ts'
import { type DecisionLog, movedError, type OwnerNote } from '../commit/index.ts'
import type { LeasedLog } from '../commit/log/postgres/log.ts'
import type { Lease } from '../commit/log/postgres/reader.ts'
import type { ReplicaStates } from '../replication/index.ts'
import {
  type Clock,
  EntenteError,
  ignore,
  invariant,
  type Logger,
  messageOf,
  pause,
  unlessAborted,
} from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import { coordinatorWaitMsMax, reopenMsMax, searchMs, strandedMs, watchMs } from './bounds.ts'
import type { CallHandler } from './channel.ts'
import type { Cluster, CoordinatorServices } from './contract.ts'
import { FencingCheck } from './fencing.ts'
import { LeaderRouter } from './leader-router.ts'
import { LeaderTerm } from './leader-term.ts'
import type { LeaseStore } from './leases.ts'
import { RemoteLeader } from './remote-leader.ts'
import type { GatewayEndpoint, Transport } from './transport.ts'

export interface GatewayOptions {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly logger: Logger
  readonly clock: Clock
  readonly replicaStates: ReplicaStates
  /** Recovers, and closes the log when it closes or fails. */
  openServices(log: DecisionLog): Promise<CoordinatorServices>
}

/** What the lease's holder publishes in the log. */
interface Notice {
  readonly protocol: number
  readonly federation: string
  /** Where it accepts followers, once it has recovered. */
  readonly door?: GatewayEndpoint
}

/** The version of the calls between gateways. */
const protocol = 2

/** The sessions of a former coordinator that now follows must not look like a predecessor's, or they would be ended. */
const nobody = { log: 'follower0000', epoch: 0 }

export class Gateway {
  readonly router: LeaderRouter
  readonly handlers = new Map<string, CallHandler>()
  leaderTerm: LeaderTerm | undefined
  epoch = 0
  readonly #notice: Notice
  readonly #fences: FencingCheck
  #logId = ''
  #remote: RemoteLeader | undefined
  #stopListening = ignore
  #note: OwnerNote | undefined
  /** The term that this gateway has lost, until its transactions have ended. */
  #retiring: Promise<void> | undefined
  #failedTerms = 0
  #leadFromMs = 0
  #linkedAtMs: number
  #watching: Promise<void> = Promise.resolve()
  readonly #stop = new AbortController()

  constructor(
    private readonly options: GatewayOptions,
    private readonly leases: LeaseStore,
    private readonly transport: Transport,
  ) {
    const { catalog, sources, clock } = options
    this.router = new LeaderRouter(clock)
    this.#notice = { protocol, federation: catalog.digest() }
    this.#fences = new FencingCheck(catalog, sources, clock)
    this.#linkedAtMs = clock.now()
  }

  get role(): Cluster['role'] {
    const { link } = this.router
    if (!link) return 'waiting'
    return link === this.leaderTerm ? 'coordinator' : 'follower'
  }

  get stranded(): string | undefined {
    const { link, problem } = this.router
    return link || this.options.clock.now() - this.#linkedAtMs < strandedMs ? undefined : problem
  }

  /** Resolves once it coordinates or follows. */
  async join(): Promise<void> {
    const untilMs = this.options.clock.now() + coordinatorWaitMsMax
    this.#logId = (await this.leases.find()).log
    for (await this.#poll(); !this.router.link; await this.#poll()) {
      if (this.options.clock.now() > untilMs) {
        throw new EntenteError('LOG_UNAVAILABLE', `cannot join the other gateways: ${this.router.problem}`)
      }
      await pause(this.options.clock, searchMs)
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
    await Promise.all([this.leaderTerm?.close(), this.#retiring, this.leases.close()])
  }

  async #watch(): Promise<void> {
    const { signal } = this.#stop
    for (;;) {
      const pausing = pause(this.options.clock.background, this.router.link ? watchMs : searchMs)
      await unlessAborted(pausing, signal).catch(ignore)
      if (signal.aborted) return
      if (this.router.link) this.#linkedAtMs = this.options.clock.now()
      await this.#poll().catch((error: unknown) => this.#reportProblem(messageOf(error)))
    }
  }

  async #poll(): Promise<void> {
    if (this.leaderTerm?.log.ended) this.#retire(this.leaderTerm)
    if (this.leaderTerm) {
      if (!this.leaderTerm.usable) this.#reportProblem(`the lease on ${this.leases.name} has not been renewed`)
      return
    }
    const lease = await this.leases.read()
    const { name } = this.leases
    if (lease?.movedTo) throw movedError(name, lease.movedTo)
    if (lease?.log !== this.#logId) throw new EntenteError('LOG_UNAVAILABLE', `the decision log ${name} was replaced`)
    this.epoch = lease.epoch
    if (this.#remote && (this.#remote.epoch !== lease.epoch || !this.#remote.channel.open)) this.#unfollow()
    if (lease.attended) await this.#fences.refuseUnfenced(lease)
    if (!lease.held) await this.#lead(lease)
    else if (!this.#remote) await this.#follow(lease)
  }

  async #lead(last: Lease): Promise<void> {
    const unanswered = last.attended ? this.#fences.unanswered : undefined
    if (unanswered)
      return this.#reportProblem(`the coordinator is silent, and source ${unanswered} has not said if it can be fenced`)
    if (this.#retiring || this.options.clock.now() < this.#leadFromMs) return
    const taken = await this.leases.take(last, this.#notice)
    if (!taken) return
    const { log, host } = taken
    this.#leadFromMs = this.options.clock.now() + Math.min(watchMs * 2 ** this.#failedTerms++, reopenMsMax)
    this.epoch = log.identity.epoch
    this.#unfollow()
    const leaderTerm = new LeaderTerm(log, await this.options.openServices(log), this.handlers, this.options)
    this.leaderTerm = leaderTerm
    await this.#acceptFollowers(leaderTerm, log, host).catch((error: unknown) => {
      this.#retire(leaderTerm)
      throw error
    })
    this.#failedTerms = 0
    this.#leadFromMs = 0
    this.router.use(leaderTerm)
    this.#reportRole('coordinating')
  }

  async #acceptFollowers(leaderTerm: LeaderTerm, log: LeasedLog, host: string): Promise<void> {
    const { endpoint, close } = await this.transport.listen(host, (socket) => leaderTerm.admit(socket))
    this.#stopListening = close
    await log.publish({ ...this.#notice, door: endpoint })
    if (this.#note) await log.announce(this.#note)
  }

  #retire(leaderTerm: LeaderTerm): void {
    this.#reportProblem('this gateway has lost the lease')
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
    if (!attended) return this.#reportProblem('the coordinator is gone, and its lease has yet to expire')
    const { door: endpoint, ...theirs } = (gateway ?? {}) as Partial<Notice>
    const refusal = (difference: string): EntenteError =>
      new EntenteError('BAD_CONFIG', `the coordinator, process ${pid}, ${difference}. Stop every gateway to change it`)
    if (theirs.protocol !== protocol) throw refusal('runs a release that this one cannot work with')
    if (theirs.federation !== this.#notice.federation) throw refusal('has a different federation file')
    if (!endpoint) return
    const socket = await this.transport
      .dial(endpoint)
      .catch((error: unknown) =>
        this.#reportProblem(
          `the coordinator at ${endpoint.host} port ${endpoint.port} cannot be reached: ${messageOf(error)}`,
        ),
      )
    if (!socket) return
    invariant(!this.leaderTerm, 'a gateway does not follow while it coordinates')
    const remote = new RemoteLeader(epoch, socket, this.options.replicaStates, this.options.clock)
    this.#remote = remote
    this.router.use(remote)
    this.#reportRole('following the coordinator')
  }

  #unfollow(): void {
    if (!this.#remote) return
    this.#remote.close()
    this.#remote = undefined
    this.router.use(undefined)
  }

  #reportRole(message: string): void {
    this.router.problem = 'the coordinator has fallen silent'
    this.options.logger.info({ epoch: this.epoch }, message)
  }

  #reportProblem(problem: string): void {
    if (problem !== this.router.problem) this.options.logger.warn({ epoch: this.epoch }, problem)
    this.router.problem = problem
  }
}
