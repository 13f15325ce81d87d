/** Draws the wait-for graph in columns, so that whoever holds everybody up stands at the right. */
import type { LockActivity } from '../../concurrency/index.ts'
import { entry, groupBy } from '../../runtime/collections.ts'
import { must } from '../../runtime/errors.ts'
import { curve, svg } from './dom.ts'

type Waits = LockActivity['waits']

interface Point {
  readonly x: number
  readonly y: number
}

const box = { width: 220, height: 32, letters: 28 }
const gap = { x: 190, y: 26 }

export function waitGraph(waits: Waits, live: ReadonlySet<string>): SVGElement {
  const points = layOut(waits)
  const waiters = new Set(waits.map(({ waiter }) => waiter))
  const arrows = waits.map(({ waiter, holder, at }) => arrow(must(points.get(waiter)), must(points.get(holder)), at))
  const nodes = [...points].map(([id, { x, y }]) =>
    svg(
      'g',
      { class: `party ${waiters.has(id) ? 'warning' : 'good'} ${live.has(id) ? '' : 'foreign'}` },
      svg('title', {}, id),
      svg('rect', { x, y, width: box.width, height: box.height, rx: 8 }),
      svg('text', { x: x + box.width / 2, y: y + 20 }, id.length > box.letters ? `…${id.slice(1 - box.letters)}` : id),
    ),
  )
  const width = Math.max(...[...points.values()].map(({ x }) => x)) + box.width + 2
  const height = Math.max(...[...points.values()].map(({ y }) => y)) + box.height + gap.y
  const head = svg(
    'marker',
    { id: 'arrowhead', refX: 7, refY: 3.5, markerWidth: 7, markerHeight: 7, orient: 'auto' },
    svg('polygon', { points: '0,0 7,3.5 0,7' }),
  )
  return svg('svg', { class: 'graph', width, height, 'aria-label': 'Wait-for graph' }, head, arrows, nodes)
}

/** An arrow that closes a cycle points left, and so goes round below. */
function arrow(from: Point, to: Point, label: string): SVGElement {
  const [half, below] = [box.height / 2, Math.max(from.y, to.y) + box.height + gap.y]
  const [startX, endX] = [from.x + box.width / 2, to.x + box.width / 2]
  const isForward = from.x < to.x
  const d = isForward
    ? curve(from.x + box.width, from.y + half, to.x, to.y + half)
    : `M${startX},${from.y + box.height} C${startX},${below} ${endX},${below} ${endX},${to.y + box.height}`
  const middle = { x: (startX + endX) / 2, y: isForward ? (from.y + to.y) / 2 + half - 6 : below - 10 }
  return svg('g', { class: isForward ? 'wait' : 'wait cycle' }, svg('path', { d }), svg('text', middle, label))
}

function layOut(waits: Waits): Map<string, Point> {
  const waitsOf = groupBy(waits, ({ waiter }) => waiter)
  const depths = new Map<string, number>()
  const depthOf = (id: string): number => {
    if (!depths.has(id)) {
      // A cycle that comes back here finds this, and ends.
      depths.set(id, -1)
      depths.set(id, Math.max(0, ...(waitsOf.get(id) ?? []).map(({ holder }) => depthOf(holder) + 1)))
    }
    return must(depths.get(id))
  }
  const deepest = Math.max(...waits.map(({ waiter }) => depthOf(waiter)))
  const columns = new Map<number, string[]>()
  const place = ([id, depth]: [string, number]): [string, Point] => {
    const row = entry(columns, depth, () => []).push(id) - 1
    return [id, { x: 1 + (deepest - depth) * (box.width + gap.x), y: 8 + row * (box.height + gap.y) }]
  }
  return new Map([...depths].map(place))
}
