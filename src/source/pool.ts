/**
 * A pool of connections that knows who holds them and who waits, since a deadlock can run through it.
 *
 * A lease with an owner may last while its owner waits for something else; one without ends by itself. Once
 * owners hold every place, one more is opened for the others. A query thus never waits for transactions that
 * in turn wait for the query.
 *
 * Transactions that go from source A to B, and others from B to A, could fill both pools and wait for each other.
 * So an owner's first connection leaves a quarter of the places to owners that have one elsewhere, and those go first.
 */
import { onAbort } from '../values/async.ts'
import type { Wait } from './source.ts'

export interface PoolOptions<T> {
  readonly size: number
  create(): Promise<T>
  usable(resource: T): boolean
  /** The resource keeps its place until this resolves. It must not reject. */
  destroy(resource: T): Promise<void>
  /** The error for a claim that waited too long, or that met a closed pool. */
  refusal(cause: 'timeout' | 'closed'): Error
}

export interface Claim {
  readonly owner?: string | undefined
  /** Whether the owner holds a connection of another pool, if that is known. */
  readonly engaged?: boolean | undefined
  readonly signal?: AbortSignal | undefined
  /** Limits the time in the queue, not the time to connect. */
  readonly waitMs?: number | undefined
}

interface Waiter<T> {
  readonly owner: string | undefined
  readonly engaged: boolean | undefined
  /** Answers `false` if the claim was given up meanwhile. */
  grant(resource: T): boolean
  refuse(reason: unknown): void
  timer?: NodeJS.Timeout
}

export const timerMsMax = 2 ** 31 - 1

export class Pool<T extends object> {
  readonly #options: PoolOptions<T>
  /** The longest idle first. */
  readonly #idle: { readonly resource: T; readonly sinceMs: number }[] = []
  readonly #leases = new Map<T, string | undefined>()
  readonly #queue = new Set<Waiter<T>>()
  /** Places whose resource is leased, or is being made or destroyed. */
  #taken = 0
  #owned = 0
  #closed = false

  constructor(options: PoolOptions<T>) {
    this.#options = options
  }

  get contended(): boolean {
    return this.#queue.size > 0
  }

  /** The resources in use, with their owners. */
  get leases(): ReadonlyMap<T, string | undefined> {
    return this.#leases
  }

  acquire(claim: Claim = {}): T | Promise<T> {
    const { owner, engaged, signal, waitMs } = claim
    signal?.throwIfAborted()
    if (this.#closed) throw this.#options.refusal('closed')
    const ready = this.#admits(claim) ? this.#takeIdle() : undefined
    if (ready) {
      this.#occupy(owner, 1)
      this.#leases.set(ready, owner)
      return ready
    }
    return new Promise((resolve, reject) => {
      let open = true
      const leave = (): boolean => {
        const wasOpen = open
        open = false
        unlisten()
        clearTimeout(waiter.timer)
        this.#queue.delete(waiter)
        return wasOpen
      }
      const waiter: Waiter<T> = {
        owner,
        engaged,
        grant(resource) {
          resolve(resource)
          return leave()
        },
        refuse(reason) {
          reject(reason)
          leave()
        },
      }
      const unlisten = onAbort(signal, () => waiter.refuse(signal?.reason))
      this.#queue.add(waiter)
      this.#dispatch()
      if (waitMs === undefined || !this.#queue.has(waiter)) return
      waiter.timer = setTimeout(() => waiter.refuse(this.#options.refusal('timeout')), Math.min(waitMs, timerMsMax))
    })
  }

  release(resource: T): void {
    const owner = this.#leases.get(resource)
    if (!this.#leases.delete(resource)) return
    this.#occupy(owner, -1)
    if (this.#closed || !this.#options.usable(resource)) this.#discard(resource)
    else this.#idle.push({ resource, sinceMs: performance.now() })
    this.#dispatch()
  }

  /** The owners that can go on only when another owner ends. */
  waits(): Wait[] {
    const owners = [...this.#leases.values()].filter((owner) => owner !== undefined)
    if (owners.length < this.#owned) return []
    const holders = owners.map((id) => ({ kind: 'global', id }) as const)
    return [...this.#queue].flatMap(({ owner, engaged }): Wait[] =>
      owner === undefined || this.#owned < this.#ownedMax(engaged)
        ? []
        : [{ waiter: { kind: 'global', id: owner }, holders, needs: 'any' }],
    )
  }

  /** Destroys the resources that have been idle for this long. */
  trim(idleMs: number): void {
    const latestMs = performance.now() - idleMs
    const kept = this.#idle.findIndex(({ sinceMs }) => sinceMs > latestMs)
    for (const { resource } of this.#idle.splice(0, kept < 0 ? this.#idle.length : kept)) this.#discard(resource)
  }

  refuseWaiting(reason: unknown): void {
    for (const waiter of this.#queue) waiter.refuse(reason)
  }

  /** Destroys every resource, also those in use. */
  async close(): Promise<void> {
    this.#closed = true
    this.refuseWaiting(this.#options.refusal('closed'))
    const resources = [...this.#idle.splice(0).map(({ resource }) => resource), ...this.#leases.keys()]
    await Promise.all(resources.map((resource) => this.#options.destroy(resource)))
  }

  #admits({ owner, engaged }: Claim): boolean {
    const { size } = this.#options
    if (owner !== undefined) return this.#taken < size && this.#owned < this.#ownedMax(engaged)
    return this.#taken < size || (this.#owned === size && this.#taken === size)
  }

  #ownedMax(engaged: boolean | undefined): number {
    const { size } = this.#options
    return engaged === false ? Math.max(1, size - Math.max(1, size >> 2)) : size
  }

  #occupy(owner: string | undefined, places: number): void {
    this.#taken += places
    if (owner !== undefined) this.#owned += places
  }

  #takeIdle(): T | undefined {
    for (let idle = this.#idle.pop(); idle; idle = this.#idle.pop()) {
      if (this.#options.usable(idle.resource)) return idle.resource
      void this.#options.destroy(idle.resource)
    }
    return undefined
  }

  #discard(resource: T): void {
    this.#taken++
    void this.#options.destroy(resource).then(() => {
      this.#taken--
      this.#dispatch()
    })
  }

  /** Leaves no waiter that could be admitted, so a new claim that can be overtakes nobody. */
  #dispatch(): void {
    if (this.#queue.size === 0) return
    this.#serve((waiter) => waiter.engaged === true)
    this.#serve(() => true)
  }

  #serve(eligible: (waiter: Waiter<T>) => boolean): void {
    for (const waiter of this.#queue) {
      if (!this.#admits({})) return
      if (!eligible(waiter) || !this.#admits(waiter)) continue
      this.#queue.delete(waiter)
      clearTimeout(waiter.timer)
      this.#occupy(waiter.owner, 1)
      const ready = this.#takeIdle()
      if (ready) this.#hand(waiter, ready)
      else void this.#create(waiter)
    }
  }

  #hand(waiter: Waiter<T>, resource: T): void {
    this.#leases.set(resource, waiter.owner)
    if (this.#closed) waiter.refuse(this.#options.refusal('closed'))
    if (!waiter.grant(resource)) this.release(resource)
  }

  async #create(waiter: Waiter<T>): Promise<void> {
    try {
      this.#hand(waiter, await this.#options.create())
    } catch (error) {
      this.#occupy(waiter.owner, -1)
      waiter.refuse(error)
      // With nothing connected, those behind would only meet the same failure, one time limit after another.
      if (this.#leases.size === 0) this.refuseWaiting(error)
      this.#dispatch()
    }
  }
}
