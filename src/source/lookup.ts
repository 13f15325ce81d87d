/**
 * A lookup is a select that finds rows by the values of one indexed column, its key. Runs of it that differ only in
 * their keys can be answered by one statement, which has all their keys in a list and says which key each row has.
 */
import {
  and,
  type Condition,
  conjunctsOf,
  derive,
  literal,
  mapLeaves,
  type Operand,
  type Params,
  param,
  type Row,
  resolve,
  type Value,
} from '../values/index.ts'
import { type Column, isAggregate, type LocalFilter, type LocalLeaf, type Select, type Statement } from './select.ts'
import type { Source } from './source.ts'
import { identifies, pinnedBy } from './uniqueness.ts'

/** What one run of a lookup asks for. */
export interface LookupRequest {
  readonly keys: readonly Value[]
  /** Runs can share a statement if these are equal. */
  readonly terms: readonly unknown[]
  /** Its keys; or, where it wants the first few rows of a key, their number. */
  readonly weight: number
  /** The number of rows at which its answer ends. */
  readonly limit: number
}

/** Answers `undefined` if the statement's rows do not tell each question's answer. */
export type SplitRows = (rows: readonly Row[]) => Row[][] | undefined

export interface KeyLookup {
  readonly statement: Statement
  questionOf(params: Params): LookupRequest
  /** For questions with equal terms. */
  merge(questions: readonly LookupRequest[]): { readonly params: Params; readonly deal: SplitRows }
}

type KeyTest = Extract<Condition<Column>, { kind: 'compare' | 'in' }>

/** Runs that have this many rows together must go alone. */
const sharedRowsMax = 10_000

export function lookupOf(source: Source, select: Select): KeyLookup | undefined {
  const { where, joins, output, limit, per } = select
  const test = keyTestOf(select)
  if (!test || select.lock || select.offset || select.groupBy || output.some(isAggregate)) return undefined
  const cut = cutOf(select, test)
  const listed: LocalFilter = { kind: 'in', ref: test.ref, negated: false, operand: param(0) }
  if (!cut || source.grade(listed) !== 'exact') return undefined

  const terms = new Terms()
  const kept = output.indexOf(test.ref)
  const keyIndex = kept < 0 ? output.length : kept
  const statement = source.compile({
    ...select,
    joins: joins?.map((join) => ({ ...join, where: terms.filter(join.where) })),
    where: and(conjunctsOf(where).map((part) => (part === test ? listed : terms.filter(part)))),
    output: kept < 0 ? [...output, test.ref] : output,
    limit: limit && (cut === 'each key' ? terms.operand(limit) : literal(sharedRowsMax)),
    per: cut === 'each key' ? (per ?? [test.ref]) : undefined,
  })
  if (!statement) return undefined
  const keysOf = test.kind === 'in' ? test.operand : derive(test.operand, (key) => (key === null ? [] : [key]))

  return {
    statement,
    questionOf(params) {
      const keys = resolve(keysOf, params)
      const most = limit ? resolve(limit, params) : Infinity
      const weight = cut === 'each key' ? keys.length * Math.max(1, most) : keys.length
      return { keys, terms: terms.values(params), weight, limit: cut === 'here' ? most : Infinity }
    },
    merge(questions) {
      const askers = askersByKey(questions)
      const deal: SplitRows = (rows) =>
        rows.length >= sharedRowsMax ? undefined : dealt(rows, questions, askers, keyIndex, output.length)
      return { params: [[...askers.keys()], ...(questions[0]?.terms ?? [])], deal }
    },
  }
}

/** The test of the last column that an index is searched by, among those whose values differ between runs. */
function keyTestOf({ from, where }: Select): KeyTest | undefined {
  const tests = conjunctsOf(where).filter(isKeyTest)
  const testOf = (name: string): KeyTest | undefined => tests.find(({ ref }) => ref.table === from && ref.name === name)
  const indexes = [from.info.primaryKey, ...from.info.indexes.map(({ columns }) => columns)]
  return indexes
    .flatMap((columns) => {
      const found = columns.map(testOf)
      return found.slice(0, [...found, undefined].indexOf(undefined)).reverse()
    })
    .find((test) => test?.operand.kind !== 'literal')
}

const isKeyTest = (part: LocalFilter): part is KeyTest =>
  (part.kind === 'compare' && part.op === 'eq') || (part.kind === 'in' && !part.negated)

/**
 * How each run's limit is kept: by the source for each key, or here once all rows have come. The second way is taken
 * only where the limit would have saved the source no work.
 */
function cutOf(select: Select, { kind, ref }: KeyTest): 'each key' | 'here' | undefined {
  const { limit, per, where } = select
  if (!limit) return 'here'
  if (per) return per.includes(ref) ? 'each key' : undefined
  if (identifies(select, [...pinnedBy(where), ref])) return 'here'
  if (limit.kind === 'literal' && limit.value >= sharedRowsMax) return 'here'
  return kind === 'compare' ? 'each key' : undefined
}

/** Numbers the operands beside the key. They are the shared statement's parameters after the first. */
class Terms {
  readonly #operands: Operand<unknown>[] = []

  operand<T>(operand: Operand<T>): Operand<T> {
    return operand.kind === 'literal' ? operand : param(this.#operands.push(operand))
  }

  filter(filter: LocalFilter): LocalFilter {
    return mapLeaves(filter, (leaf: LocalLeaf) => {
      if (leaf.kind === 'null') return leaf
      if (leaf.kind === 'exists') return { ...leaf, where: this.filter(leaf.where) }
      return { ...leaf, operand: this.operand<unknown>(leaf.operand) } as LocalLeaf
    })
  }

  values(params: Params): unknown[] {
    return this.#operands.map((operand) => resolve(operand, params))
  }
}

/** The indexes of the questions that have each key. */
function askersByKey(questions: readonly LookupRequest[]): Map<unknown, number[]> {
  const askers = new Map<unknown, number[]>()
  questions.forEach(({ keys }, index) => {
    for (const key of keys) {
      const known = askers.get(key)
      if (!known) askers.set(key, [index])
      else if (known.at(-1) !== index) known.push(index)
    }
  })
  return askers
}

/** Each answer has rows of its own, in the statement's order. */
function dealt(
  rows: readonly Row[],
  questions: readonly LookupRequest[],
  askers: ReadonlyMap<unknown, readonly number[]>,
  keyIndex: number,
  width: number,
): Row[][] | undefined {
  const answers = questions.map((): Row[] => [])
  for (const row of rows) {
    const indexes = askers.get(row[keyIndex])
    if (!indexes) return undefined
    for (const index of indexes) answers[index]?.push(row.slice(0, width))
  }
  return answers.map((answer, index) => answer.slice(0, questions[index]?.limit))
}
