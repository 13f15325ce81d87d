/**
 * Grants accesses, and queues those that must wait. Who must wait for whom is the protocol's to say.
 *
 * There is one queue, first come first served among requests that conflict, so a stream of readers cannot starve a
 * writer. A request passes an earlier one that waits for the asker's own locks, which is what lets an upgrade
 * through: T1 holds S on a row, T2 queues for X, and T1's own X goes first, since T2 could never have had its turn.
 *
 * A request of several accesses is granted whole or not at all.
 */
import { EntenteError } from '../../runtime/errors.ts'
import type { ConcurrencyCounters } from '../contract.ts'
import type { WaitNode } from '../deadlock/wait-graph.ts'
import type { LockOwner } from './attempt.ts'
import { LockSet } from './footprint.ts'
import type { Access } from './lock-set.ts'
import { LockTable } from './lock-table.ts'

export interface LockRequest {
  readonly attempt: LockOwner
  readonly accesses: readonly Access[]
  /** A `claim` comes before all else. A `check` is granted nothing, and only waits for the holders. */
  readonly kind: 'access' | 'claim' | 'check'
}

/** A scheduler's rules. It refuses a request by aborting its attempt. */
export interface SchedulingProtocol {
  /** The restart from which an attempt begins by claiming what the one before it asked for. */
  readonly reclaimsFrom: number
  /** Called before each try to grant the request. */
  screen?(request: LockRequest): void
  /** Whether the request must wait for another attempt, which holds something in conflict or has queued for it. */
  waitsFor(request: LockRequest, other: LockOwner, holds: boolean): boolean
  /** Called when the request starts to wait for these. What it answers is called when that wait is over. */
  blocked?(request: LockRequest, blockers: ReadonlySet<LockOwner>): (() => void) | undefined
  /** Fixes the attempt's place in the serial order. */
  validate?(attempt: LockOwner, locks: LockManager): Promise<void>
  ended?(attempt: LockOwner, committed: boolean): void
}

interface Waiter extends LockRequest {
  readonly wanted: LockSet
  /** Those in the queue whom it may pass. */
  readonly passed: Set<LockOwner>
  blockers: Set<LockOwner>
  unblocked: (() => void) | undefined
  settle(error?: unknown): void
}

/** Told of each wait that may have closed a cycle, and whether anyone in this queue waits for the waiter. */
type OnWait = (awaited: boolean) => void

export const granted: Promise<void> = Promise.resolve()

export const lockSubjectOf = ({ accesses }: LockRequest): string =>
  [...new Set(accesses.map(({ entity }) => entity.name))].join(', ')

export class LockManager {
  readonly table = new LockTable()
  readonly #queue = new Set<Waiter>()
  readonly #protocol: SchedulingProtocol
  readonly #counters: ConcurrencyCounters
  readonly #onWait: OnWait

  constructor(protocol: SchedulingProtocol, counters: ConcurrencyCounters, onWait: OnWait) {
    this.#protocol = protocol
    this.#counters = counters
    this.#onWait = onWait
  }

  get waiting(): number {
    return this.#queue.size
  }

  acquire(request: LockRequest, wait = true): Promise<void> {
    const { signal } = request.attempt.handle
    const blockers = this.#blockers(request)
    if (signal.aborted) return Promise.reject(signal.reason)
    if (!blockers) {
      this.#grant(request)
      return granted
    }
    if (wait) return this.#enqueue(request, blockers)
    return Promise.reject(
      new EntenteError('CONFLICT', `another transaction has locked rows of ${lockSubjectOf(request)}`),
    )
  }

  /** Gives up all that the attempt holds or waits for. */
  release(attempt: LockOwner): void {
    this.table.release(attempt)
    for (const waiter of this.#queue) {
      if (waiter.attempt === attempt) waiter.settle(new EntenteError('CONFLICT', 'the transaction has ended'))
    }
    for (const waiter of this.#queue) {
      if (waiter.blockers.delete(attempt) && waiter.blockers.size === 0) this.#retry(waiter)
    }
  }

  waits(): WaitNode[] {
    return [...this.#queue].map((waiter) => ({
      waiter: waiter.attempt.handle.id,
      holders: [...waiter.blockers].map(({ handle }) => handle.id),
      needs: 'all',
      at: `locks on ${lockSubjectOf(waiter)}`,
      waive: (holder) => this.#pass(waiter, holder),
    }))
  }

  #blockers(request: LockRequest, waiter?: Waiter): Set<LockOwner> | undefined {
    const { attempt, accesses } = request
    this.#protocol.screen?.(request)
    let blockers = this.table.holders(attempt, accesses)
    if (blockers)
      for (const holder of blockers) if (!this.#protocol.waitsFor(request, holder, true)) blockers.delete(holder)
    if (request.kind !== 'check') {
      for (const earlier of this.#queue) {
        if (earlier === waiter) break
        if (waiter?.passed.has(earlier.attempt) || !this.#queuesBehind(request, earlier)) continue
        blockers ??= new Set()
        blockers.add(earlier.attempt)
      }
    }
    return blockers?.size ? blockers : undefined
  }

  #queuesBehind(request: LockRequest, earlier: Waiter): boolean {
    const { attempt, accesses } = request
    return (
      earlier.attempt !== attempt &&
      accesses.some((access) => earlier.wanted.conflicts(access)) &&
      !earlier.accesses.some((access) => attempt.lockSet.conflicts(access)) &&
      this.#protocol.waitsFor(request, earlier.attempt, false)
    )
  }

  #grant({ attempt, accesses, kind }: LockRequest): void {
    if (kind !== 'check') for (const access of accesses) this.table.grant(attempt, access)
  }

  #enqueue(request: LockRequest, blockers: Set<LockOwner>): Promise<void> {
    const { signal } = request.attempt.handle
    const wanted = new LockSet()
    if (request.kind !== 'check') for (const access of request.accesses) wanted.add(access)
    this.#counters.lockWaits++
    return new Promise((resolve, reject) => {
      const abort = (): void => waiter.settle(signal.reason)
      const settle = (error?: unknown): void => {
        this.#queue.delete(waiter)
        signal.removeEventListener('abort', abort)
        waiter.unblocked?.()
        if (error === undefined) resolve()
        else reject(error)
      }
      const waiter: Waiter = { ...request, wanted, passed: new Set(), blockers, unblocked: undefined, settle }
      signal.addEventListener('abort', abort)
      this.#queue.add(waiter)
      this.#block(waiter)
      // Nobody waits yet for a newcomer that holds nothing.
      if (!request.attempt.emptyHanded) this.#onWait(this.#awaited(request.attempt))
    })
  }

  #awaited(attempt: LockOwner): boolean {
    for (const { blockers } of this.#queue) if (blockers.has(attempt)) return true
    return false
  }

  #block(waiter: Waiter): void {
    waiter.unblocked?.()
    waiter.unblocked = this.#protocol.blocked?.(waiter, waiter.blockers)
  }

  #retry(waiter: Waiter): void {
    const blockers = this.#blockers(waiter, waiter)
    if (!this.#queue.has(waiter)) return
    if (blockers) {
      waiter.blockers = blockers
      this.#block(waiter)
      this.#onWait(this.#awaited(waiter.attempt))
    } else {
      this.#grant(waiter)
      waiter.settle()
    }
  }

  /** Lets a waiter pass one who is only ahead of it in the queue. Newcomers may not, or they could starve that one. */
  #pass(waiter: Waiter, id: string): boolean {
    const ahead = [...waiter.blockers].find(({ handle }) => handle.id === id)
    if (!ahead || waiter.attempt.emptyHanded) return false
    if (waiter.accesses.some((access) => ahead.lockSet.conflicts(access))) return false
    waiter.passed.add(ahead)
    this.#retry(waiter)
    return true
  }
}
