/** Moves each conjunct of a filter as far down as it can go: through conversions, unions and joins, into statements. */
import { translateCondition } from '../../expression/index.ts'
import { groupBy } from '../../runtime/index.ts'
import type { LocalFilter } from '../../source/index.ts'
import {
  always,
  and,
  type Condition,
  conditionTest,
  conjunctsOf,
  derive,
  type Filter,
  isAlways,
  isCondition,
  isJunction,
  isNever,
  leavesOf,
  mapLeaves,
  never,
  type Value,
} from '../../values/index.ts'
import type {
  Attr,
  InKeys,
  InTuples,
  JoinNode,
  PhysicalLeaf,
  Plan,
  PlanFilter,
  Project,
  Scan,
  ScanKeys,
  WhereLeaf,
} from '../plan/plan.ts'
import { columnOf, isPlain, listsFit, toLocal } from '../plan/scan.ts'
import {
  attrsIn,
  empty,
  filter,
  hasExists,
  isEmpty,
  mapInputs,
  outputOf,
  union,
  unique,
  withNulls,
} from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { admitsNull } from './prune-fragments.ts'
import { conditionsOf } from './simplify.ts'

export const pushFilters = (plan: Plan, planning: Planning): Plan => pushConjuncts(plan, [], planning)

/** The plan's rows that satisfy all the conjuncts. */
export function pushConjuncts(plan: Plan, conjuncts: readonly PlanFilter[], planning: Planning): Plan {
  const into = (input: Plan, moved: readonly PlanFilter[]): Plan =>
    pushConjuncts(input, moved.flatMap(conjunctsOf), planning)
  const through = (node: Extract<Plan, { input: Plan }>, attrs: readonly Attr[]): Plan => {
    const passes = (where: PlanFilter): boolean =>
      attrs.length > 0 && attrsIn(where).every((attr) => attrs.includes(attr))
    const input = into(node.input, conjuncts.filter(passes))
    const rows =
      isEmpty(input) && (node.kind !== 'group' || attrs.length > 0) ? empty(outputOf(node)) : { ...node, input }
    return filter(rows, ...conjuncts.filter((where) => !passes(where)))
  }
  if (conjuncts.some(isNever)) return empty(outputOf(plan))
  const own = conjuncts.filter((where) => !isAlways(where))
  switch (plan.kind) {
    case 'filter': {
      const where = mapLeaves(plan.where, (leaf: WhereLeaf): PlanFilter => {
        if (leaf.kind !== 'exists') return leaf
        const inner = into(leaf.plan, [])
        if (!isEmpty(inner)) return { ...leaf, plan: inner }
        return leaf.negated ? always : never
      })
      const staying = conjunctsOf(where).filter(hasExists)
      return filter(into(plan.input, [...conjunctsOf(where).map(conditionsOrKeys), ...own]), ...staying)
    }
    case 'scan':
      return isPlain(plan) ? intoScan(plan, own, planning) : filter(plan, ...own)
    case 'project':
      return throughProject(plan, own, into, planning)
    case 'union':
      return union(
        plan.inputs.map((input) => into(input, own)),
        plan.output,
      )
    case 'join':
      return throughJoin(plan, own, into)
    case 'group':
      return through(plan, plan.keys)
    case 'sortLimit':
      return through(plan, plan.per)
    case 'lock':
      return {
        ...plan,
        input: into(plan.input, own),
        where: and<PhysicalLeaf>([plan.where, ...own.filter((where) => where.kind === 'keys')]),
      }
    case 'bind':
      return plan.fallback
        ? filter(
            mapInputs(plan, (input) => into(input, [])),
            ...own,
          )
        : { ...plan, input: into(plan.input, own) }
    default:
      return filter(
        mapInputs(plan, (input) => into(input, [])),
        ...own,
      )
  }
}

type Into = (input: Plan, conjuncts: readonly PlanFilter[]) => Plan

const conditionsOrKeys = (where: PlanFilter): PlanFilter => (where.kind === 'keys' ? where : conditionsOf(where))

function intoScan(scan: Scan, conjuncts: readonly PlanFilter[], planning: Planning): Plan {
  const source = planning.source(scan.source)
  const [wheres, keys, rechecked]: [LocalFilter[], ScanKeys[], PlanFilter[]] = [[scan.select.where], [...scan.keys], []]
  for (const conjunct of conjuncts) {
    const where = toLocal(scan, conjunct.kind === 'keys' ? conjunct.test : conditionsOf(conjunct))
    const grade =
      conjunct.kind === 'keys' || listsFit(where, scan.source, planning) ? source.grade(where) : 'unsupported'
    if (grade !== 'exact') rechecked.push(conjunct)
    if (grade === 'unsupported') continue
    if (conjunct.kind === 'keys') {
      const { set, refs } = conjunct
      const columns = refs.every((ref) => scan.columns.has(ref)) ? refs.map((ref) => columnOf(scan, ref)) : undefined
      keys.push({ set, refs, where, columns })
    } else wheres.push(where)
  }
  return filter({ ...scan, select: { ...scan.select, where: and(wheres) }, keys }, ...rechecked)
}

function throughProject(node: Project, conjuncts: readonly PlanFilter[], into: Into, planning: Planning): Plan {
  const staying: PlanFilter[] = []
  const moved = conjuncts.map((conjunct): PlanFilter => {
    if (!attrsIn(conjunct).includes(node.attr)) return conjunct
    let exact = true
    const translate = (leaf: Condition<Attr> | InTuples): Filter<Condition<Attr>> => {
      if (leaf.kind === 'tuples') {
        exact = false
        return and(columnLists(leaf).map(translate))
      }
      if (leaf.ref !== node.attr) return leaf
      const { expression } = node
      if (expression.kind === 'literal' && conjunct.kind !== 'keys') return onConstant(leaf, expression.value, planning)
      const translation = translateCondition(expression, leaf)
      exact &&= translation.exact
      return translation.filter
    }
    const below =
      conjunct.kind === 'keys'
        ? withTest(conjunct, mapLeaves(conjunct.test, translate))
        : mapLeaves(conditionsOf(conjunct), translate)
    if (!exact) staying.push(conjunct)
    return below
  })
  const input = into(node.input, moved)
  return isEmpty(input) ? empty(outputOf(node)) : filter({ ...node, input }, ...staying)
}

const withTest = (keys: InKeys, test: InKeys['test']): PlanFilter => (isAlways(test) ? always : { ...keys, test })

const columnLists = ({ refs, operand }: InTuples): Condition<Attr>[] =>
  refs.map((ref, index) => ({
    kind: 'in',
    ref,
    negated: false,
    operand: derive(operand, (tuples) => unique(tuples.map((tuple) => tuple[index] ?? null))),
  }))

function onConstant(condition: Condition<Attr>, cell: Value, planning: Planning): Filter<Condition<Attr>> {
  const fixed = condition.kind === 'null' || condition.operand.kind === 'literal'
  const holds = fixed
    ? conditionTest(condition, [])(cell)
    : planning.decide((params) => conditionTest(condition, params)(cell))
  return holds ? always : never
}

/** Whether the filter fails a row whose attributes are all null. A null key joins nothing, so a key filter may. */
function rejectsNulls(where: PlanFilter): boolean {
  if (isJunction(where))
    return where.kind === 'and' ? where.filters.some(rejectsNulls) : where.filters.every(rejectsNulls)
  if (where.kind !== 'keys') return isCondition(where) && !admitsNull(where)
  return leavesOf(where.test).every((test) => test.kind === 'tuples' || !admitsNull(test))
}

function throughJoin(node: JoinNode, conjuncts: readonly PlanFilter[], into: Into): Plan {
  const [leftAttrs, rightAttrs] = [new Set(outputOf(node.left)), new Set(outputOf(node.right))]
  const sideOf = (where: PlanFilter): 'left' | 'right' | 'both' => {
    const attrs = attrsIn(where)
    if (attrs.every((attr) => leftAttrs.has(attr))) return 'left'
    return attrs.every((attr) => rightAttrs.has(attr)) ? 'right' : 'both'
  }
  const sides = groupBy(conjuncts, sideOf)
  const ofRight = sides.get('right') ?? []
  const type = node.type === 'left' && ofRight.some(rejectsNulls) ? 'inner' : node.type
  const [left, right] = [into(node.left, sides.get('left') ?? []), into(node.right, type === 'inner' ? ofRight : [])]
  const staying = [...(sides.get('both') ?? []), ...(type === 'inner' ? [] : ofRight)]
  if (isEmpty(left) || (isEmpty(right) && (type === 'inner' || type === 'semi'))) return empty(outputOf(node))
  if (isEmpty(right)) return into(type === 'left' ? withNulls(left, outputOf(right)) : left, staying)
  return filter({ ...node, type, left, right }, ...staying)
}
