import { hasCode } from '../runtime/errors.ts'
import { comparatorOf } from './compare.ts'
import { type Comparison, type Condition, type Filter, isJunction, type Leaf, type RowFilter } from './filter.ts'
import { type Params, resolve } from './operand.ts'
import { matcherOf } from './pattern.ts'
import { type Cell, isGood, type NamedRow, type Typed } from './types.ts'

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

/** For those who ask only whether the subject may pass: a pattern that is too costly to try counts as matching. */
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
