/**
 * An outer join to one row only adds fields. A page, or a filter through a relation, that reads none of those fields
 * goes first, so that they are fetched for just the rows that are left.
 */
import { conjunctsOf } from '../../values/index.ts'
import type { Attr, Plan } from '../plan/plan.ts'
import { attrsIn, bottomUp, filter, hasExists, sortedBy, yields } from '../plan/tree.ts'

export function delayJoins(plan: Plan): Plan {
  return bottomUp(plan, (node) => {
    if (node.kind === 'sortLimit') {
      const reads = [...node.per, ...sortedBy(node.order)]
      return beforeJoins(node.input, reads, (input) => ({ ...node, input })) ?? node
    }
    if (node.kind !== 'filter' || !hasExists(node.where)) return node
    const conjuncts = conjunctsOf(node.where)
    const rows = filter(node.input, ...conjuncts.filter((where) => !hasExists(where)))
    return conjuncts
      .filter(hasExists)
      .reduce(
        (input, where) => beforeJoins(input, attrsIn(where), (left) => filter(left, where)) ?? filter(input, where),
        rows,
      )
  })
}

/** Moves the step below as many such joins as possible; `undefined` if it cannot move below any. */
function beforeJoins(plan: Plan, reads: readonly Attr[], step: (input: Plan) => Plan): Plan | undefined {
  if (plan.kind === 'project' || plan.kind === 'lock') {
    const input = yields(plan.input, reads) ? beforeJoins(plan.input, reads, step) : undefined
    return input && { ...plan, input }
  }
  if (plan.kind !== 'join' || plan.type !== 'left' || !plan.single || !yields(plan.left, reads)) return undefined
  return { ...plan, left: beforeJoins(plan.left, reads, step) ?? step(plan.left) }
}
