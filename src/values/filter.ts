/**
 * Filters have no `not` node: `not()` pushes the negation down to the conditions, which is sound in
 * three-valued logic. After that only "is it true?" matters, so later stages use two-valued logic:
 * a condition on a null or a bad value is not satisfied, negated or not. The exceptions are `null`
 * itself and a negated `in` with an empty list, which every row satisfies.
 *
 * An operand that resolves to null satisfies nothing. Callers cannot send one; a converter yields one
 * for a value that its column cannot hold. Lists hold no nulls.
 */
import { hasCode } from '../runtime/index.ts'
import { comparatorOf } from './compare.ts'
import { matcherOf } from './pattern.ts'
import { type Cell, isGood, type NamedRow, type Typed, type Value } from './types.ts'

export type Comparison = 'eq' | 'neq' | 'gt' | 'gte' | 'lt' | 'lte'
export type PatternSyntax = 'like' | 'ilike' | 'regex'

export type Condition<Ref> =
  | { readonly kind: 'compare'; readonly ref: Ref; readonly op: Comparison; readonly operand: Operand }
  | { readonly kind: 'in'; readonly ref: Ref; readonly negated: boolean; readonly operand: Operand<readonly Value[]> }
  | { readonly kind: 'null'; readonly ref: Ref; readonly negated: boolean }
  | {
      readonly kind: 'match'
      readonly ref: Ref
      readonly negated: boolean
      readonly syntax: PatternSyntax
      readonly operand: Operand<string>
    }

/** A leaf of a filter. Layers above add their own, such as "a related row exists". */
export interface Leaf {
  readonly kind: string
}

export interface Junction<L extends Leaf> {
  readonly kind: 'and' | 'or'
  readonly filters: readonly Filter<L>[]
}

export type Filter<L extends Leaf> = L | Junction<L>

/** A filter on the fields of one row. */
export type RowFilter<Ref extends Typed = Typed> = Filter<Condition<Ref>>

export const always: Junction<never> = { kind: 'and', filters: [] }
export const never: Junction<never> = { kind: 'or', filters: [] }

export function isJunction<L extends Leaf>(filter: Filter<L>): filter is Junction<L> {
  return filter.kind === 'and' || filter.kind === 'or'
}

export function isCondition<L extends Leaf>(leaf: L): leaf is Extract<L, { kind: Condition<unknown>['kind'] }> {
  return leaf.kind === 'compare' || leaf.kind === 'in' || leaf.kind === 'null' || leaf.kind === 'match'
}

const isEmpty = (filter: Filter<Leaf>, kind: 'and' | 'or'): boolean =>
  isJunction(filter) && filter.kind === kind && filter.filters.length === 0

export const isAlways = (filter: Filter<Leaf>): boolean => isEmpty(filter, 'and')
export const isNever = (filter: Filter<Leaf>): boolean => isEmpty(filter, 'or')

/** Joins filters, flattening nested junctions and folding constants. */
export function junction<L extends Leaf>(kind: 'and' | 'or', filters: readonly Filter<L>[]): Filter<L> {
  const flat = filters.flatMap((filter) => (isJunction(filter) && filter.kind === kind ? filter.filters : [filter]))
  const deciding = flat.find(kind === 'and' ? isNever : isAlways)
  return deciding ?? (flat.length === 1 && flat[0] ? flat[0] : { kind, filters: flat })
}

export const and = <L extends Leaf>(filters: readonly Filter<L>[]): Filter<L> => junction('and', filters)
export const or = <L extends Leaf>(filters: readonly Filter<L>[]): Filter<L> => junction('or', filters)

export function equals<Ref>(ref: Ref, value: Value): Condition<Ref> {
  return value === null
    ? { kind: 'null', ref, negated: false }
    : { kind: 'compare', ref, op: 'eq', operand: literal(value) }
}

export function among<Ref>(ref: Ref, values: readonly Value[]): Condition<Ref> {
  return { kind: 'in', ref, negated: false, operand: literal(values) }
}

const opposites = { eq: 'neq', neq: 'eq', gt: 'lte', gte: 'lt', lt: 'gte', lte: 'gt' } as const

type Negatable = Leaf & ({ readonly op: Comparison } | { readonly negated: boolean })

/** SQL's `NOT`: true where the filter is false, and so not where it is unknown. */
export function not<L extends Negatable>(filter: Filter<L>): Filter<L> {
  if (isJunction(filter)) return junction(filter.kind === 'and' ? 'or' : 'and', filter.filters.map(not))
  const leaf: Negatable = filter
  return 'op' in leaf ? { ...filter, op: opposites[leaf.op] } : { ...filter, negated: !leaf.negated }
}

export function mapLeaves<L extends Leaf, M extends Leaf>(filter: Filter<L>, map: (leaf: L) => Filter<M>): Filter<M> {
  if (!isJunction(filter)) return map(filter)
  return junction(
    filter.kind,
    filter.filters.map((inner) => mapLeaves(inner, map)),
  )
}

export function leavesOf<L extends Leaf>(filter: Filter<L>): L[] {
  return isJunction(filter) ? filter.filters.flatMap(leavesOf) : [filter]
}

export function conjunctsOf<L extends Leaf>(filter: Filter<L>): readonly Filter<L>[] {
  return isJunction(filter) && filter.kind === 'and' ? filter.filters : [filter]
}

/** The same filter, with this run's values in place of its parameters. */
export function bind<Ref extends Typed>(filter: RowFilter<Ref>, params: Params): RowFilter<Ref> {
  return mapLeaves(filter, (condition: Condition<Ref>) =>
    condition.kind === 'null' || condition.operand.kind === 'literal'
      ? condition
      : ({ ...condition, operand: literal(resolve<unknown>(condition.operand, params)) } as Condition<Ref>),
  )
}

/** What one run supplies to a cached plan or statement: values, lists of values, lists of keys. */
export type Params = readonly unknown[]

/** A value that is known now, or only at run time. `derived` computes one from others, as a converter does. */
export type Operand<T = Value> =
  | { readonly kind: 'literal'; readonly value: T }
  | { readonly kind: 'param'; readonly index: number }
  | { readonly kind: 'derived'; readonly compute: (params: Params) => T }

export const literal = <T>(value: T): Operand<T> => ({ kind: 'literal', value })

export const param = <T = Value>(index: number): Operand<T> => ({ kind: 'param', index })

export function resolve<T>(operand: Operand<T>, params: Params): T {
  if (operand.kind === 'literal') return operand.value
  return operand.kind === 'param' ? (params[operand.index] as T) : operand.compute(params)
}

export function derive<T, U>(operand: Operand<T>, convert: (value: T) => U): Operand<U> {
  if (operand.kind === 'literal') return literal(convert(operand.value))
  return { kind: 'derived', compute: (params) => convert(resolve(operand, params)) }
}

/** A value; or, for a key of several columns, a tuple of them. */
export type JoinKey = Value | readonly Value[]

class KeyBatch {
  constructor(
    readonly set: object,
    readonly keys: readonly JoinKey[],
  ) {}
}

/** Binds one batch of a plan's key set by appending it to the parameters, where an operand can read it. */
export const withKeys = (params: Params, set: object, keys: readonly JoinKey[]): Params => [
  ...params,
  new KeyBatch(set, keys),
]

export function boundKeys(params: Params, set: object): readonly JoinKey[] | undefined {
  for (let index = params.length - 1; index >= 0; index--) {
    const batch = params[index]
    if (!(batch instanceof KeyBatch)) break
    if (batch.set === set) return batch.keys
  }
  return undefined
}

export function keysOperand<T extends JoinKey>(set: object): Operand<readonly T[]> {
  return { kind: 'derived', compute: (params) => (boundKeys(params, set) ?? []) as readonly T[] }
}

export type RowTest<T> = (subject: T) => boolean

const accepts: Record<Comparison, RowTest<number>> = {
  eq: (order) => order === 0,
  neq: (order) => order !== 0,
  gt: (order) => order > 0,
  gte: (order) => order >= 0,
  lt: (order) => order < 0,
  lte: (order) => order <= 0,
}

/** The meaning of a condition, which every adapter must reproduce where it claims to be exact. */
export function conditionTest(condition: Condition<Typed>, params: Params): RowTest<Cell> {
  switch (condition.kind) {
    case 'null':
      return (cell) => (cell === null) !== condition.negated
    case 'compare': {
      const value = resolve(condition.operand, params)
      const compare = comparatorOf(condition.ref.type)
      const accept = accepts[condition.op]
      return (cell) => value !== null && isGood(cell) && accept(compare(cell, value))
    }
    case 'in': {
      const values = new Set(resolve(condition.operand, params))
      if (values.size === 0) return () => condition.negated
      return (cell) => isGood(cell) && values.has(cell) !== condition.negated
    }
    case 'match': {
      const matches = matcherOf(condition.syntax, resolve(condition.operand, params))
      return (cell) => typeof cell === 'string' && matches(cell) !== condition.negated
    }
  }
}

/** A conservative test: a pattern that is too costly to try counts as matching. */
export function mayPass<T>(test: RowTest<T>, subject: T): boolean {
  try {
    return test(subject)
  } catch (error) {
    if (hasCode(error, 'LIMIT_EXCEEDED')) return true
    throw error
  }
}

/** Builds a filter's test from the tests of its leaves. */
export function filterTest<L extends Leaf, T>(filter: Filter<L>, leafTest: (leaf: L) => RowTest<T>): RowTest<T> {
  if (!isJunction(filter)) return leafTest(filter)
  const tests = filter.filters.map((inner) => filterTest(inner, leafTest))
  return filter.kind === 'and'
    ? (subject) => tests.every((test) => test(subject))
    : (subject) => tests.some((test) => test(subject))
}

/** Tests rows by field name. A condition on a field that the row lacks counts as satisfied: it may be. */
export function rowTest(filter: RowFilter, params: Params = []): RowTest<NamedRow> {
  return filterTest(filter, (condition: Condition<Typed>) => {
    const test = conditionTest(condition, params)
    const { name } = condition.ref
    return (row: NamedRow) => !Object.hasOwn(row, name) || test(row[name] ?? null)
  })
}
