/**
 * Strict timestamp ordering: the serial order is the order in which attempts make their first access.
 *
 * An access that conflicts with a later attempt's, running or committed, comes too late, and its attempt restarts
 * with a new timestamp. One that conflicts with an earlier attempt's waits until that has ended, so nothing reads what
 * may be undone, and commits become visible in order. Waits go only from later to earlier, and form no cycle here.
 */
import { entry } from '../../runtime/index.ts'
import { committedMax } from '../bounds.ts'
import { type LockRequest, lockSubjectOf, type SchedulingProtocol } from '../locks/lock-manager.ts'
import type { LockSet } from '../locks/lock-set.ts'
import type { LockOwner } from '../locks/requester.ts'
import type { Refuse } from './locking.ts'

interface Timestamped {
  readonly timestamp: number
  /** What later attempts have committed. */
  readonly overtakenBy: LockSet[]
}

export function timestampOrdering(refuse: Refuse): SchedulingProtocol {
  /** The running attempts, earliest first. */
  const running = new Map<LockOwner, Timestamped>()
  let timestamps = 0
  const stampOf = (owner: LockOwner): Timestamped =>
    entry(running, owner, () => ({ timestamp: ++timestamps, overtakenBy: [] }))
  const tooLate = (request: LockRequest): void =>
    refuse(request.owner, `came to ${lockSubjectOf(request)} after one that began later`)

  return {
    reclaimsFrom: 2,
    screen(request) {
      for (const lockSet of stampOf(request.owner).overtakenBy) {
        if (request.accesses.some((access) => lockSet.conflicts(access))) return tooLate(request)
      }
    },
    waitsFor(request, other, holds) {
      if (stampOf(other).timestamp < stampOf(request.owner).timestamp) return true
      // A later attempt that has been aborted leaves no trace, once it is undone.
      if (holds && (other.validated || !other.handle.signal.aborted)) tooLate(request)
      return holds
    },
    ended(owner, committed) {
      if (committed && !owner.holdsNothing) {
        for (const [earlier, { overtakenBy }] of running) {
          if (earlier === owner) break
          if (overtakenBy.length < committedMax) overtakenBy.push(owner.lockSet)
          else refuse(earlier, `was overtaken by more than ${committedMax} others`)
        }
      }
      running.delete(owner)
    },
  }
}
