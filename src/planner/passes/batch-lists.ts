/** Sends a list that is too long for one statement as batches of keys. */
import { conjunctsOf } from '../../values/filter.ts'
import { inKeys } from '../keys.ts'
import type { KeySet, List, Plan, Where } from '../plan.ts'
import { decideOn, type Planning } from '../planning.ts'
import { bottomUp, copyOf, filter, nodesOf, outputOf } from '../tree.ts'

export function batchLists(plan: Plan, planning: Planning): Plan {
  return bottomUp(plan, (node) => {
    if (node.kind !== 'filter') return node
    const conjuncts = conjunctsOf(node.where)
    const long = conjuncts.find((where) => isLongList(where, node.input, planning))
    if (long?.kind !== 'in') return node
    const keys: List = { kind: 'list', attr: copyOf(long.ref), operand: long.operand }
    const set: KeySet = { of: keys, attrs: [keys.attr] }
    const input = filter(node.input, inKeys(set, [long.ref]), ...conjuncts.filter((where) => where !== long))
    return { kind: 'bind', set, keys, input, output: outputOf(node) }
  })
}

function isLongList(where: Where, input: Plan, planning: Planning): boolean {
  if (where.kind !== 'in' || where.negated) return false
  const lengths = nodesOf(input).map((node) =>
    node.kind === 'scan' ? planning.source(node.source).listLengthMax : Infinity,
  )
  const lengthMax = Math.min(...lengths)
  return decideOn(planning, where.operand, (list) => list.length > lengthMax)
}
