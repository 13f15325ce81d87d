/** Traverses and builds plan nodes: their inputs, the attributes that they yield and read, and constructors. */
import { type Expression, literalOf } from '../../expression/index.ts'
import { invariant, must, perObject } from '../../runtime/index.ts'
import {
  and,
  type Filter,
  isAlways,
  isJunction,
  isNever,
  keysOperand,
  leavesOf,
  mapLeaves,
} from '../../values/index.ts'
import type {
  Attr,
  Empty,
  ExistsTest,
  InKeys,
  KeySet,
  LogicalLeaf,
  LogicalPlan,
  Pairs,
  Plan,
  PlanFilter,
  Project,
  SortKey,
  WhereLeaf,
} from './plan.ts'

export type Rewrite = (plan: Plan) => Plan

export const outerOf = (on: Pairs): Attr[] => on.map(([outer]) => outer)
export const innerOf = (on: Pairs): Attr[] => on.map(([, inner]) => inner)
export const unique = <T>(items: Iterable<T>): T[] => [...new Set(items)]

export const sortedBy = (order: readonly SortKey[]): Attr[] => order.map(({ by }) => by)

export const outputOf: (plan: Plan) => readonly Attr[] = perObject(attrsOf)

function attrsOf(plan: Plan): readonly Attr[] {
  switch (plan.kind) {
    case 'list':
      return [plan.attr]
    case 'project':
      return [...outputOf(plan.input), plan.attr]
    case 'join':
      return plan.type === 'semi' || plan.type === 'anti'
        ? outputOf(plan.left)
        : [...outputOf(plan.left), ...outputOf(plan.right)]
    case 'group':
      return [...plan.keys, ...plan.aggregates.map((call) => call.attr)]
    default:
      return 'output' in plan ? plan.output : outputOf(plan.input)
  }
}

export function yields(plan: Plan, attrs: readonly Attr[]): boolean {
  const output = outputOf(plan)
  return attrs.every((attr) => output.includes(attr))
}

/** Rewrites each input, left to right, those inside filters included. */
export function mapInputs(plan: Plan, rewrite: Rewrite): Plan {
  switch (plan.kind) {
    case 'entity':
      return { ...plan, where: mapSubplans(plan.where, rewrite) }
    case 'filter':
      return { ...plan, input: rewrite(plan.input), where: mapSubplans(plan.where, rewrite) }
    case 'union':
      return { ...plan, inputs: plan.inputs.map(rewrite) }
    case 'join':
      return { ...plan, left: rewrite(plan.left), right: rewrite(plan.right) }
    case 'bind':
      return mapBranches({ ...plan, keys: rewrite(plan.keys) }, rewrite)
    case 'speculate':
      return { ...plan, input: rewrite(plan.input), otherwise: rewrite(plan.otherwise) }
    default:
      return 'input' in plan ? { ...plan, input: rewrite(plan.input) } : plan
  }
}

export type Branching = Extract<Plan, { kind: 'union' | 'bind' }>

/** Rewrites the inputs whose rows, put together, are the node's. */
export function mapBranches(plan: Branching, rewrite: Rewrite, output = plan.output): Branching {
  if (plan.kind === 'union') return { ...plan, inputs: plan.inputs.map(rewrite), output }
  const input = rewrite(plan.input)
  return { ...plan, input, output, fallback: plan.fallback && { ...plan.fallback, plan: rewrite(plan.fallback.plan) } }
}

export function inputsOf(plan: Plan): Plan[] {
  const inputs: Plan[] = []
  mapInputs(plan, (input) => {
    inputs.push(input)
    return input
  })
  return inputs
}

export const nodesOf = (plan: Plan): Plan[] => [plan, ...inputsOf(plan).flatMap(nodesOf)]

export function bottomUp(plan: Plan, rewrite: Rewrite): Plan {
  return rewrite(mapInputs(plan, (input) => bottomUp(input, rewrite)))
}

export const isExists = (where: PlanFilter): where is ExistsTest => where.kind === 'exists'
export const hasExists = (where: PlanFilter): boolean =>
  isJunction(where) ? where.filters.some(hasExists) : isExists(where)

export function mapSubplans(where: PlanFilter, rewrite: (plan: Plan, exists: ExistsTest) => Plan): PlanFilter {
  if (!hasExists(where)) return where
  return mapLeaves(where, (leaf: WhereLeaf) => (isExists(leaf) ? { ...leaf, plan: rewrite(leaf.plan, leaf) } : leaf))
}

/** The attributes of the filtered row that a filter reads. */
export function attrsIn(where: PlanFilter): Attr[] {
  return unique(
    leavesOf<WhereLeaf>(where).flatMap((leaf) => {
      if (leaf.kind === 'exists') return outerOf(leaf.on)
      if (leaf.kind !== 'keys') return [leaf.ref]
      return leavesOf(leaf.test).flatMap((test) => (test.kind === 'tuples' ? test.refs : [test.ref]))
    }),
  )
}

export const empty = (output: readonly Attr[]): Empty => ({ kind: 'empty', output })
export const isEmpty = (plan: Plan): boolean => plan.kind === 'empty' && !plan.error

export function filter(input: LogicalPlan, ...conjuncts: readonly Filter<LogicalLeaf>[]): LogicalPlan
export function filter(input: Plan, ...conjuncts: readonly PlanFilter[]): Plan
export function filter(input: Plan, ...conjuncts: readonly PlanFilter[]): Plan {
  const where = and(conjuncts)
  if (isAlways(where) || isEmpty(input)) return input
  if (isNever(where)) return empty(outputOf(input))
  return input.kind === 'filter' ? { ...input, where: and([input.where, where]) } : { kind: 'filter', input, where }
}

export function union(branches: readonly Plan[], output: readonly Attr[]): Plan {
  const inputs = branches
    .filter((branch) => !isEmpty(branch))
    .flatMap((branch) => (branch.kind === 'union' ? branch.inputs : branch))
  return inputs.length > 1 ? { kind: 'union', inputs, output } : (inputs[0] ?? empty(output))
}

export function project<P extends Plan>(input: P, attr: Attr, expression: Expression, place?: string): Project<P> {
  invariant(expression.type === attr.type, `the expression for ${attr.name} has its type`)
  return { kind: 'project', input, attr, expression, place }
}

export const withNulls = (input: Plan, attrs: readonly Attr[]): Plan =>
  attrs.reduce<Plan>((plan, attr) => project(plan, attr, literalOf(attr.type, null)), input)

export function inKeys(set: KeySet, refs: readonly Attr[]): InKeys {
  const test: InKeys['test'] =
    refs.length === 1
      ? { kind: 'in', ref: must(refs[0]), negated: false, operand: keysOperand(set) }
      : { kind: 'tuples', refs, operand: keysOperand(set) }
  return { kind: 'keys', set, refs, test }
}

/** A distinct attribute with the same name and type. */
export const freshAttr = ({ name, type }: Attr): Attr => ({ name, type })
