/**
 * Grants accesses, and queues those that must wait. Who must wait for whom is the protocol's to say.
 *
 * There is one queue, first come first served among requests that conflict, so a stream of readers cannot starve a
 * writer. A request passes an earlier one that waits for the asker's own locks, which is what lets an upgrade
 * through: T1 holds S on a row, T2 queues for X, and T1's own X goes first, since T2 could never have had its turn.
 *
 * A request of several accesses is granted whole or not at all.
 */

import type { Entity, TransactionSettings } from '../../catalog/index.ts'
import { EntenteError, entry, invariant, type Logger, TransientSet } from '../../runtime/index.ts'
import type { Source, Sources } from '../../source/index.ts'
import type { Value } from '../../values/index.ts'
import { blindWaitMs } from '../bounds.ts'
import type { ConcurrencyCounters } from '../contract.ts'
import type { WaitNode } from '../deadlock/detector.ts'
import type { IntentionLock } from './intention-locks.ts'
import { type Access, LockSet, rowKey } from './lock-set.ts'
import type { LockOwner } from './requester.ts'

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

interface EntityIndex {
  readonly byKey: Map<Value, LockOwner[]>
  readonly all: TransientSet<LockOwner>
  /** Those who hold a predicate or the whole entity. */
  readonly broad: TransientSet<LockOwner>
}

/** The live attempts' footprints, indexed so that a key meets only the attempts that could conflict with it. */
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
      for (const attempt of more ?? nobody) {
        candidates ??= new Set(shared)
        candidates.add(attempt)
      }
    }
    if (access.kind === 'rows') for (const row of access.rows) include(byKey.get(rowKey(access.entity, row)))
    for (const { rivals } of access.intents) for (const rival of rivals) include(this.#intents.get(rival))
    return candidates ?? shared
  }

  grant(attempt: LockOwner, access: Access): void {
    invariant(!attempt.ended, 'no lock is granted to a transaction that has ended')
    const { byKey, all, broad } = this.#index(access.entity)
    all.add(attempt)
    if (access.kind === 'predicate') broad.add(attempt)
    else if (access.mode > (attempt.lockSet.holdings.get(access.entity)?.whole ?? 0)) {
      for (const row of access.rows) {
        const key = rowKey(access.entity, row)
        const holders = byKey.get(key)
        if (!holders) byKey.set(key, [attempt])
        else if (!holders.includes(attempt)) holders.push(attempt)
      }
    }
    for (const intent of access.intents) entry(this.#intents, intent, () => new TransientSet()).add(attempt)
    attempt.lockSet.add(access)
  }

  release(attempt: LockOwner): void {
    for (const [entity, holding] of attempt.lockSet.holdings) {
      const { byKey, all, broad } = this.#index(entity)
      all.delete(attempt)
      broad.delete(attempt)
      for (const key of holding.keys.keys()) {
        const holders = byKey.get(key)
        // The array is emptied as well, because a discarded table of the map may still refer to it.
        if (holders?.includes(attempt)) holders.splice(holders.indexOf(attempt), 1)
        if (!holders?.length) byKey.delete(key)
      }
    }
    for (const intent of attempt.lockSet.intents) this.#intents.get(intent)?.delete(attempt)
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

/**
 * Says how long a branch may wait for a lock at a source: to the transaction's own deadline where the detector would
 * see a cycle, and briefly elsewhere. The sources are asked in the background, since one may be down.
 */
export function listLockWaits(
  settings: TransactionSettings,
  sources: Sources,
  logger: Logger,
): (source: string) => number {
  if (settings.deadlock === 'timeout') return () => blindWaitMs
  const states = new Map<string, 'asked' | 'visible' | 'hidden'>()

  function ask(source: Source): void {
    const { name } = source
    states.set(name, 'asked')
    source.capabilities().then(
      ({ visibleWaits, rowLocks }) => {
        states.set(name, visibleWaits ? 'visible' : 'hidden')
        if (visibleWaits || !rowLocks) return
        const consequence = `a transaction that waits there for ${blindWaitMs} ms runs again, deadlocked or not`
        logger.warn({ source: name }, `source ${name} does not show its lock waits, so ${consequence}`)
      },
      () => states.delete(name),
    )
  }

  for (const source of sources.all) ask(source)
  return (source) => {
    if (!states.has(source)) ask(sources.get(source))
    return states.get(source) === 'visible' ? settings.timeoutMs : blindWaitMs
  }
}
