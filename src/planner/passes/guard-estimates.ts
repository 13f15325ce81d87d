/**
 * Changes no node, but limits the reuse of a cached plan. A join strategy that suits a week of rows may be very slow
 * for ten years of them. So where parameters decide how many rows a scan yields, the plan is valid only for runs whose
 * estimate has the same order of magnitude.
 */
import type { LocalLeaf } from '../../source/index.ts'
import { isCondition, leavesOf, type Params } from '../../values/index.ts'
import { CostModel } from '../cost/cost-model.ts'
import type { Plan, Scan } from '../plan/plan.ts'
import { hasExists, nodesOf } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'

/** Two estimates have the same magnitude if they lie between the same two powers of this base. */
const base = 32

export function guardEstimates(plan: Plan, planning: Planning): Plan {
  const nodes = nodesOf(plan)
  if (!nodes.some((node) => node.kind === 'join' || (node.kind === 'filter' && hasExists(node.where)))) return plan
  const { source, statistics } = planning
  for (const node of nodes) {
    if (node.kind !== 'scan' || !leavesOf<LocalLeaf>(node.select.where).some(variesInShare)) continue
    const unkeyed: Scan = { ...node, keys: [] }
    const magnitude = (params: Params): number =>
      Math.floor(Math.log1p(new CostModel({ params, source, statistics }).rows(unkeyed)) / Math.log(base))
    const planned = magnitude(planning.params)
    planning.decide((params) => magnitude(params) === planned)
  }
  return plan
}

function variesInShare(leaf: LocalLeaf): boolean {
  if (!isCondition(leaf) || leaf.kind === 'null' || leaf.operand.kind === 'literal') return false
  return leaf.kind === 'in' || (leaf.kind === 'compare' && leaf.op !== 'eq' && leaf.op !== 'neq')
}
