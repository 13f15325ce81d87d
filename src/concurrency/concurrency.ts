/** Puts the scheduler, the commit windows and the deadlock detector together. */

import { LRUCache } from 'lru-cache'
import type { Catalog, TransactionSettings } from '../catalog/index.ts'
import { type Clock, invariant, type Logger, systemClock, TransientMap } from '../runtime/index.ts'
import type { Branch, BranchOptions, Sources } from '../source/index.ts'
import { abortedMax } from './bounds.ts'
import type { Concurrency, ConcurrencyCounters, LockActivity, Scheduler } from './contract.ts'
import { DeadlockDetector } from './deadlock/detector.ts'
import { FragmentLocks } from './locks/intention-locks.ts'
import { LockManager, listLockWaits, type SchedulingProtocol } from './locks/lock-manager.ts'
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
  const attempts = new TransientMap<string, LockOwner>()
  const protocol = options.unscheduled ? noIsolation : protocolOf(catalog.transactions, clock, counters)
  const gate = new CommitWindowTable(clock, counters, () => detector.searchSoon())
  // A long queue for one row is a large graph. It is not searched for a waiter that nobody can be waiting for.
  const locks = new LockManager(protocol, counters, (awaited) => {
    if (awaited || gate.waiting > 0 || detector.knowsSourceWaits) detector.searchSoon()
  })
  const aborts = catalog.transactions.deadlock !== 'timeout'
  const rooms = [locks, gate]
  const detector = new DeadlockDetector({ sources, rooms, attempts, aborts, clock, counters, logger, ownerOfBranch })
  const shared = {
    protocol,
    locks,
    counters,
    fragments: new FragmentLocks(sources),
    keyLocksMax: catalog.limits.keyLocks,
  }

  /** Later branches follow the first and are served before newcomers, which keeps pools from filling with halves. */
  function beginBranch(source: string, branch: BranchOptions): Promise<Branch> {
    const attempt = attempts.get(branch.owner)
    if (attempt?.firstBranch) {
      const begin = (): Promise<Branch> => detector.beginBranch(source, { ...branch, engaged: true })
      return attempt.firstBranch.then(begin, begin)
    }
    const begun = detector.beginBranch(source, attempt ? { ...branch, engaged: false } : branch)
    if (attempt) attempt.firstBranch = begun
    return begun
  }

  async function inspect(): Promise<LockActivity> {
    const waits = await detector.inspect()
    return {
      transactions: [...attempts].map(([id, { beganMs, handle }]) => ({
        id,
        ms: Math.round(clock.now() - beganMs),
        restarts: handle.restarts,
      })),
      waits: waits.flatMap(({ waiter, holders, at }) => holders.map((holder) => ({ waiter, holder, at }))),
    }
  }

  return {
    scheduler: createScheduler(shared, attempts, clock),
    windows: {
      open: (handle) => gate.open(handle),
      assertClear: (tables) => gate.assertClear(tables),
      read: consistentRead({ gate, catalog, sources, clock }, counters),
    },
    gate,
    lockWaitMs: listLockWaits(catalog.transactions, sources, logger),
    beginBranch,
    counters,
    inspect,
    close: () => detector.close(),
  }
}

function createScheduler(
  shared: Omit<SchedulerContext, 'ended'>,
  attempts: TransientMap<string, LockOwner>,
  clock: Clock,
): Scheduler {
  const { protocol, locks } = shared
  const reclaimsByAge = new LRUCache<number, readonly Access[]>({ max: abortedMax })
  const scheduling: SchedulerContext = {
    ...shared,
    ended(attempt, committed) {
      const { id, age, restarts } = attempt.handle
      attempts.delete(id)
      protocol.ended?.(attempt, committed)
      locks.release(attempt)
      if (committed || restarts + 1 < protocol.reclaimsFrom || attempt.asked.length === 0) return
      reclaimsByAge.set(age, claimsAfter(attempt))
    },
  }
  return {
    begin(handle) {
      invariant(!attempts.get(handle.id), 'each attempt has an id of its own')
      const attempt = new LockOwner(handle, clock.now())
      const reclaims = handle.restarts > 0 ? reclaimsByAge.get(handle.age) : undefined
      if (reclaims) reclaimsByAge.delete(handle.age)
      attempts.set(handle.id, attempt)
      return new LockRequester(scheduling, attempt, reclaims)
    },
  }
}

function protocolOf(
  { scheduler, deadlock }: TransactionSettings,
  clock: Clock,
  counters: ConcurrencyCounters,
): SchedulingProtocol {
  const refuse: Refuse = (attempt, why) => {
    if (!attempt.abortable) return
    counters.refusals++
    attempt.abort(why)
  }
  if (scheduler === 'timestamp') return timestampOrdering(refuse)
  const policy = policyOf(deadlock, clock, refuse)
  return scheduler === 'locking' ? locking(policy) : optimistic(policy, refuse)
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
