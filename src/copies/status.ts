import { describe, rowOf } from '../transaction/rows.ts'
import { parkedShownMax } from './bounds.ts'
import type { CopyStatus } from './contract.ts'
import type { Roster } from './roster.ts'
import type { Tender } from './tender.ts'

export function statusOf({ backlog, trouble }: Tender, roster: Roster): CopyStatus {
  const { copy, sinceMs } = backlog
  const { entity, form } = copy.group
  const parked = [...backlog.debts].flatMap(({ key, refusal }) => (refusal ? [{ key, reason: refusal.reason }] : []))
  const lagging = parked.length > 0 ? 'parked' : 'behind'
  return {
    entity: entity.name,
    copy: copy.form.name,
    sources: copy.sources,
    write: form.write,
    state: backlog.isEmpty ? 'current' : backlog.rebuild ? 'rebuilding' : lagging,
    up: roster.isUp(copy),
    backlogRows: backlog.size,
    lagMs: sinceMs === undefined ? 0 : Math.max(Date.now() - sinceMs, 0),
    parkedRows: parked.length,
    parked: parked
      .slice(0, parkedShownMax)
      .map(({ key, reason }) => ({ key: describe(rowOf(entity.key, key), entity.key), reason })),
    trouble,
  }
}
