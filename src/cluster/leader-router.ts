/**
 * Routes queries and work to the present coordinator, and waits while there is none.
 *
 * Each coordinator counts its own logical time for commit windows. The router adds an offset, so that the moments of a
 * new term come after all earlier ones. A query that began in an earlier term is below `#floor`, and counts as
 * overlapped.
 */
import type { CommitHold, ReadGate, ReadScope } from '../concurrency/index.ts'
import { type Clock, EntenteError, pause } from '../runtime/index.ts'
import type { TableKey } from '../source/index.ts'
import { closedError } from '../transaction/index.ts'
import { coordinatorWaitMsMax, searchMs } from './bounds.ts'
import { UnansweredCall } from './channel.ts'
import type { LeaderLink, SendOptions } from './contract.ts'

export class LeaderRouter implements ReadGate {
  /** Why there may be no coordinator, for the admin. */
  problem = 'none holds the lease'
  #link: LeaderLink | undefined
  #offset = 0
  #floor = 0
  #closed = false
  readonly #sending = new Set<Promise<unknown>>()

  constructor(private readonly clock: Clock) {}

  get link(): LeaderLink | undefined {
    return this.#link?.usable ? this.#link : undefined
  }

  use(link: LeaderLink | undefined): void {
    this.#floor = this.now() + 1
    this.#offset = this.#floor - (link?.gate.now() ?? 0)
    this.#link = link
  }

  now(): number {
    return this.#offset + (this.#link?.gate.now() ?? 0)
  }

  /** Without a coordinator a query goes straight to `hold`, and waits there. */
  busy(tables: readonly TableKey[], scope: ReadScope): boolean {
    return this.link?.gate.busy(tables, scope) ?? true
  }

  overlapped(tables: readonly TableKey[], since: number, scope: ReadScope): boolean | Promise<boolean> {
    if (!this.#link || since < this.#floor) return true
    const verdict = this.#link.gate.overlapped(tables, since - this.#offset, scope)
    return typeof verdict === 'boolean' ? verdict : verdict.then((overlapped) => overlapped || since < this.#floor)
  }

  async hold(tables: readonly TableKey[], signal?: AbortSignal): Promise<CommitHold> {
    for (;;) {
      const link = this.link ?? (await this.#awaitLink(this.clock.now(), signal))
      try {
        const { since, keep } = await link.gate.hold(tables, signal)
        return { since: link === this.#link ? since + this.#offset : Number.NEGATIVE_INFINITY, keep }
      } catch (error) {
        if (link.usable || signal?.aborted) throw error
      }
    }
  }

  recovered(source: string): Promise<void> | undefined {
    return this.#link?.recovered(source)
  }

  send(name: string, args: readonly unknown[], options: SendOptions = {}): Promise<unknown> {
    const sending = this.#send(name, args, options).finally(() => this.#sending.delete(sending))
    this.#sending.add(sending)
    return sending
  }

  /** Sends no more, and waits for the answers to what was sent. */
  async drain(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#sending)
  }

  async #send(name: string, args: readonly unknown[], { signal, ifLost }: SendOptions): Promise<unknown> {
    let sinceMs = this.clock.now()
    for (let link = this.#closed ? undefined : this.link; ; link = undefined) {
      link ??= await this.#awaitLink(sinceMs, signal)
      try {
        const answer = await link.send(name, args, signal)
        if (answer.length > 0) return answer[0]
      } catch (error) {
        if (!(error instanceof UnansweredCall)) throw error
        ifLost?.()
        sinceMs = this.clock.now()
      }
    }
  }

  async #awaitLink(sinceMs: number, signal: AbortSignal | undefined): Promise<LeaderLink> {
    for (;;) {
      if (this.#closed) throw closedError()
      await pause(this.clock, searchMs)
      if (signal?.aborted) throw new EntenteError('TIMEOUT', 'the request ended while it waited for a coordinator')
      if (this.clock.now() - sinceMs > coordinatorWaitMsMax) {
        const discreet = `no coordinator answered within ${coordinatorWaitMsMax} ms`
        throw new EntenteError('LOG_UNAVAILABLE', `${discreet}: ${this.problem}`, { discreet })
      }
      if (this.link) return this.link
    }
  }
}
