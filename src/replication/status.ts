import { describeKey, rowOf } from '../storage/rows.ts'
import type { Backlog } from './backlog.ts'
import { parkedShownMax } from './bounds.ts'
import type { CatchUpScheduler } from './catch-up-scheduler.ts'
import type { ReplicaStatus } from './contract.ts'
import type { ReplicaStates } from './replica-states.ts'

function stateOf({ isEmpty, rebuild }: Backlog, parkedRows: number): ReplicaStatus['state'] {
  if (isEmpty) return 'current'
  if (rebuild) return rebuild.staleBecause === undefined ? 'rebuilding' : 'stale'
  return parkedRows > 0 ? 'parked' : 'behind'
}

export function replicaStatusOf({ backlog, trouble }: CatchUpScheduler, replicaStates: ReplicaStates): ReplicaStatus {
  const { copy, sinceMs } = backlog
  const { entity, form } = copy.group
  const parked = [...backlog.missedRows].flatMap(({ key, refusal }) =>
    refusal ? [{ key, reason: refusal.reason }] : [],
  )
  return {
    entity: entity.name,
    copy: copy.form.name,
    sources: copy.sources,
    write: form.write,
    state: stateOf(backlog, parked.length),
    staleBecause: backlog.staleBecause ?? null,
    up: replicaStates.isUp(copy),
    backlogRows: backlog.size,
    lagMs: sinceMs === undefined ? 0 : Math.max(Date.now() - sinceMs, 0),
    parkedRows: parked.length,
    parked: parked
      .slice(0, parkedShownMax)
      .map(({ key, reason }) => ({ key: describeKey(rowOf(entity.key, key), entity.key), reason })),
    trouble: backlog.staleBecause === undefined ? trouble : null,
  }
}
