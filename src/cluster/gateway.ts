/**
 * One process's part in the election, which is no more than watching the lease. While another holds it, the gateway
 * follows that one. Once it has expired, the gateway tries to take it; the log lets one succeed.
 */

import { setTimeout as sleep } from 'node:timers/promises'
import type { Catalog } from '../catalog/model.ts'
import type { OwnerNote } from '../commit/contract.ts'
import type { DecisionLog } from '../commit/log/log.ts'
import { findLease, type LeasedLog, takeLease } from '../commit/log/postgres.ts'
import { type Lease, readLease } from '../commit/log/postgres-reader.ts'
import { LogServer } from '../commit/log/postgres-server.ts'
import { movedError } from '../commit/log/rows.ts'
import type { Roster } from '../copies/roster.ts'
import type { Sources } from '../source/sources.ts'
import { ignore } from '../values/async.ts'
import { EntenteError, messageOf } from '../values/errors.ts'
import type { Logger } from '../values/logger.ts'
import { coordinatorWaitMsMax, reopenMsMax, searchMs, strandedMs, watchMs } from './bounds.ts'
import type { Answerer } from './channel.ts'
import type { Cluster, Reign } from './contract.ts'
import { Fences } from './fences.ts'
import { Remote } from './remote.ts'
import { Switchboard } from './switchboard.ts'
import { Tenure } from './tenure.ts'
import { type Door, dial, listen } from './transport.ts'

export interface GatewayOptions {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly logger: Logger
  readonly roster: Roster
  /** Recovers, and closes the log when it closes or fails. */
  openReign(log: DecisionLog): Promise<Reign>
}

/** What a lease's holder tells the others. It has a door once it is ready. */
interface Notice {
  readonly protocol: number
  readonly federation: string
  readonly door?: Door
}

/** Of all that gateways say to each other. */
const protocol = 1

/** The sessions of a former coordinator that now follows must not look like a predecessor's, or they would be ended. */
const nobody = { log: 'follower0000', epoch: 0 }

export class Gateway {
  readonly switchboard = new Switchboard()
  readonly works = new Map<string, Answerer>()
  tenure: Tenure | undefined
  epoch = 0
  readonly #notice: Notice
  readonly #fences: Fences
  #server: LogServer
  #logId = ''
  #remote: Remote | undefined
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
    this.#fences = new Fences(options.catalog, options.sources)
    this.#server = this.#connect()
  }

  get role(): Cluster['role'] {
    const { link } = this.switchboard
    if (!link) return 'waiting'
    return link === this.tenure ? 'coordinator' : 'follower'
  }

  get stranded(): string | undefined {
    const { link, trouble } = this.switchboard
    return link || performance.now() - this.#linkedAtMs < strandedMs ? undefined : trouble
  }

  /** Resolves once it coordinates or follows. */
  async join(): Promise<void> {
    const untilMs = performance.now() + coordinatorWaitMsMax
    this.#logId = (await findLease(this.#server)).log
    for (await this.#look(); !this.switchboard.link; await this.#look()) {
      if (performance.now() > untilMs) {
        throw new EntenteError('LOG_UNAVAILABLE', `cannot join the other gateways: ${this.switchboard.trouble}`)
      }
      await sleep(searchMs)
    }
    this.#watching = this.#watch()
  }

  async announce(note: OwnerNote): Promise<void> {
    this.#note = note
    await this.tenure?.log.announce(note)
  }

  async close(): Promise<void> {
    this.#stop.abort()
    await Promise.all([this.#watching, this.switchboard.drain()])
    this.#unfollow()
    this.#stopListening()
    await Promise.all([this.tenure?.close(), this.#retiring, this.#server.close()])
  }

  #connect(): LogServer {
    const { transactions, folder } = this.options.catalog
    return new LogServer(transactions.log, folder)
  }

  async #watch(): Promise<void> {
    const { signal } = this.#stop
    while (await sleep(this.switchboard.link ? watchMs : searchMs, true, { signal, ref: false }).catch(ignore)) {
      if (this.switchboard.link) this.#linkedAtMs = performance.now()
      await this.#look().catch((error: unknown) => this.#complain(messageOf(error)))
    }
  }

  async #look(): Promise<void> {
    if (this.tenure?.log.ended) this.#retire(this.tenure)
    if (this.tenure) {
      if (!this.tenure.usable) this.#complain(`the lease on ${this.#server.name} has not been renewed`)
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
    const tenure = new Tenure(log, await this.options.openReign(log), this.works, this.options.roster)
    this.tenure = tenure
    await this.#openDoor(tenure, log, server.localAddress).catch((error: unknown) => {
      this.#retire(tenure)
      throw error
    })
    this.#failedReigns = 0
    this.#leadFromMs = 0
    this.switchboard.use(tenure)
    this.#settle('coordinating')
  }

  /** The address from which a gateway reaches the log is the one that the others can be expected to reach. */
  async #openDoor(tenure: Tenure, log: LeasedLog, host: string): Promise<void> {
    const { door, close } = await listen(host, (socket) => tenure.admit(socket))
    this.#stopListening = close
    await log.publish({ ...this.#notice, door })
    if (this.#note) await log.announce(this.#note)
  }

  #retire(tenure: Tenure): void {
    this.#complain('this gateway has lost the lease')
    this.tenure = undefined
    this.switchboard.use(undefined)
    this.#stopListening()
    this.#retiring = tenure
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
    const remote = new Remote(epoch, socket, this.options.roster)
    this.#remote = remote
    this.switchboard.use(remote)
    this.#settle('following the coordinator')
  }

  #unfollow(): void {
    if (!this.#remote) return
    this.#remote.close()
    this.#remote = undefined
    this.switchboard.use(undefined)
  }

  #settle(message: string): void {
    this.switchboard.trouble = 'the coordinator has fallen silent'
    this.options.logger.info({ epoch: this.epoch }, message)
  }

  #complain(trouble: string): void {
    if (trouble !== this.switchboard.trouble) this.options.logger.warn({ epoch: this.epoch }, trouble)
    this.switchboard.trouble = trouble
  }
}
