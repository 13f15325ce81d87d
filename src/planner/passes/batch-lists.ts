/** Sends a list that is too long for one statement as batches of keys. */
import { and, conjunctsOf } from '../../values/index.ts'
import type { KeySet, Plan, PlanFilter, ValueList } from '../plan/plan.ts'
import { bottomUp, filter, freshAttr, inKeys, nodesOf, outputOf } from '../plan/tree.ts'
import { decideOn, type Planning } from '../planning.ts'

export function batchLists(plan: Plan, planning: Planning): Plan {
  return bottomUp(plan, (node) => {
    if (node.kind !== 'filter') return node
    const conjuncts = conjunctsOf(node.where)
    const long = conjuncts.find((where) => isLongList(where, node.input, planning))
    if (long?.kind !== 'in') return node
    const keys: ValueList = { kind: 'list', attr: freshAttr(long.ref), operand: long.operand }
    const set: KeySet = { of: keys, attrs: [keys.attr] }
    const rest = conjuncts.filter((where) => where !== long)
    const input = filter(withoutListLock(node.input, long), inKeys(set, [long.ref]), ...rest)
    return { kind: 'bind', set, keys, input, output: outputOf(node) }
  })
}

/** Each batch locks its own keys, so the lock node below need not repeat the whole list for every batch. */
function withoutListLock(plan: Plan, list: PlanFilter): Plan {
  if (plan.kind !== 'lock') return plan
  return { ...plan, where: and(conjunctsOf(plan.where).filter((where) => where !== list)) }
}

function isLongList(where: PlanFilter, input: Plan, planning: Planning): boolean {
  if (where.kind !== 'in' || where.negated) return false
  const lengths = nodesOf(input).map((node) =>
    node.kind === 'scan' ? planning.source(node.source).listLengthMax : Infinity,
  )
  const lengthMax = Math.min(...lengths)
  return decideOn(planning, where.operand, (list) => list.length > lengthMax)
}
