/**
 * A transaction that runs again will likely ask for what it asked for before. Claiming all of that first, when it
 * holds nothing, it cannot lose the same conflict twice.
 */
import type { Entity } from '../../catalog/model.ts'
import { groupBy } from '../../runtime/collections.ts'
import { always } from '../../values/filter.ts'
import { reclaimsMax } from '../bounds.ts'
import type { LockOwner } from './attempt.ts'
import { type Access, accessSize, keyPart, type LockMode, predicateAccess, S, stronger, U, X } from './lock-set.ts'

/** The claims for the attempt after this one. */
export function claimsAfter({ asked, handle }: LockOwner): Access[] {
  // Reads are claimed for writing once there is a sign that writes follow them, or that sharing them does not work.
  const eager = handle.restarts > 0 || asked.some(({ mode }) => mode !== S)
  return [...groupBy(asked, ({ entity }) => entity)].flatMap(([entity, accesses]) => {
    const size = accessSize(accesses)
    return size > reclaimsMax ? [wholeOf(entity, accesses)] : accesses.map((access) => claimFor(access, eager))
  })
}

function claimFor(access: Access, eager: boolean): Access {
  if (access.kind === 'predicate') return eager ? { ...access, mode: stronger(access.mode, U) } : access
  // The rows may have changed by then, so only their keys are kept.
  return { ...access, mode: eager ? X : access.mode, rows: access.rows.map((row) => keyPart(access.entity, row)) }
}

function wholeOf(entity: Entity, accesses: readonly Access[]): Access {
  const mode = accesses.reduce<LockMode>((strongest, access) => stronger(strongest, access.mode), S)
  return predicateAccess(entity, always, mode, [...new Set(accesses.flatMap(({ intents }) => intents))])
}
