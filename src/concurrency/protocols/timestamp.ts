/**
 * Strict timestamp ordering: the serial order is the order in which attempts begin.
 *
 * An access that conflicts with a later attempt's, running or committed, comes too late, and its attempt restarts
 * with a new timestamp. One that conflicts with an earlier attempt's waits until that has ended, so nothing reads what
 * may be undone, and commits become visible in order. Waits go only from later to earlier, and form no cycle here.
 */
import type { Attempt } from '../attempt.ts'
import { committedMax } from '../bounds.ts'
import { type Protocol, type Request, subjectOf } from '../lock-manager.ts'
import type { Refuse } from './locking.ts'

export function timestampOrdering(refuse: Refuse): Protocol {
  /** The running attempts, earliest first, each with the later ones that have committed. */
  const overtaken = new Map<Attempt, Attempt[]>()
  const tooLate = (request: Request): void =>
    refuse(request.attempt, `came to ${subjectOf(request)} after one that began later`)

  return {
    reclaimsFrom: 2,
    began: (attempt) => overtaken.set(attempt, []),
    screen(request) {
      for (const { footprint } of overtaken.get(request.attempt) ?? []) {
        if (request.accesses.some((access) => footprint.conflicts(access))) return tooLate(request)
      }
    },
    waitsFor(request, other, holds) {
      if (other.timestamp < request.attempt.timestamp) return true
      // A later attempt that has been aborted leaves no trace, once it is undone.
      if (holds && (other.validated || !other.contender.signal.aborted)) tooLate(request)
      return holds
    },
    ended(attempt, committed) {
      overtaken.delete(attempt)
      if (!committed || attempt.emptyHanded) return
      for (const [earlier, later] of overtaken) {
        if (earlier.timestamp > attempt.timestamp) break
        if (later.length < committedMax) later.push(attempt)
        else refuse(earlier, `was overtaken by more than ${committedMax} others`)
      }
    },
  }
}
