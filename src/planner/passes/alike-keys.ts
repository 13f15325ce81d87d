/**
 * To total sales by their customers' region, a source must first total them by customer. But customers of one region
 * need not be told apart. If the customers are read first, the source can be told which keys are alike, and then
 * makes a group for each region, under the key of one of its customers. The join above it gives the same result.
 */
import { columnsRead } from '../../expression/index.ts'
import { must } from '../../runtime/index.ts'
import { keysOperand } from '../../values/index.ts'
import { CostModel, heldRowsMax } from '../cost/cost-model.ts'
import type { Attr, JoinNode, KeySet, Plan } from '../plan/plan.ts'
import { columnOf, isPlain, selectOf } from '../plan/scan.ts'
import { mapBranches, nodesOf, yields } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'

/** Fewer groups than this cost a source little. */
const groupsMin = 1000
/** At most this share of the groups may be expected to be left. */
const worthwhileShare = 0.1
/** The two sides are no longer read at the same time, so the right one may have only so many rows for each group. */
const rowsPerGroupMax = 4

/**
 * The join with `grouped` applied to its left side, where that pays and a source can do it. `wanted` is all that
 * is read of the join's rows, apart from the arguments of `grouped`'s aggregates.
 */
export function withAlikeKeys(
  join: JoinNode,
  wanted: readonly Attr[],
  grouped: (rows: Plan) => Plan,
  planning: Planning,
): JoinNode | undefined {
  const [key, otherKey] = must(join.on[0])
  if (join.on.length > 1 || wanted.includes(key) || wanted.includes(otherKey)) return undefined
  const alike: KeySet = { of: join.right, attrs: wanted.filter((attr) => yields(join.right, [attr])) }
  if (!pays(join, key, alike, planning)) return undefined
  const left = grouped(offered(join.left, key, alike))
  const merges = (node: Plan): boolean =>
    node.kind === 'scan' && planning.source(node.source).compile(selectOf(node))?.mergesAlike === true
  return nodesOf(left).some(merges) ? { ...join, left, alike } : undefined
}

function pays({ left, right, probe }: JoinNode, key: Attr, alike: KeySet, planning: Planning): boolean {
  const estimates = new CostModel(planning, probe?.set)
  const groups = estimates.distinct(left, [key])
  return (
    groups > Math.max(groupsMin, probe?.keysMax ?? 0) &&
    estimates.rows(right) <= Math.min(heldRowsMax, rowsPerGroupMax * groups) &&
    estimates.distinct(right, alike.attrs) <= worthwhileShare * groups
  )
}

/** Offers the partition of keys to each scan whose key column reaches the join without being read on the way. */
function offered(plan: Plan, key: Attr, alike: KeySet): Plan {
  switch (plan.kind) {
    case 'scan':
      if (!isPlain(plan)) return plan
      return { ...plan, select: { ...plan.select, alike: { column: columnOf(plan, key), sets: keysOperand(alike) } } }
    case 'project':
      return plan.attr === key || columnsRead(plan.expression).includes(key)
        ? plan
        : { ...plan, input: offered(plan.input, key, alike) }
    case 'union':
    case 'bind':
      return mapBranches(plan, (branch) => offered(branch, key, alike))
    default:
      return plan
  }
}
