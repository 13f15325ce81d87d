/** Turns filters into `$match` documents. Values only ever stand as operands of operators chosen here. */
import type { Document } from 'mongodb'
import type { Column, Grade, LocalFilter, LocalLeaf, Tuples } from '../../../src/source/index.ts'
import {
  among,
  and,
  type Condition,
  equals,
  isJunction,
  matcherOf,
  or,
  type Params,
  resolve,
  type Value,
} from '../../../src/values/index.ts'
import { isPlainPath, reference } from '../introspection/collection.ts'
import { comparisonOf, irregular, nullMatch, textLookalikes } from './comparisons.ts'
import { likeExpression, trustedLength } from './pattern.ts'

export interface MatchFilter {
  /** Every row that satisfies the filter passes. */
  readonly match: Document
  /**
   * Expressions that mark a row for a check by the adapter. A row for which none holds certainly satisfies the filter.
   */
  readonly recheckIf: readonly unknown[]
}

export interface MatchScope {
  readonly params: Params
  /** The statement runs under the collection's collation, where only equality of text loses no match. */
  readonly collated: boolean
  /** Where the column is in the documents that the `$match` sees. */
  pathOf(column: Column): string
}

/** Up to this many tuples are matched one by one. With more, each column is matched against its own list of values. */
const alternativesMax = 200
/** A command has 16 MiB at most. A longer list is not sent, and applied to what comes back. */
const listCharactersMax = 1_000_000

const undecided: MatchFilter = { match: {}, recheckIf: [true] }
const everything: MatchFilter = { match: {}, recheckIf: [] }
// The server refuses an empty `$or`.
const nothing: MatchFilter = { match: { _id: { $in: [] } }, recheckIf: [] }

export const isEverything = (match: Document): boolean => Object.keys(match).length === 0

export function grade(filter: LocalFilter): Grade {
  if (!isJunction(filter)) return narrows(filter) ? 'exact' : 'unsupported'
  const grades = filter.filters.map(grade)
  if (grades.every((inner) => inner === 'exact')) return 'exact'
  const unsupported = grades.filter((inner) => inner === 'unsupported').length
  return unsupported >= (filter.kind === 'or' ? 1 : grades.length) ? 'unsupported' : 'inexact'
}

function narrows(leaf: LocalLeaf): boolean {
  if (leaf.kind === 'exists') return false
  if (leaf.kind === 'tuples') return leaf.columns.every(comparisonOf)
  if (leaf.kind === 'null') return isPlainPath(leaf.ref.name)
  const form = comparisonOf(leaf.ref)
  if (!form) return false
  if (leaf.kind === 'match') return leaf.ref.type === 'string' && leaf.syntax !== 'regex'
  return leaf.kind === 'in' || leaf.op === 'eq' || leaf.op === 'neq' || form.range !== undefined
}

export function narrow(filter: LocalFilter, scope: MatchScope): MatchFilter {
  if (!isJunction(filter)) {
    if (filter.kind === 'tuples') return narrowTuples(filter, scope)
    return filter.kind !== 'exists' && narrows(filter) ? narrowCondition(filter, scope) : undecided
  }
  const parts = filter.filters.map((inner) => narrow(inner, scope))
  const matches = parts.map((part) => part.match)
  return {
    match: filter.kind === 'and' ? allMatches(matches) : anyOf(matches),
    recheckIf: parts.flatMap((part) => part.recheckIf),
  }
}

export function allMatches(matches: readonly Document[]): Document {
  const needed = matches.filter((match) => !isEverything(match))
  return needed.length > 1 ? { $and: needed } : (needed[0] ?? {})
}

function anyOf(matches: readonly Document[]): Document {
  if (matches.some(isEverything)) return {}
  return matches.length > 1 ? { $or: matches } : (matches[0] ?? nothing.match)
}

/** One of the alternatives holds at the path. Plain lists are merged, so that one index scan serves them. */
function fieldMatch(path: string, alternatives: readonly Document[]): Document {
  const isList = (operators: Document): boolean => '$in' in operators && Object.keys(operators).length === 1
  const merged = [
    { $in: alternatives.filter(isList).flatMap(({ $in }) => $in) },
    ...alternatives.filter((a) => !isList(a)),
  ]
  return anyOf(merged.filter(({ $in }) => $in?.length !== 0).map((operators) => ({ [path]: operators })))
}

function narrowTuples({ columns, operand }: Tuples, scope: MatchScope): MatchFilter {
  const tuples = resolve(operand, scope.params)
  const pairUp = (tuple: readonly Value[]): LocalFilter =>
    and(columns.map((c, index) => equals(c, tuple[index] ?? null)))
  if (columns.length > 1 && tuples.length <= alternativesMax) return narrow(or(tuples.map(pairUp)), scope)
  const byColumn = columns.map((column, index) => {
    const values = new Set(tuples.map((tuple) => tuple[index] ?? null))
    return values.delete(null) ? or([among(column, [...values]), equals(column, null)]) : among(column, [...values])
  })
  const narrowing = narrow(and(byColumn), scope)
  return columns.length > 1 ? { match: narrowing.match, recheckIf: [true] } : narrowing
}

function narrowCondition(condition: Condition<Column>, scope: MatchScope): MatchFilter {
  const { ref: column } = condition
  const path = scope.pathOf(column)
  if (condition.kind === 'null') return narrowNull(path, condition.negated)
  if (condition.kind === 'in')
    return narrowList(column, resolve(condition.operand, scope.params), condition.negated, scope)
  const value = resolve<Value>(condition.operand, scope.params)
  if (value === null) return nothing
  if (condition.kind === 'match') {
    const pattern = String(value)
    matcherOf(condition.syntax, pattern)
    const like = likeExpression(pattern, condition.syntax === 'ilike', !condition.negated)
    const onText = condition.negated ? { $type: 'string', $not: like } : { $regex: like }
    const text = reference(path)
    const isLong = { $gte: [{ $strLenBytes: text }, trustedLength(pattern)] }
    return {
      match: fieldMatch(path, [onText, { $type: ['objectId', ...textLookalikes] }]),
      recheckIf: [{ $cond: [{ $eq: [{ $type: text }, 'string'] }, isLong, { $not: [nullMatch(text)] }] }],
    }
  }
  if (condition.op === 'eq' || condition.op === 'neq') return narrowList(column, [value], condition.op === 'neq', scope)
  const alternatives = scope.collated && isText(column) ? undefined : comparisonOf(column)?.range?.(condition.op, value)
  return alternatives
    ? { match: fieldMatch(path, alternatives), recheckIf: [irregular(column, reference(path))] }
    : undecided
}

const isText = ({ type }: Column): boolean => type === 'string' || type === 'uuid' || type === 'bytes'

/** MongoDB's filters match inside arrays, at any step of the path. To Entente an array is one value, and not null. */
function narrowNull(path: string, negated: boolean): MatchFilter {
  if (!negated) return { match: { [path]: { $eq: null } }, recheckIf: [{ $isArray: [reference(path)] }] }
  const arrays = path
    .split('.')
    .map((_, index, names) => ({ [names.slice(0, index + 1).join('.')]: { $type: 'array' } }))
  return { match: { $or: [{ [path]: { $ne: null } }, ...arrays] }, recheckIf: [] }
}

function narrowList(column: Column, list: readonly Value[], negated: boolean, scope: MatchScope): MatchFilter {
  const values = list.filter((value) => value !== null)
  if (values.length === 0) return negated ? everything : nothing
  const form = comparisonOf(column)
  const characters = values.reduce<number>((sum, value) => sum + (typeof value === 'string' ? value.length : 0), 0)
  if (!form || characters > listCharactersMax || (negated && scope.collated && isText(column))) return undecided
  const path = scope.pathOf(column)
  const match = negated
    ? { $nor: [fieldMatch(path, [...form.same(values), { $in: [null] }])] }
    : fieldMatch(path, [...form.same(values), ...form.alike(values)])
  return { match, recheckIf: [irregular(column, reference(path))] }
}
