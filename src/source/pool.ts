/**
 * A pool of connections that knows who holds them and who waits, since a deadlock can run through it.
 *
 * A lease with an owner may last while its owner waits for something else; one without ends by itself. Once
 * owners hold every place, one more is opened for the others. A query thus never waits for transactions that
 * in turn wait for the query.
 *
 * Transactions that go from source A to B, and others from B to A, could fill both pools and wait for each other.
 * So an owner's first connection leaves a quarter of the places to owners that have one elsewhere, and those go first.
 *
 * A server may allow fewer connections than the pool has places. The pool then shrinks to what it holds, and claims
 * queue as usual. While any wait, it tries now and then to open one more.
 */

import { onAbort, TransientSet } from '../runtime/index.ts'
import type { Wait } from './source.ts'

export interface PoolOptions<T> {
  readonly size: number
  /** `others` counts the resources that the pool holds or is making besides this one. */
  create(others: number): Promise<T>
  usable(resource: T): boolean
  /** The resource keeps its place until this resolves. It must not reject. */
  destroy(resource: T): Promise<void>
  /** The error for a claim that waited too long, or that met a closed pool. */
  refusal(cause: 'timeout' | 'closed'): Error
  readonly serverLimit?: ServerLimit
}

export interface ServerLimit {
  /** Whether `create` failed because the server allows no more connections. */
  isReached(error: unknown): boolean
  /** Called after such a failure, so that another pool on the same server can give up a connection. */
  makeRoom(): void
}

export interface PoolRequest {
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
  readonly waitMs: number | undefined
  /** False once the claim has been answered or given up. */
  open: boolean
  timer?: NodeJS.Timeout
}

export const timerMsMax = 2 ** 31 - 1

/** The pauses between tries to open a connection at a full server. They double, and are short while there is none. */
const growthPauseMs = { least: 10, whileEmpty: 100, most: 1000 }
/** How long claims wait for a full server that gives this pool no connection at all. */
const emptyMsMax = 4000

export class Pool<T extends object> {
  readonly #options: PoolOptions<T>
  /** The longest idle first. */
  readonly #idle: { readonly resource: T; readonly sinceMs: number }[] = []
  readonly #leases = new Map<T, string | undefined>()
  readonly #queue = new TransientSet<Waiter<T>>()
  /** Places whose resource is leased, or is being made or destroyed. */
  #taken = 0
  #owned = 0
  #closed = false
  /** How many resources the server has been found to allow. */
  #capacity = Infinity
  #growth: NodeJS.Timeout | undefined
  #growthPauseMs = growthPauseMs.least
  #spare: Promise<void> | undefined

  constructor(options: PoolOptions<T>) {
    this.#options = options
  }

  get contended(): boolean {
    return this.#queue.size > 0
  }

  /** How many resources there are: idle, leased, or being made or destroyed. */
  get held(): number {
    return this.#taken + this.#idle.length
  }

  /** The places for now. Under a server's limit, one connection is left for the extra place. */
  get size(): number {
    return Math.min(this.#options.size, Math.max(1, this.#capacity - 1))
  }

  /** The resources in use, with their owners. */
  get leases(): ReadonlyMap<T, string | undefined> {
    return this.#leases
  }

  acquire(claim: PoolRequest = {}): T | Promise<T> {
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
      const leave = (): boolean => {
        const wasOpen = waiter.open
        waiter.open = false
        unlisten()
        clearTimeout(waiter.timer)
        this.#queue.delete(waiter)
        return wasOpen
      }
      const waiter: Waiter<T> = {
        owner,
        engaged,
        waitMs,
        open: true,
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
      this.#enqueue(waiter)
    })
  }

  release(resource: T): void {
    const owner = this.#leases.get(resource)
    if (!this.#leases.delete(resource)) return
    this.#occupy(owner, -1)
    if (this.#closed || this.held >= this.#capacity || !this.#options.usable(resource)) this.#discard(resource)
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

  /** Destroys the resources that have been idle for this long, as long as the pool still holds `least`. */
  trim(idleMs: number, least = 0): void {
    const latestMs = performance.now() - idleMs
    const kept = this.#idle.findIndex(({ sinceMs }) => sinceMs > latestMs)
    const surplus = Math.min(kept < 0 ? this.#idle.length : kept, this.#idle.length + this.#leases.size - least)
    for (const { resource } of this.#idle.splice(0, surplus)) this.#discard(resource)
  }

  /** Makes a resource ahead of need, unless the pool has one. */
  async ensureOne(): Promise<void> {
    if (this.#taken > 0 || this.#idle.some(({ resource }) => this.#options.usable(resource))) return
    this.trim(0)
    this.#spare ??= this.#addIdle().finally(() => {
      this.#spare = undefined
    })
    await this.#spare
  }

  /** Gives one resource back to a full server: an idle one now, or else the next that is released. */
  shrink(): void {
    this.#capacity = Math.max(0, this.held - 1)
    this.#growthPauseMs = growthPauseMs.most
    const idle = this.#idle.shift()
    if (idle) this.#discard(idle.resource)
  }

  refuseWaiting(reason: unknown): void {
    for (const waiter of this.#queue) waiter.refuse(reason)
  }

  /** Destroys every resource, also those in use. */
  async close(): Promise<void> {
    this.#closed = true
    clearTimeout(this.#growth)
    this.refuseWaiting(this.#options.refusal('closed'))
    const resources = [...this.#idle.splice(0).map(({ resource }) => resource), ...this.#leases.keys()]
    await Promise.all(resources.map((resource) => this.#options.destroy(resource)))
  }

  #admits({ owner, engaged }: PoolRequest): boolean {
    const { size } = this
    if (this.#taken >= this.#capacity) return false
    if (owner !== undefined) return this.#taken < size && this.#owned < this.#ownedMax(engaged)
    return this.#taken < size || this.#taken === this.#owned
  }

  #ownedMax(engaged: boolean | undefined): number {
    const { size } = this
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

  #enqueue(waiter: Waiter<T>): void {
    const { waitMs } = waiter
    this.#queue.add(waiter)
    this.#dispatch()
    if (waitMs === undefined || !this.#queue.has(waiter)) return
    waiter.timer = setTimeout(() => waiter.refuse(this.#options.refusal('timeout')), Math.min(waitMs, timerMsMax))
  }

  /** Leaves no waiter that could be admitted, so a new claim that can be overtakes nobody. */
  #dispatch(): void {
    if (this.#queue.size === 0) return
    this.#serve((waiter) => waiter.engaged === true)
    this.#serve(() => true)
    if (!this.#growth) this.#growLater(performance.now())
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
      this.#hand(waiter, await this.#options.create(this.held - 1))
    } catch (error) {
      this.#occupy(waiter.owner, -1)
      if (!this.#closed && this.#isServerFull(error)) return waiter.open ? this.#enqueue(waiter) : this.#dispatch()
      waiter.refuse(error)
      // With nothing connected, those behind would only meet the same failure, one time limit after another.
      if (this.#leases.size === 0) this.refuseWaiting(error)
      this.#dispatch()
    }
  }

  /** Shrinks the pool to what it holds, if this error says that the server allows no more. */
  #isServerFull(error: unknown): boolean {
    const { serverLimit } = this.#options
    if (!serverLimit?.isReached(error)) return false
    this.#capacity = Math.min(this.#capacity, this.held)
    serverLimit.makeRoom()
    return true
  }

  async #addIdle(): Promise<void> {
    const resource = await this.#options.create(this.held)
    if (this.#closed) return this.#options.destroy(resource)
    this.#idle.push({ resource, sinceMs: performance.now() })
    this.#capacity = this.held > this.#options.size ? Infinity : Math.max(this.#capacity, this.held)
    this.#dispatch()
  }

  /** `heldAtMs` is when the pool last held a resource, or claims began to wait. */
  #growLater(heldAtMs: number): void {
    this.#growth = undefined
    if (this.#capacity === Infinity || this.#queue.size === 0) return
    const pauseMs = Math.min(this.#growthPauseMs, this.held > 0 ? Infinity : growthPauseMs.whileEmpty)
    this.#growth = setTimeout(() => void this.#grow(heldAtMs), pauseMs)
  }

  async #grow(heldAtMs: number): Promise<void> {
    try {
      await this.#addIdle()
      this.#growthPauseMs = growthPauseMs.least
    } catch (error) {
      this.#growthPauseMs = Math.min(this.#growthPauseMs * 2, growthPauseMs.most)
      const mayPass = this.#isServerFull(error) && performance.now() - heldAtMs < emptyMsMax
      if (this.held === 0 && !mayPass) this.refuseWaiting(error)
    }
    this.#growLater(this.held > 0 ? performance.now() : heldAtMs)
  }
}
