/**
 * Distributes joins over a union where that pays: when a fragment, taken alone, can match only some
 * fragments of what it is joined to. Each pair can then be joined by itself, inside its source if it has one.
 */
import type { Placement } from '../../catalog/index.ts'
import { type Lineage, piecesOf } from '../fragments.ts'
import type { EntityRows, Plan } from '../plan/plan.ts'
import { mapInputs, nodesOf, outputOf, union } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { pruneFragments } from './prune-fragments.ts'

export function pairFragments(plan: Plan, planning: Planning): Plan {
  const pairInputs = (node: Plan): Plan => mapInputs(node, (input) => pairFragments(input, planning))
  const first = firstRows(plan)
  const pieces = first ? piecesOf(first.use.entity.from, first.without) : []
  if (!first || pieces.length < 2) return pairInputs(plan)
  const alone = pieces.map((piece) => replaceFirst(plan, only(first, piece)))
  const quietly = { ...planning, skipped: () => {} }
  const paired = alone.map((branch) => pruneFragments(branch, quietly, new Map()))
  const narrower = paired.some((branch, index) => leftOut(branch) > leftOut(alone[index] as Plan))
  return narrower ? union(paired.map(pairInputs), outputOf(plan)) : pairInputs(plan)
}

/** The entity at the start of a chain of joins. */
function firstRows(plan: Plan): EntityRows | undefined {
  if (plan.kind === 'entity') return plan
  if (plan.kind === 'join') return firstRows(plan.left)
  return plan.kind === 'project' ? firstRows(plan.input) : undefined
}

function replaceFirst(plan: Plan, rows: EntityRows): Plan {
  if (plan.kind === 'join') return { ...plan, left: replaceFirst(plan.left, rows) }
  return plan.kind === 'project' ? { ...plan, input: replaceFirst(plan.input, rows) } : rows
}

function only(rows: EntityRows, piece: Lineage): EntityRows {
  const siblings = (placement: Placement): readonly Placement[] =>
    placement.kind === 'union' ? placement.members.filter((member) => !piece.includes(member)) : []
  return { ...rows, without: new Set([...rows.without, ...piece.flatMap(siblings)]) }
}

const leftOut = (plan: Plan): number =>
  nodesOf(plan).reduce((sum, node) => sum + (node.kind === 'entity' ? node.without.size : 0), 0)
