/**
 * Drops the parts of a filter that cannot matter. Each rule asks only whether a filter can be true, which
 * is sound with nulls: `p or not p` stays, since nothing here ever concludes that a filter must be true.
 */
import {
  always,
  and,
  type Condition,
  isCondition,
  isJunction,
  leavesOf,
  mapLeaves,
  never,
  or,
  type RowFilter,
  satisfiable,
} from '../../values/index.ts'
import type { Attr, Plan, PlanFilter, WhereLeaf } from '../plan/plan.ts'
import { bottomUp } from '../plan/tree.ts'

/** Each alternative costs a proof, so a larger filter is left as it is. */
const leavesMax = 100

/** The filter weakened to its conditions on the row's own values: key filters and subqueries become true. */
export const conditionsOf = (where: PlanFilter): RowFilter<Attr> =>
  mapLeaves(where, (leaf: WhereLeaf): RowFilter<Attr> => (isCondition(leaf) ? leaf : always))

export function simplify(plan: Plan): Plan {
  return bottomUp(plan, (node) =>
    node.kind === 'entity' && leavesOf(node.where).length <= leavesMax
      ? { ...node, where: reduce(node.where, always) }
      : node,
  )
}

/** Equal to `where` on the rows that satisfy `context`. */
function reduce(where: PlanFilter, context: RowFilter<Attr>): PlanFilter {
  if (!satisfiable(and([context, conditionsOf(where)]))) return never
  if (!isJunction(where)) return isTrivial(where) ? always : where
  if (where.kind === 'or') return or(withoutRepeats(where.filters.map((inner) => reduce(inner, context))))
  // One at a time, so that two conjuncts never each make the other needless.
  const conjuncts = withoutRepeats(where.filters)
  conjuncts.forEach((conjunct, index) => {
    const others = conjuncts.filter((_, other) => other !== index).map(conditionsOf)
    if (isJunction(conjunct)) conjuncts[index] = reduce(conjunct, and([context, ...others]))
  })
  return and(conjuncts)
}

const isTrivial = (leaf: WhereLeaf): boolean =>
  leaf.kind === 'in' && leaf.negated && leaf.operand.kind === 'literal' && leaf.operand.value.length === 0

function withoutRepeats(filters: readonly PlanFilter[]): PlanFilter[] {
  const seen = new Set<unknown>()
  return filters.filter((filter) => seen.size < seen.add(spelling(filter) ?? filter).size)
}

function spelling(filter: PlanFilter): string | undefined {
  if (isJunction(filter) || !isCondition(filter)) return undefined
  const condition: Condition<Attr> = filter
  return condition.kind !== 'null' && condition.operand.kind === 'derived' ? undefined : JSON.stringify(condition)
}
