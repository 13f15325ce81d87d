/**
 * Optimistic scheduling, with forward validation: the serial order is the order in which attempts validate.
 *
 * Running attempts ignore one another. One that validates aborts every running attempt that has read or written what
 * it wrote, by key or by predicate, and from then on its accesses are locks, until it has committed or been undone.
 *
 * Two kinds of access are locks from the start: those to a table without transactions, where a write cannot be kept
 * from others, and those of an attempt that began with claims, which is how one that keeps losing gets through.
 */

import type { LockManager, SchedulingProtocol } from '../locks/lock-manager.ts'
import { X } from '../locks/lock-set.ts'
import type { LockOwner } from '../locks/requester.ts'
import type { DeadlockPolicy, Refuse } from './locking.ts'

export function optimistic(policy: DeadlockPolicy, refuse: Refuse): SchedulingProtocol {
  async function validate(owner: LockOwner, locks: LockManager): Promise<void> {
    const { requested, handle } = owner
    // An attempt that validated earlier and conflicts with this one must end first, to keep commits in serial order.
    while ([...(locks.table.holders(owner, requested) ?? [])].some((other) => other.validated)) {
      await locks.acquire({ owner, accesses: requested, kind: 'check' })
    }
    handle.signal.throwIfAborted()
    owner.markValidated()
    for (const access of requested) {
      if (access.mode !== X) continue
      for (const loser of locks.table.holders(owner, [access]) ?? []) {
        refuse(loser, `used rows of ${access.entity.name} that another changed`)
      }
    }
  }

  return {
    reclaimsFrom: 2,
    waitsFor({ owner, accesses, kind }, other) {
      if (other.validated || kind === 'check') return other.validated
      return owner.claimed || other.claimed || accesses.some(({ intents }) => intents.some(({ exposed }) => exposed))
    },
    blocked: policy,
    validate,
  }
}
