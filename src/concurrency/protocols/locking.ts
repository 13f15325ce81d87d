/** Rigorous two-phase locking: whoever conflicts waits, and all locks are held to the end. */
import type { TransactionSettings } from '../../catalog/model.ts'
import type { Attempt } from '../attempt.ts'
import { blindWaitMs } from '../bounds.ts'
import type { Clock } from '../clock.ts'
import { type Protocol, type Request, subjectOf } from '../lock-manager.ts'

/** Aborts an attempt if it still can be. `why` completes "the transaction …". */
export type Refuse = (attempt: Attempt, why: string) => void

export type Policy = NonNullable<Protocol['blocked']>

/** What a deadlock policy does about a wait. Claims are spared: who holds nothing yet closes no cycle. */
export function policyOf(name: TransactionSettings['deadlock'], clock: Clock, refuse: Refuse): Policy {
  const policies: Record<typeof name, Policy> = {
    detect: () => undefined,
    'wait-die'(request, blockers) {
      const dies = [...blockers].some((other) => other.abortable && other.olderThan(request.attempt))
      if (dies) refuse(request.attempt, `gave way to an older one on ${subjectOf(request)}`)
      return undefined
    },
    'wound-wait'(request, blockers) {
      for (const other of [...blockers]) {
        if (request.attempt.olderThan(other)) refuse(other, `gave way to an older one on ${subjectOf(request)}`)
      }
      return undefined
    },
    timeout: (request) => clock.after(blindWaitMs, () => refuse(request.attempt, waitedTooLong(request))),
  }
  return (request, blockers) => (request.kind === 'claim' ? undefined : policies[name](request, blockers))
}

const waitedTooLong = (request: Request): string => `waited ${blindWaitMs} ms for a lock on ${subjectOf(request)}`

export function locking(policy: Policy): Protocol {
  return { reclaimsFrom: 1, waitsFor: () => true, blocked: policy }
}
