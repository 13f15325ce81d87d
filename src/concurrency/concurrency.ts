/** Puts the scheduler, the commit windows and the deadlock detector together. */

import { LRUCache } from 'lru-cache'
import type { Catalog, TransactionSettings } from '../catalog/index.ts'
import { type Clock, invariant, type Logger, systemClock, TransientMap } from '../runtime/index.ts'
import type { Branch, BranchOptions, Source, Sources } from '../source/index.ts'
import { abortedMax, blindWaitMs } from './bounds.ts'
import type { Concurrency, ConcurrencyCounters, LockActivity, Scheduler } from './contract.ts'
import { DeadlockDetector } from './deadlock/detector.ts'
import { FragmentLocks } from './locks/intention-locks.ts'
import { LockManager, type SchedulingProtocol } from './locks/lock-manager.ts'
import type { Access } from './locks/lock-set.ts'
import { claimsAfter, LockOwner, LockRequester, type SchedulerContext } from './locks/requester.ts'
import { locking, policyOf, type Refuse } from './schedulers/locking.ts'
import { optimistic } from './schedulers/optimistic.ts'
import { timestampOrdering } from './schedulers/timestamp.ts'
import { consistentRead } from './snapshot/consistent-read.ts'
import { CommitWindowTable } from './snapshot/windows.ts'

export interface ConcurrencyOptions {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly logger: Logger
  /** The attempt that a prepared branch belongs to, if it is one of ours. */
  ownerOfBranch(name: string): string | undefined
  /** Grants everything at once, so that a test can show what the scheduler prevents. */
  readonly unscheduled?: boolean | undefined
  readonly clock?: Clock | undefined
}

export function createConcurrency(options: ConcurrencyOptions): Concurrency {
  const { catalog, sources, logger, ownerOfBranch, clock = systemClock } = options
  const counters = noCounts()
  const owners = new TransientMap<string, LockOwner>()
  const protocol = options.unscheduled ? noIsolation : protocolOf(catalog.transactions, clock, counters)
  const gate = new CommitWindowTable(clock, counters, () => detector.searchSoon())
  // A long queue for one row is a large graph. It is not searched for a waiter that nobody can be waiting for.
  const locks = new LockManager(protocol, counters, (awaited) => {
    if (awaited || gate.waiting > 0 || detector.knowsSourceWaits) detector.searchSoon()
  })
  const aborts = catalog.transactions.deadlock !== 'timeout'
  const queues = [locks, gate]
  const detector = new DeadlockDetector({ sources, queues, owners, aborts, clock, counters, logger, ownerOfBranch })
  const shared = {
    protocol,
    locks,
    counters,
    fragments: new FragmentLocks(sources),
    keyLocksMax: catalog.limits.keyLocks,
  }

  /**
   * An attempt's later branches wait for its first, and then have priority, so half-begun attempts cannot fill a pool.
   */
  function beginBranch(source: string, branch: BranchOptions): Promise<Branch> {
    const owner = owners.get(branch.owner)
    if (owner?.firstBranch) {
      const begin = (): Promise<Branch> => detector.beginBranch(source, { ...branch, engaged: true })
      return owner.firstBranch.then(begin, begin)
    }
    const begun = detector.beginBranch(source, owner ? { ...branch, engaged: false } : branch)
    if (owner) owner.firstBranch = begun
    return begun
  }

  async function inspect(): Promise<LockActivity> {
    const waits = await detector.inspect()
    return {
      transactions: [...owners].map(([id, { beganMs, handle }]) => ({
        id,
        ms: Math.round(clock.now() - beganMs),
        restarts: handle.restarts,
      })),
      waits: waits.flatMap(({ waiter, holders, at }) => holders.map((holder) => ({ waiter, holder, at }))),
    }
  }

  return {
    scheduler: createScheduler(shared, owners, clock),
    windows: {
      open: (handle) => gate.open(handle),
      assertClear: (tables) => gate.assertClear(tables),
      read: consistentRead({ gate, catalog, sources, clock }, counters),
    },
    gate,
    lockWaitMs: lockWaitLimits(catalog.transactions, sources, logger),
    beginBranch,
    counters,
    inspect,
    close: () => detector.close(),
  }
}

function createScheduler(
  shared: Omit<SchedulerContext, 'ended'>,
  owners: TransientMap<string, LockOwner>,
  clock: Clock,
): Scheduler {
  const { protocol, locks } = shared
  const reclaimsByAge = new LRUCache<number, readonly Access[]>({ max: abortedMax })
  const scheduling: SchedulerContext = {
    ...shared,
    ended(owner, committed) {
      const { id, age, restarts } = owner.handle
      owners.delete(id)
      protocol.ended?.(owner, committed)
      locks.release(owner)
      if (committed || restarts + 1 < protocol.reclaimsFrom || owner.requested.length === 0) return
      reclaimsByAge.set(age, claimsAfter(owner))
    },
  }
  return {
    begin(handle) {
      invariant(!owners.get(handle.id), 'each attempt has an id of its own')
      const owner = new LockOwner(handle, clock.now())
      const reclaims = handle.restarts > 0 ? reclaimsByAge.get(handle.age) : undefined
      if (reclaims) reclaimsByAge.delete(handle.age)
      owners.set(handle.id, owner)
      return new LockRequester(scheduling, owner, reclaims)
    },
  }
}

function protocolOf(
  { scheduler, deadlock }: TransactionSettings,
  clock: Clock,
  counters: ConcurrencyCounters,
): SchedulingProtocol {
  const refuse: Refuse = (owner, why) => {
    if (!owner.abortable) return
    counters.refusals++
    owner.abort(why)
  }
  if (scheduler === 'timestamp') return timestampOrdering(refuse)
  const policy = policyOf(deadlock, clock, refuse)
  return scheduler === 'locking' ? locking(policy) : optimistic(policy, refuse)
}

/**
 * Returns how long a branch may wait for a lock at each source: until the transaction's time limit where the detector
 * would see a cycle, and briefly elsewhere. The sources are asked in the background, since one may be down.
 */
function lockWaitLimits(settings: TransactionSettings, sources: Sources, logger: Logger): (source: string) => number {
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

const noIsolation: SchedulingProtocol = { reclaimsFrom: Number.POSITIVE_INFINITY, waitsFor: () => false }

export const noCounts = (): ConcurrencyCounters => ({
  lockWaits: 0,
  escalations: 0,
  deadlocks: 0,
  refusals: 0,
  sourceSamples: 0,
  snapshotReads: 0,
  windowsHeld: 0,
})
