/** A gateway's term as the coordinator: it serves its own requests, and the calls of its followers. */

import type { Socket } from 'node:net'
import type { LeasedLog } from '../commit/log/postgres/log.ts'
import type { ReadGate, ReadScope } from '../concurrency/index.ts'
import type { ReplicaSnapshot, ReplicaStates } from '../replication/index.ts'
import { atMost, type Clock, ignore } from '../runtime/index.ts'
import type { TableKey } from '../source/index.ts'
import { beatMs } from './bounds.ts'
import { type CallHandler, Channel, type IncomingCall } from './channel.ts'
import type { CoordinatorServices, LeaderLink } from './contract.ts'

export type WindowQuery = readonly [tables: readonly TableKey[], since: number, scope: ReadScope]

/** Lasts for as long as the follower needs its hold. */
export type RemoteHold = (since: number, keep: (tables: readonly TableKey[]) => unknown) => Promise<void>

export interface LeaderUpdate {
  readonly moment: number
  /** Only if it has changed. */
  readonly snapshot?: ReplicaSnapshot | undefined
}

export class LeaderTerm implements LeaderLink {
  readonly gate: ReadGate
  readonly #followers = new Set<Channel>()
  readonly #running = new Set<Promise<unknown>>()
  #leaving = false

  constructor(
    readonly log: LeasedLog,
    readonly services: CoordinatorServices,
    private readonly handlers: ReadonlyMap<string, CallHandler>,
    private readonly deps: { readonly replicaStates: ReplicaStates; readonly clock: Clock },
  ) {
    const { gate } = services.concurrency
    // The lease is looked at after the query has ended. If it still holds, no other coordinator has written since.
    this.gate = {
      now: () => gate.now(),
      busy: (tables, scope) => gate.busy(tables, scope),
      overlapped: (tables, since, scope) => !log.owned || gate.overlapped(tables, since, scope),
      hold: (tables, signal) => gate.hold(tables, signal),
    }
  }

  get usable(): boolean {
    return this.log.owned
  }

  recovered(source: string): Promise<void> | undefined {
    return this.services.coordinator.recovered(source)
  }

  async send(name: string, args: readonly unknown[], signal: AbortSignal | undefined): Promise<[unknown] | []> {
    const work = this.handlers.get(name)
    if (!work || this.#leaving || !this.usable) return []
    const running = Promise.resolve(work({ signal }, ...(args as never[])))
    this.#running.add(running)
    return [await running.finally(() => this.#running.delete(running))]
  }

  admit(socket: Socket): void {
    let told: ReplicaSnapshot | undefined
    const status = (): LeaderUpdate => {
      const snapshot = this.deps.replicaStates.snapshot()
      const isNew = snapshot !== told
      told = snapshot
      return { moment: this.gate.now(), snapshot: isNew ? snapshot : undefined }
    }
    const channel = new Channel(socket, {
      clock: this.deps.clock,
      handlerFor: (name) => this.#handlerFor(name),
      status,
      failsOnSilence: true,
    })
    this.#followers.add(channel)
    void channel.closed.then(() => this.#followers.delete(channel))
  }

  /** Takes no more work, and answers what it has taken. */
  async close(): Promise<void> {
    this.#leaving = true
    try {
      await Promise.allSettled(this.#running)
      await this.services.close()
    } finally {
      for (const channel of this.#followers) channel.end()
      await atMost(this.deps.clock, beatMs, Promise.all([...this.#followers].map(({ closed }) => closed)))
      for (const channel of this.#followers) channel.destroy()
    }
  }

  #handlerFor(name: string): CallHandler {
    if (name === 'overlapped')
      return (_, questions: WindowQuery[]) => Promise.all(questions.map((one) => this.#validate(one)))
    if (name === 'hold') return (call, tables: TableKey[], holding: RemoteHold) => this.#hold(call, tables, holding)
    if (name === 'recovered') return (_, source: string) => this.recovered(source)
    return ({ signal }, ...args) => this.send(name, args, signal)
  }

  #validate([tables, since, scope]: WindowQuery): boolean | Promise<boolean> {
    return this.gate.overlapped(tables, since, scope)
  }

  /** The call to a follower that falls silent fails, so a frozen one holds commits back only briefly. */
  async #hold({ signal }: IncomingCall, tables: readonly TableKey[], holding: RemoteHold): Promise<void> {
    if (!this.usable) return
    const hold = await this.gate.hold(tables, signal).catch((error: unknown) => {
      if (this.usable) throw error
    })
    if (!hold) return
    await holding(hold.since, hold.keep).catch(ignore)
    hold.keep([])
  }
}
