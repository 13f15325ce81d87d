/**
 * The lock manager and its lock table. It grants accesses and queues those that must wait; the scheduling protocol
 * decides who must wait for whom.
 *
 * There is one queue, first come first served among requests that conflict, so a stream of readers cannot starve a
 * writer. A request passes an earlier one that waits for the requester's own locks, which is what lets an upgrade
 * through: T1 holds S on a row, T2 queues for X, and T1's own X goes first, since T2 could never have had its turn.
 *
 * A request of several accesses is granted whole or not at all.
 */

import type { Entity } from '../../catalog/index.ts'
import { EntenteError, entry, invariant, TransientSet } from '../../runtime/index.ts'
import type { Value } from '../../values/index.ts'
import type { ConcurrencyCounters } from '../contract.ts'
import type { WaitNode } from '../deadlock/detector.ts'
import type { IntentionLock } from './intention-locks.ts'
import { type Access, LockSet, rowKey } from './lock-set.ts'
import type { LockOwner } from './requester.ts'

export interface LockRequest {
  readonly owner: LockOwner
  readonly accesses: readonly Access[]
  /** A `claim` is an attempt's first request. A `check` acquires nothing, and only waits for the holders. */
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
  /** Called when the request starts to wait for these. The function that it returns is called when that wait ends. */
  blocked?(request: LockRequest, blockers: ReadonlySet<LockOwner>): (() => void) | undefined
  /** Fixes the attempt's place in the serial order. */
  validate?(owner: LockOwner, locks: LockManager): Promise<void>
  ended?(owner: LockOwner, committed: boolean): void
}

interface Waiter extends LockRequest {
  readonly wanted: LockSet
  /** The earlier waiters that it may overtake. */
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

  constructor(
    private readonly protocol: SchedulingProtocol,
    private readonly counters: ConcurrencyCounters,
    private readonly onWait: OnWait,
  ) {}

  get waiting(): number {
    return this.#queue.size
  }

  acquire(request: LockRequest, wait = true): Promise<void> {
    const { signal } = request.owner.handle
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
  release(owner: LockOwner): void {
    this.table.release(owner)
    for (const waiter of this.#queue) {
      if (waiter.owner === owner) waiter.settle(new EntenteError('CONFLICT', 'the transaction has ended'))
    }
    for (const waiter of this.#queue) {
      if (waiter.blockers.delete(owner) && waiter.blockers.size === 0) this.#retry(waiter)
    }
  }

  waits(): WaitNode[] {
    return [...this.#queue].map((waiter) => ({
      waiter: waiter.owner.handle.id,
      holders: [...waiter.blockers].map(({ handle }) => handle.id),
      needs: 'all',
      at: `locks on ${lockSubjectOf(waiter)}`,
      waive: (holder) => this.#pass(waiter, holder),
    }))
  }

  #blockers(request: LockRequest, waiter?: Waiter): Set<LockOwner> | undefined {
    const { owner, accesses } = request
    this.protocol.screen?.(request)
    let blockers = this.table.holders(owner, accesses)
    if (blockers)
      for (const holder of blockers) if (!this.protocol.waitsFor(request, holder, true)) blockers.delete(holder)
    if (request.kind !== 'check') {
      for (const earlier of this.#queue) {
        if (earlier === waiter) break
        if (waiter?.passed.has(earlier.owner) || !this.#queuesBehind(request, earlier)) continue
        blockers ??= new Set()
        blockers.add(earlier.owner)
      }
    }
    return blockers?.size ? blockers : undefined
  }

  #queuesBehind(request: LockRequest, earlier: Waiter): boolean {
    const { owner, accesses } = request
    return (
      earlier.owner !== owner &&
      accesses.some((access) => earlier.wanted.conflicts(access)) &&
      !earlier.accesses.some((access) => owner.lockSet.conflicts(access)) &&
      this.protocol.waitsFor(request, earlier.owner, false)
    )
  }

  #grant({ owner, accesses, kind }: LockRequest): void {
    if (kind !== 'check') for (const access of accesses) this.table.grant(owner, access)
  }

  #enqueue(request: LockRequest, blockers: Set<LockOwner>): Promise<void> {
    const { signal } = request.owner.handle
    const wanted = new LockSet()
    if (request.kind !== 'check') for (const access of request.accesses) wanted.add(access)
    this.counters.lockWaits++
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
      // An attempt that holds nothing cannot close a cycle.
      if (!request.owner.holdsNothing) this.onWait(this.#awaited(request.owner))
    })
  }

  #awaited(owner: LockOwner): boolean {
    for (const { blockers } of this.#queue) if (blockers.has(owner)) return true
    return false
  }

  #block(waiter: Waiter): void {
    waiter.unblocked?.()
    waiter.unblocked = this.protocol.blocked?.(waiter, waiter.blockers)
  }

  #retry(waiter: Waiter): void {
    const blockers = this.#blockers(waiter, waiter)
    if (!this.#queue.has(waiter)) return
    if (blockers) {
      waiter.blockers = blockers
      this.#block(waiter)
      this.onWait(this.#awaited(waiter.owner))
    } else {
      this.#grant(waiter)
      waiter.settle()
    }
  }

  /**
   * Lets a waiter overtake one that only precedes it in the queue. One that holds nothing may not, to avoid starvation.
   */
  #pass(waiter: Waiter, id: string): boolean {
    const ahead = [...waiter.blockers].find(({ handle }) => handle.id === id)
    if (!ahead || waiter.owner.holdsNothing) return false
    if (waiter.accesses.some((access) => ahead.lockSet.conflicts(access))) return false
    waiter.passed.add(ahead)
    this.#retry(waiter)
    return true
  }
}

interface EntityIndex {
  readonly byKey: Map<Value, LockOwner[]>
  readonly all: TransientSet<LockOwner>
  /** Those who hold a predicate or the whole entity. */
  readonly broad: TransientSet<LockOwner>
}

/** The locks of the live attempts, indexed so that an access is compared only with those that could conflict. */
class LockTable {
  readonly #entities = new Map<Entity, EntityIndex>()
  readonly #intents = new Map<IntentionLock, TransientSet<LockOwner>>()

  /** The other attempts that hold something in conflict with one of the accesses; `undefined` if there is none. */
  holders(asker: LockOwner, accesses: readonly Access[]): Set<LockOwner> | undefined {
    let found: Set<LockOwner> | undefined
    for (const access of accesses) {
      for (const holder of this.#candidates(access)) {
        if (holder === asker || found?.has(holder) || !holder.lockSet.conflicts(access)) continue
        found ??= new Set()
        found.add(holder)
      }
    }
    return found
  }

  #candidates(access: Access): Iterable<LockOwner> {
    const { byKey, all, broad } = this.#index(access.entity)
    const shared = access.kind === 'rows' ? broad : all
    let candidates: Set<LockOwner> | undefined
    const include = (more: Iterable<LockOwner> | undefined): void => {
      for (const owner of more ?? nobody) {
        candidates ??= new Set(shared)
        candidates.add(owner)
      }
    }
    if (access.kind === 'rows') for (const row of access.rows) include(byKey.get(rowKey(access.entity, row)))
    for (const { conflicting } of access.intents) for (const other of conflicting) include(this.#intents.get(other))
    return candidates ?? shared
  }

  grant(owner: LockOwner, access: Access): void {
    invariant(!owner.ended, 'no lock is granted to a transaction that has ended')
    const { byKey, all, broad } = this.#index(access.entity)
    all.add(owner)
    if (access.kind === 'predicate') broad.add(owner)
    else if (access.mode > (owner.lockSet.holdings.get(access.entity)?.whole ?? 0)) {
      for (const row of access.rows) {
        const key = rowKey(access.entity, row)
        const holders = byKey.get(key)
        if (!holders) byKey.set(key, [owner])
        else if (!holders.includes(owner)) holders.push(owner)
      }
    }
    for (const intent of access.intents) entry(this.#intents, intent, () => new TransientSet()).add(owner)
    owner.lockSet.add(access)
  }

  release(owner: LockOwner): void {
    for (const [entity, holding] of owner.lockSet.holdings) {
      const { byKey, all, broad } = this.#index(entity)
      all.delete(owner)
      broad.delete(owner)
      for (const key of holding.keys.keys()) {
        const holders = byKey.get(key)
        // The array is emptied as well, because a discarded table of the map may still refer to it.
        if (holders?.includes(owner)) holders.splice(holders.indexOf(owner), 1)
        if (!holders?.length) byKey.delete(key)
      }
    }
    for (const intent of owner.lockSet.intents) this.#intents.get(intent)?.delete(owner)
  }

  #index(entity: Entity): EntityIndex {
    return entry(this.#entities, entity, () => ({
      byKey: new Map(),
      all: new TransientSet(),
      broad: new TransientSet(),
    }))
  }
}

const nobody: readonly LockOwner[] = []
