import type { LockActivity } from '../../concurrency/index.ts'
import { groupBy } from '../../runtime/collections.ts'
import { type Child, html } from './dom.ts'
import { waitGraph } from './wait-graph.ts'
import { badge, countText, duration, note, panel, table } from './widgets.ts'

const transactionsShownMax = 100
const waitsShownMax = 60

export function activityView(activity: LockActivity): Child {
  return [panel('Running now', running(activity)), panel('Who waits for whom', waiting(activity))]
}

function running({ transactions, waits }: LockActivity): Child {
  if (transactions.length === 0) return note('No transaction is running.')
  const waitsOf = groupBy(waits, ({ waiter }) => waiter)
  const oldest = transactions.slice(0, transactionsShownMax)
  const rows = oldest.map(({ id, ms, restarts }) => {
    const places = [...new Set(waitsOf.get(id)?.map(({ at }) => at))]
    const state =
      places.length > 0 ? [badge('warning', 'waiting'), ` at ${places.join(', ')}`] : badge('good', 'running')
    return [html('code', '', id), duration(ms), String(restarts), state]
  })
  return [
    table(['transaction', 'for', 'restarts', 'state'], rows),
    rows.length < transactions.length &&
      note(`These are the oldest of ${countText(transactions.length, 'transaction')}.`),
  ]
}

function waiting({ transactions, waits }: LockActivity): Child {
  if (waits.length === 0) return note('Nobody waits.')
  return [
    html('div', 'scrolls', waitGraph(waits.slice(0, waitsShownMax), new Set(transactions.map(({ id }) => id)))),
    note(
      'An arrow goes from the one that waits to the one that it waits for. A dashed box is no live transaction of Entente.',
    ),
    waits.length > waitsShownMax && note(`These are ${waitsShownMax} of ${countText(waits.length, 'wait')}.`),
  ]
}
