/**
 * The only pass that knows about transactions. Each read of an entity gets the lock that its statements take at the
 * sources, and a `LockNode` above it, which asks the global scheduler for the rows before any of them is read.
 */
import type { Lock } from '../../source/index.ts'
import { always, isNever } from '../../values/index.ts'
import type { Plan } from '../plan/plan.ts'
import { attrsIn, bottomUp, filter, unique } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { conditionsOf } from './simplify.ts'

/** Rows that are only looked up, through a relation or a crosswalk, are never written, so a shared lock is enough. */
export const lookupLock = (lock: Lock | undefined): Lock | undefined => lock && { ...lock, mode: 'share' }

export function insertLocks(plan: Plan, { locking: { lock, takesSchedulerLocks } }: Planning): Plan {
  return bottomUp(plan, (node) => {
    if (node.kind !== 'entity' || isNever(node.where)) return node
    const { use, where, output } = node
    const locked = { ...node, lock: use.via ? lookupLock(lock) : lock }
    if (!takesSchedulerLocks) return locked
    const input = { ...locked, where: always, output: unique([...output, ...attrsIn(where)]) }
    return filter({ kind: 'lock', input, use, where: conditionsOf(where) }, where)
  })
}
