/** A follower's link to the coordinator. */

import type { Socket } from 'node:net'
import type { CommitHold, ReadGate, ReadScope } from '../concurrency/index.ts'
import type { ReplicaStates } from '../replication/index.ts'
import { type Clock, entry, ignore, must, perObject } from '../runtime/index.ts'
import type { TableKey } from '../source/index.ts'
import { searchMs } from './bounds.ts'
import { Channel, UnansweredCall } from './channel.ts'
import type { LeaderLink } from './contract.ts'
import type { LeaderUpdate, RemoteHold, WindowQuery } from './leader-term.ts'

/** Makes the query try again, and holds nothing. */
const lapsed: CommitHold = { since: Number.NEGATIVE_INFINITY, keep: ignore }

const textOf = perObject((tables: readonly TableKey[]) => JSON.stringify(tables))

interface Pending {
  readonly question: WindowQuery
  readonly verdict: Promise<boolean>
  answer(overlapped: boolean): void
}

export class RemoteLeader implements LeaderLink, ReadGate {
  readonly gate: ReadGate = this
  readonly channel: Channel
  /** The coordinator's latest moment, as far as this gateway has heard. */
  #moment: number | undefined
  /** By source, once it has been asked for; `undefined` when it is recovered. */
  readonly #recoveries = new Map<string, Promise<void> | undefined>()
  /** By their text, so that queries with one question share its answer. */
  #questions = new Map<string, Pending>()
  #asking = false

  constructor(
    readonly epoch: number,
    socket: Socket,
    replicaStates: ReplicaStates,
    private readonly clock: Clock,
  ) {
    this.channel = new Channel(socket, {
      clock,
      handlerFor: (name) => must<never>(undefined, `no call of ${name} at a follower`),
      onStatus: ({ moment, snapshot }: LeaderUpdate) => {
        this.#moment = moment
        if (snapshot) replicaStates.adopt(snapshot)
      },
    })
  }

  get usable(): boolean {
    return this.#moment !== undefined && this.channel.responsive
  }

  send(name: string, args: readonly unknown[], signal: AbortSignal | undefined): Promise<[unknown] | []> {
    return this.channel.call<[unknown] | []>(name, args, signal).catch((error: unknown) => {
      if (error instanceof UnansweredCall && this.channel.closedCleanly) return []
      throw error
    })
  }

  /** An answer that is already on its way is still read. */
  close(): void {
    this.clock.background.after(searchMs, () => this.channel.destroy())
  }

  recovered(source: string): Promise<void> | undefined {
    if (this.#recoveries.has(source)) return this.#recoveries.get(source)
    const recovery = this.channel.call('recovered', [source]).then(
      () => void this.#recoveries.set(source, undefined),
      (error: unknown) => {
        this.#recoveries.delete(source)
        // The connection has closed, so the query counts as overlapped, and runs again.
        if (!(error instanceof UnansweredCall)) throw error
      },
    )
    this.#recoveries.set(source, recovery)
    return recovery
  }

  now(): number {
    return this.#moment ?? 0
  }

  busy(): boolean {
    return false
  }

  overlapped(tables: readonly TableKey[], since: number, scope: ReadScope): Promise<boolean> {
    const { verdict } = entry(this.#questions, `${since} ${scope} ${textOf(tables)}`, () => {
      let answer: Pending['answer'] = ignore
      const promised = new Promise<boolean>((resolve) => {
        answer = resolve
      })
      return { question: [tables, since, scope] as const, verdict: promised, answer }
    })
    if (!this.#asking) void this.#ask()
    return verdict
  }

  hold(tables: readonly TableKey[], signal?: AbortSignal): Promise<CommitHold> {
    return new Promise((resolve, reject) => {
      let granted = false
      const holding: RemoteHold = (since, narrow) =>
        new Promise((release) => {
          const keep = (kept: readonly TableKey[]): void =>
            void (kept.length === 0 ? release() : Promise.resolve(narrow(kept)).catch(ignore))
          granted = true
          resolve({ since, keep })
        })
      const lapse = (): void => void (granted || this.clock.after(searchMs, () => resolve(lapsed)))
      this.channel
        .call('hold', [tables, holding], signal)
        .then(lapse, (error: unknown) => (error instanceof UnansweredCall ? lapse() : reject(error)))
    })
  }

  /** One batch is under way at a time. A new check waits for the next, since it must be made after its query has ended. */
  async #ask(): Promise<void> {
    this.#asking = true
    while (this.#questions.size > 0) {
      const batch = [...this.#questions.values()]
      this.#questions = new Map()
      const verdicts = await this.channel
        .call<boolean[]>('overlapped', [batch.map(({ question }) => question)])
        .catch(() => [])
      for (const [index, { answer }] of batch.entries()) answer(verdicts[index] ?? true)
    }
    this.#asking = false
  }
}
