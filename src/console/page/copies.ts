import type { ReplicaStatus } from '../../replication/index.ts'
import { type Child, html } from './dom.ts'
import { badge, countText, duration, note, panel, sourceChip, type Tone, table } from './widgets.ts'

const tones: Record<ReplicaStatus['state'], Tone> = {
  current: 'good',
  behind: 'warning',
  rebuilding: 'warning',
  parked: 'bad',
  stale: 'bad',
}

export function copiesView(copies: readonly ReplicaStatus[]): Child {
  if (copies.length === 0) return panel('Copies', note('No entity has replicas.'))
  return [
    panel('Copies', table(['entity', 'copy', 'at', 'writes', 'state', 'missed', 'lag'], copies.map(rowOf))),
    copies.filter(({ parkedRows }) => parkedRows > 0).map(parkedRowsOf),
  ]
}

function rowOf(status: ReplicaStatus): Child[] {
  const { entity, copy, sources, write, state, up, backlogRows, lagMs, trouble, staleBecause } = status
  const remark = staleBecause ? `${staleBecause}. See: entente copies status` : trouble
  return [
    html('b', '', entity),
    copy,
    sources.map(sourceChip),
    write,
    [badge(tones[state], state), !up && badge('bad', 'down'), remark ? note(remark) : undefined],
    countText(backlogRows, 'row'),
    duration(Math.round(lagMs)),
  ]
}

function parkedRowsOf({ entity, copy, parkedRows, parked }: ReplicaStatus): Child {
  const rows = parked.map(({ key, reason }) => [html('code', '', key), reason])
  return panel(`${countText(parkedRows, 'row')} of ${entity} that ${copy} refuses`, table(['key', 'reason'], rows))
}
