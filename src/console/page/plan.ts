/** A plan as a tree. After a run, a bar under each step shows its share of the whole time. */
import type { Explanation, PlanStep } from '../../executor/index.ts'
import { type Child, html } from './dom.ts'
import { countText, duration, sourceChip, tinted } from './widgets.ts'

export function planView({ plan, sources }: Explanation): Child {
  const totals = Object.entries(sources).map(([source, { statements, rows }]) =>
    html('span', '', sourceChip(source), ` ${countText(statements, 'statement')}, ${countText(rows, 'row')}`),
  )
  return [totals.length > 0 && html('div', 'totals', totals), html('ul', 'tree', branchOf(plan, plan.ms))]
}

function branchOf(step: PlanStep, wholeMs: number | undefined): HTMLElement {
  const inputs = step.inputs.map((input) => branchOf(input, wholeMs))
  return html(
    'li',
    '',
    boxOf(step, wholeMs),
    inputs.length > 0 && html('ul', inputs.length > 1 ? 'fork' : 'chain', inputs),
  )
}

function boxOf(step: PlanStep, wholeMs: number | undefined): HTMLElement {
  const { operation, detail, source, statement, skipped = [], ms } = step
  const box = html(
    'div',
    source ? 'step part' : 'step',
    html(
      'div',
      'label',
      html('b', '', operation),
      source && sourceChip(source),
      html('span', '', detail),
      figuresOf(step),
    ),
    statement && html('pre', '', statement),
    skipped.map((fragment) => html('div', 'muted', `skipped ${fragment}`)),
  )
  if (ms !== undefined && wholeMs) box.style.setProperty('--share', `${Math.min(100, (100 * ms) / wholeMs)}%`)
  return source ? tinted(box, source) : box
}

function figuresOf({ rows, estimatedRows, ms }: PlanStep): HTMLElement {
  const figures = [
    rows === undefined ? [] : countText(rows, 'row'),
    estimatedRows === undefined ? [] : `expected ${estimatedRows.toLocaleString('en')}`,
    ms === undefined ? [] : duration(ms),
  ]
  return html('span', 'figures muted', figures.flat().join(' · '))
}
