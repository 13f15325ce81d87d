/**
 * Translates one condition on a column to SQL that has exactly the meaning of `conditionTest`: comparisons, membership
 * in a list, equality of two columns, and patterns.
 *
 * Where the exact comparison cannot use the column's index, a looser condition that can is put in front of it.
 */

import { must } from '../../../src/runtime/index.ts'
import {
  type Comparison,
  type Condition,
  capitalsOf,
  comparatorOf,
  likePrefix,
  likeTokens,
  matcherOf,
  type Operand,
  resolve,
  type Typed,
  type TypeName,
  type Value,
} from '../../../src/values/index.ts'
import type { ColumnCodec, ComparableTerm, Comparand } from '../codecs/codec.ts'
import { comparison, goodValueGuard, isNotNullSql, isNullSql } from '../codecs/codec.ts'
import type { Parameter } from './contract.ts'
import type { Dialect } from './dialect.ts'
import {
  alwaysFalse,
  alwaysTrue,
  anyParameter,
  conjunction,
  deferred,
  fragment,
  parameter,
  type SqlNode,
  separated,
} from './sql-node.ts'

const symbols = { eq: '=', neq: '<>', gt: '>', gte: '>=', lt: '<', lte: '<=' } as const

/** A column whose values are compared for equality by `term`. */
export interface KeyColumn {
  readonly codec: ColumnCodec
  readonly term: ComparableTerm
  readonly type: TypeName
}

type Tuple = readonly Value[]

/** The tuples that the columns could hold at all, and the parameters for each. */
interface Candidates {
  readonly tuples: readonly Tuple[]
  readonly rows: readonly (readonly Parameter[])[]
}

/** Returns `undefined` if the engine cannot evaluate the condition exactly. */
export function conditionSql(dialect: Dialect, codec: ColumnCodec, condition: Condition<Typed>): SqlNode | undefined {
  if (condition.kind === 'null') return condition.negated ? isNotNullSql(codec) : isNullSql(codec)
  if (condition.kind === 'match') return patternSql(dialect, codec, condition)
  if (condition.kind === 'compare' && condition.op !== 'eq' && condition.op !== 'neq') {
    return inequalitySql(codec, condition.op, condition.operand)
  }
  if (!codec.equal) return undefined
  const key: KeyColumn = { codec, term: codec.equal, type: condition.ref.type }
  const negated = condition.kind === 'in' ? condition.negated : condition.op === 'neq'
  if (negated && codec.good === false) return undefined
  if (condition.kind === 'compare') return equalitySql(key, negated, condition.operand)
  const shown = shownFor(key, negated, (value) => fragment`${negated ? 'not in' : 'in'} (${value}, …)`)
  return deferred(shown, (params) => {
    const tuples = resolve(condition.operand, params).map((value) => [value])
    return negated ? nonMembership(key, tuples) : membership([key], tuples)
  })
}

/** For a condition that the engine cannot evaluate exactly: a looser one that can use an index, if there is any. */
export function looseSql(codec: ColumnCodec, condition: Condition<Typed>): SqlNode | undefined {
  const { span } = codec
  const shown = fragment`${codec.sql} near ${anyParameter}`
  if (span && condition.kind === 'in' && !condition.negated) {
    const { ref, operand } = condition
    return deferred(shown, (params) => spanOf(codec, ref.type, resolve(operand, params)) ?? alwaysTrue)
  }
  if (!span || condition.kind !== 'compare' || condition.op === 'neq') return undefined
  const { op, operand } = condition
  return deferred(shown, (params) => {
    const value = resolve(operand, params)
    return span(op.startsWith('lt') ? null : value, op.startsWith('gt') ? null : value) ?? alwaysTrue
  })
}

/** How `explain` shows an equality or a list. `test` gives the operator and its right side. */
function shownFor({ codec, term }: KeyColumn, negated: boolean, test: (value: SqlNode) => SqlNode): SqlNode {
  const tested = ({ sql, parameterCast }: Comparand): SqlNode =>
    fragment`${sql} ${test(parameter(null, parameterCast))}`
  if (negated) return conjunction(tested(term), goodValueGuard(codec, term))
  return codec.lookup ? conjunction(tested(codec.lookup), tested(term)) : tested(term)
}

function equalitySql(key: KeyColumn, negated: boolean, operand: Operand): SqlNode {
  const { codec, term } = key
  const shown = shownFor(key, negated, (value) => fragment`${negated ? '<>' : '='} ${value}`)
  return deferred(shown, (params) => {
    const value = resolve(operand, params)
    if (value === null) return alwaysFalse
    if (negated) return nonMembership(key, [[value]])
    if (codec.lookup || codec.span) return membership([key], [[value]])
    const place = term.place(value)
    return place?.side === 0 ? comparison(term, '=', place.parameter) : alwaysFalse
  })
}

function inequalitySql(codec: ColumnCodec, op: Comparison, operand: Operand): SqlNode | undefined {
  const term = codec.ordered
  if (!term || codec.good === false) return undefined
  const isLowerBound = op === 'gt' || op === 'gte'
  const guard = goodValueGuard(codec, term)
  // A value that cannot be stored is replaced by its stored neighbour, which changes whether the bound is strict.
  const [whenAbove, whenBelow] = isLowerBound ? (['>', '>='] as const) : (['<=', '<'] as const)
  return deferred(conjunction(comparison(term, symbols[op], null), guard), (params) => {
    const value = resolve(operand, params)
    const place = value === null ? undefined : term.place(value)
    if (!place) return alwaysFalse
    const span = codec.span?.(isLowerBound ? value : null, isLowerBound ? null : value)
    const adjusted = place.side > 0 ? whenAbove : whenBelow
    const exact = comparison(term, place.side === 0 ? symbols[op] : adjusted, place.parameter)
    return must(conjunction(span, exact, guard))
  })
}

function patternSql(
  dialect: Dialect,
  codec: ColumnCodec,
  { syntax, negated, operand }: Extract<Condition<Typed>, { kind: 'match' }>,
): SqlNode | undefined {
  const { text, good } = codec
  if (!text || good === false || !dialect.patterns.includes(syntax)) return undefined
  return deferred(fragment`${text} ${negated ? 'not ' : ''}${syntax} ${anyParameter}`, (params) => {
    const pattern: string | null = resolve(operand, params)
    if (pattern === null) return alwaysFalse
    // This throws for a malformed pattern, so the error is the same on every engine.
    matcherOf(syntax, pattern)
    const prefix = syntax === 'like' && !negated && likePrefix(pattern)
    const match: SqlNode = { kind: 'match', text, syntax, pattern }
    return must(conjunction(prefix && codec.prefixed?.(prefix), good, negated ? fragment`not (${match})` : match))
  })
}

/** The condition that the columns equal one of the tuples. */
export function membership(keys: readonly KeyColumn[], given: readonly Tuple[]): SqlNode {
  const candidates = candidatesOf(keys, given)
  if (candidates.rows.length === 0) return alwaysFalse
  const lookup = keys.some(({ codec }) => codec.lookup) && indexLookupSql(keys, candidates)
  if (lookup === alwaysFalse) return alwaysFalse
  const valuesAt = (index: number): Value[] => candidates.tuples.map((tuple) => tuple[index] ?? null)
  const spans = keys.map(({ codec, type }, index) => codec.span && spanOf(codec, type, valuesAt(index)))
  const terms = keys.map(({ term }) => term)
  return must(conjunction(lookup, ...spans, inListSql(terms, candidates.rows)))
}

function nonMembership(key: KeyColumn, tuples: readonly Tuple[]): SqlNode {
  if (tuples.length === 0) return alwaysTrue
  const { codec, term } = key
  const { rows } = candidatesOf([key], tuples)
  const others = rows.length === 0 ? `${term.sql} is not null` : fragment`not (${inListSql([term], rows)})`
  return conjunction(others, goodValueGuard(codec, term))
}

function candidatesOf(keys: readonly KeyColumn[], given: readonly Tuple[]): Candidates {
  const tuples: Tuple[] = []
  const rows: Parameter[][] = []
  for (const tuple of given) {
    const row: Parameter[] = []
    for (const { term } of keys) {
      const value = tuple[row.length] ?? null
      const place = value === null ? undefined : term.place(value)
      if (place?.side !== 0) break
      row.push(place.parameter)
    }
    if (row.length < keys.length) continue
    tuples.push(tuple)
    rows.push(row)
  }
  return { tuples, rows }
}

function inListSql(comparands: readonly Comparand[], rows: Candidates['rows']): SqlNode {
  const [first] = rows
  if (!first) return alwaysFalse
  if (rows.length > 1) return { kind: 'in-list', comparands, rows }
  const equalities = comparands.map((comparand, index) => comparison(comparand, '=', first[index] ?? null))
  return separated(equalities, ' and ')
}

/** A range condition that can use an index, and holds at least for these values. */
function spanOf(codec: ColumnCodec, type: TypeName, values: readonly Value[]): SqlNode | undefined {
  const sorted = values.toSorted(comparatorOf(type))
  return codec.span?.(sorted[0] ?? null, sorted.at(-1) ?? null)
}

/** An equality that can use an index, and holds for every stored spelling of the candidates. */
function indexLookupSql(keys: readonly KeyColumn[], candidates: Candidates): SqlNode | undefined {
  // The spellings of different columns multiply, so only the first column that has several takes part.
  const varied = keys.findIndex(({ codec }) => codec.lookup?.several)
  const parts = [...keys.entries()].filter(([index, { codec }]) =>
    codec.lookup ? !codec.lookup.several || index === varied : !codec.span,
  )
  const spelled: Parameter[][] = []
  for (const [position, tuple] of candidates.tuples.entries()) {
    let rows: Parameter[][] = [[]]
    for (const [index, { codec }] of parts) {
      const spellings = codec.lookup
        ? codec.lookup.spellings(must(tuple[index]))
        : [must(candidates.rows[position]?.[index])]
      if (!spellings) return undefined
      rows = rows.flatMap((row) => spellings.map((spelling) => [...row, spelling]))
    }
    spelled.push(...rows)
  }
  const comparands = parts.map(([, { codec, term }]) => codec.lookup ?? term)
  return inListSql(comparands, spelled)
}

/** The condition that two columns hold the same valid value; `undefined` if the engine cannot join on them exactly. */
export function equalColumns(left: ColumnCodec, right: ColumnCodec): string | undefined {
  const agree = (a: Comparand | undefined, b: Comparand | undefined): string | undefined =>
    a?.domain !== undefined && a.domain === b?.domain ? `${a.sql} = ${b.sql}` : undefined
  const exact = agree(left.equal, right.equal) ?? agree(left.ordered, right.ordered)
  if (!exact || left.good === false || right.good === false) return undefined
  // A value that equals a valid one is valid. So one side's guard is enough, and none is needed if a side has none.
  const guard = left.good && right.good
  return [agree(left.lookup, right.lookup), exact, guard].filter(Boolean).join(' and ')
}

export interface LikePattern {
  /** With `\` as its escape. */
  readonly pattern: string
  /** The characters to replace in the text before it is matched, each with its lower case. */
  readonly folds: ReadonlyMap<string, string>
}

/** Expresses `like` and `ilike` as a case-sensitive `LIKE`, since no engine folds case exactly as Entente does. */
export function likeOf(pattern: string, ignoreCase: boolean): LikePattern {
  const folds = new Map<string, string>()
  const fold = (character: string): string => {
    const lower = character.toLowerCase()
    // The lower case of İ is two code points, which no single one equals.
    if (Array.from(lower).length > 1) return character
    for (const capital of capitalsOf(lower)) folds.set(capital, lower)
    return lower
  }
  const parts = likeTokens(pattern).map((token) =>
    typeof token === 'string'
      ? token
      : (ignoreCase ? fold(token.character) : token.character).replace(/[%_\\]/, '\\$&'),
  )
  return { pattern: parts.join(''), folds }
}

/** The smallest text that sorts after every text with this prefix; `undefined` if there is none. */
export function afterPrefix(prefix: string): string | undefined {
  const points = Array.from(prefix, (character) => character.codePointAt(0) ?? 0)
  while (points.at(-1) === 0x10ffff) points.pop()
  const last = points.pop()
  return last === undefined ? undefined : String.fromCodePoint(...points, last === 0xd7ff ? 0xe000 : last + 1)
}
