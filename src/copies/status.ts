import { describe, rowOf } from '../transaction/rows.ts'
import type { Backlog } from './backlog.ts'
import { parkedShownMax } from './bounds.ts'
import type { CopyStatus } from './contract.ts'
import type { Roster } from './roster.ts'
import type { Tender } from './tender.ts'

function stateOf({ isEmpty, rebuild }: Backlog, parkedRows: number): CopyStatus['state'] {
  if (isEmpty) return 'current'
  if (rebuild) return rebuild.staleBecause === undefined ? 'rebuilding' : 'stale'
  return parkedRows > 0 ? 'parked' : 'behind'
}

export function statusOf({ backlog, trouble }: Tender, roster: Roster): CopyStatus {
  const { copy, sinceMs } = backlog
  const { entity, form } = copy.group
  const parked = [...backlog.debts].flatMap(({ key, refusal }) => (refusal ? [{ key, reason: refusal.reason }] : []))
  return {
    entity: entity.name,
    copy: copy.form.name,
    sources: copy.sources,
    write: form.write,
    state: stateOf(backlog, parked.length),
    staleBecause: backlog.staleBecause ?? null,
    up: roster.isUp(copy),
    backlogRows: backlog.size,
    lagMs: sinceMs === undefined ? 0 : Math.max(Date.now() - sinceMs, 0),
    parkedRows: parked.length,
    parked: parked
      .slice(0, parkedShownMax)
      .map(({ key, reason }) => ({ key: describe(rowOf(entity.key, key), entity.key), reason })),
    trouble: backlog.staleBecause === undefined ? trouble : null,
  }
}
