/** Rigorous two-phase locking: whoever conflicts waits, and all locks are held to the end. */
import type { TransactionSettings } from '../../catalog/index.ts'
import type { Clock } from '../../runtime/index.ts'
import { blindWaitMs } from '../bounds.ts'
import { type LockRequest, lockSubjectOf, type SchedulingProtocol } from '../locks/lock-manager.ts'
import type { LockOwner } from '../locks/requester.ts'

/** Aborts an attempt if it still can be. `why` completes "the transaction …". */
export type Refuse = (owner: LockOwner, why: string) => void

export type DeadlockPolicy = NonNullable<SchedulingProtocol['blocked']>

/** What a deadlock policy does about a wait. Claims are exempt: an attempt that holds nothing cannot close a cycle. */
export function policyOf(name: TransactionSettings['deadlock'], clock: Clock, refuse: Refuse): DeadlockPolicy {
  const policies: Record<typeof name, DeadlockPolicy> = {
    detect: () => undefined,
    'wait-die'(request, blockers) {
      const dies = [...blockers].some((other) => other.abortable && other.olderThan(request.owner))
      if (dies) refuse(request.owner, `gave way to an older one on ${lockSubjectOf(request)}`)
      return undefined
    },
    'wound-wait'(request, blockers) {
      for (const other of [...blockers]) {
        if (request.owner.olderThan(other)) refuse(other, `gave way to an older one on ${lockSubjectOf(request)}`)
      }
      return undefined
    },
    timeout: (request) => clock.after(blindWaitMs, () => refuse(request.owner, waitedTooLong(request))),
  }
  return (request, blockers) => (request.kind === 'claim' ? undefined : policies[name](request, blockers))
}

const waitedTooLong = (request: LockRequest): string =>
  `waited ${blindWaitMs} ms for a lock on ${lockSubjectOf(request)}`

export function locking(policy: DeadlockPolicy): SchedulingProtocol {
  return { reclaimsFrom: 1, waitsFor: () => true, blocked: policy }
}
