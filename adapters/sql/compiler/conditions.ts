/** One condition on one column as SQL, with the meaning of `conditionTest`. */

import { must } from '../../../src/runtime/index.ts'
import {
  type Comparison,
  type Condition,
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
import {
  allOf,
  type ColumnCodec,
  type ComparableTerm,
  type Comparand,
  goodValueGuard,
  isNotNullSql,
  isNullSql,
} from '../codecs/codec.ts'
import type { Parameter } from './contract.ts'
import type { Dialect } from './dialect.ts'
import { type CommandBuilder, mark, type TemplateSlot } from './template.ts'

const symbols = { eq: '=', neq: '<>', gt: '>', gte: '>=', lt: '<', lte: '<=' } as const

/** Fixed SQL, a slot, or `undefined` if the engine cannot decide the condition. */
export function conditionSql(
  dialect: Dialect,
  codec: ColumnCodec,
  condition: Condition<Typed>,
): string | TemplateSlot | undefined {
  if (condition.kind === 'null') return condition.negated ? isNotNullSql(codec) : isNullSql(codec)
  if (condition.kind === 'match') return matching(dialect, codec, condition)
  if (condition.kind === 'compare' && condition.op !== 'eq' && condition.op !== 'neq') {
    return ranging(codec, condition.op, condition.operand)
  }
  if (!codec.equal) return undefined
  const key: KeyColumn = { codec, term: codec.equal, type: condition.ref.type }
  const negated = condition.kind === 'in' ? condition.negated : condition.op === 'neq'
  if (negated && codec.good === false) return undefined
  if (condition.kind === 'compare') return equalling(dialect, key, negated, condition.operand)
  return {
    shown: shownFor(key, negated, (slot) => `${negated ? 'not in' : 'in'} (${slot}, …)`),
    fill(params, draft) {
      const tuples = resolve(condition.operand, params).map((value) => [value])
      return negated ? excluding(dialect, key, tuples, draft) : membership(dialect, [key], tuples, draft)
    },
  }
}

/** For a condition that the engine cannot decide: a looser one that an index serves, if there is any. */
export function looseSql(codec: ColumnCodec, condition: Condition<Typed>): TemplateSlot | undefined {
  const { span } = codec
  const shown = `${codec.sql} near ${mark}`
  if (span && condition.kind === 'in' && !condition.negated) {
    const { ref, operand } = condition
    return { shown, fill: (params, draft) => spanning(codec, ref.type, resolve(operand, params), draft) ?? yes }
  }
  if (!span || condition.kind !== 'compare' || condition.op === 'neq') return undefined
  const { op, operand } = condition
  return {
    shown,
    fill(params, draft) {
      const value = resolve(operand, params)
      return span(op.startsWith('lt') ? null : value, op.startsWith('gt') ? null : value, draft) ?? yes
    },
  }
}

function shownFor({ codec, term }: KeyColumn, negated: boolean, test: (slot: string) => string): string {
  const exact = `${term.sql} ${test(term.slot)}`
  if (negated) return allOf(exact, goodValueGuard(codec, term)) ?? exact
  return codec.lookup ? `${codec.lookup.sql} ${test(codec.lookup.slot)} and ${exact}` : exact
}

function equalling(dialect: Dialect, key: KeyColumn, negated: boolean, operand: Operand): TemplateSlot {
  const { codec, term } = key
  const shown = shownFor(key, negated, (slot) => `${negated ? '<>' : '='} ${slot}`)
  const plain = !negated && !codec.lookup && !codec.span
  return {
    shown,
    fill(params, draft) {
      const value = resolve(operand, params)
      if (value === null) return no
      if (negated) return excluding(dialect, key, [[value]], draft)
      if (!plain) return membership(dialect, [key], [[value]], draft)
      const place = term.place(value)
      if (place?.side !== 0) return no
      draft.params.push(place.parameter)
      return shown
    },
  }
}

function excluding(
  dialect: Dialect,
  key: KeyColumn,
  tuples: readonly (readonly Value[])[],
  draft: CommandBuilder,
): string {
  if (tuples.length === 0) return yes
  const { codec, term } = key
  const { rows } = candidatesOf([key], tuples)
  const others = rows.length === 0 ? `${term.sql} is not null` : `not (${amongSql(dialect, [term], rows, draft)})`
  return allOf(others, goodValueGuard(codec, term)) ?? others
}

function ranging(codec: ColumnCodec, op: Comparison, operand: Operand): TemplateSlot | undefined {
  const term = codec.ordered
  if (!term || codec.good === false) return undefined
  const upward = op === 'gt' || op === 'gte'
  const [exact = no, whenAbove = no, whenBelow = no] = [symbols[op], upward ? '>' : '<=', upward ? '>=' : '<'].map(
    (symbol) => allOf(`${term.sql} ${symbol} ${term.slot}`, goodValueGuard(codec, term)),
  )
  return {
    shown: exact,
    fill(params, draft) {
      const value = resolve(operand, params)
      const place = value === null ? undefined : term.place(value)
      if (!place) return no
      const span = codec.span?.(upward ? value : null, upward ? null : value, draft)
      draft.params.push(place.parameter)
      const between = place.side > 0 ? whenAbove : whenBelow
      const sql = place.side === 0 ? exact : between
      return allOf(span, sql) ?? sql
    },
  }
}

function matching(
  dialect: Dialect,
  codec: ColumnCodec,
  condition: Extract<Condition<Typed>, { kind: 'match' }>,
): TemplateSlot | undefined {
  const { text, good } = codec
  const { syntax, negated, operand } = condition
  if (!text || good === false || !dialect.patterns.includes(syntax)) return undefined
  return {
    shown: `${text} ${negated ? 'not ' : ''}${syntax} ${mark}`,
    fill(params, draft) {
      const pattern: string | null = resolve(operand, params)
      if (pattern === null) return no
      // A malformed pattern is refused in the same words on every engine.
      matcherOf(syntax, pattern)
      const prefix = syntax === 'like' && !negated && likePrefix(pattern)
      const range = prefix && codec.prefixed?.(prefix, draft)
      const match = dialect.match(text, syntax, pattern, draft)
      return allOf(range, good, negated ? `not (${match})` : match) ?? match
    },
  }
}

// "These columns have one of these values": the exact comparison, and before it one that an index serves.

export const no = '1 = 0'
export const yes = '1 = 1'

export interface KeyColumn {
  readonly codec: ColumnCodec
  readonly term: ComparableTerm
  readonly type: TypeName
}

type Tuple = readonly Value[]

/** The tuples that can be stored at all, and their parameters. */
export interface Candidates {
  readonly tuples: readonly Tuple[]
  readonly rows: readonly (readonly Parameter[])[]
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

function amongSql(
  dialect: Dialect,
  sides: readonly Comparand[],
  rows: Candidates['rows'],
  draft: CommandBuilder,
): string {
  const [first] = rows
  if (!first) return no
  if (rows.length > 1) return dialect.among(sides, rows, draft)
  draft.params.push(...first)
  return sides.map(({ sql, slot }) => `${sql} = ${slot}`).join(' and ')
}

export function membership(
  dialect: Dialect,
  keys: readonly KeyColumn[],
  given: readonly Tuple[],
  draft: CommandBuilder,
): string {
  const candidates = candidatesOf(keys, given)
  if (candidates.rows.length === 0) return no
  const found = keys.some(({ codec }) => codec.lookup) && lookedUp(dialect, keys, candidates, draft)
  if (found === no) return no
  const spans = keys.map(
    ({ codec, type }, index) =>
      codec.span &&
      spanning(
        codec,
        type,
        candidates.tuples.map((tuple) => tuple[index] ?? null),
        draft,
      ),
  )
  const terms = keys.map(({ term }) => term)
  return must(allOf(found, ...spans, amongSql(dialect, terms, candidates.rows, draft)))
}

/** An indexed condition that holds at least for these values. */
function spanning(
  codec: ColumnCodec,
  type: TypeName,
  values: readonly Value[],
  draft: CommandBuilder,
): string | undefined {
  const sorted = values.toSorted(comparatorOf(type))
  return codec.span?.(sorted[0] ?? null, sorted.at(-1) ?? null, draft)
}

function lookedUp(
  dialect: Dialect,
  keys: readonly KeyColumn[],
  candidates: Candidates,
  draft: CommandBuilder,
): string | undefined {
  // Spellings multiply, so only the first column that has several takes part.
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
  const sides = parts.map(([, { codec, term }]) => codec.lookup ?? term)
  return amongSql(dialect, sides, spelled, draft)
}

/** Two columns are equal, and good; `undefined` if the engine cannot tell that well. */
export function equalColumns(left: ColumnCodec, right: ColumnCodec): string | undefined {
  const agree = (a: Comparand | undefined, b: Comparand | undefined): string | undefined =>
    a?.domain !== undefined && a.domain === b?.domain ? `${a.sql} = ${b.sql}` : undefined
  const exact = agree(left.equal, right.equal) ?? agree(left.ordered, right.ordered)
  if (!exact || left.good === false || right.good === false) return undefined
  // What equals a good value is good, so one side's guard is enough, and none if either side needs none.
  const guard = left.good && right.good
  return [agree(left.lookup, right.lookup), exact, guard].filter(Boolean).join(' and ')
}

// `like` and `ilike` in terms of a case-sensitive `LIKE`, since no engine folds case just as Entente does.

/** The last code point that has a case. */
const casedMax = 0x1e943

let capitalsByLower: Map<string, string[]> | undefined

/** The other characters whose lower case is this text. */
function capitalsOf(lower: string): readonly string[] {
  if (!capitalsByLower) {
    capitalsByLower = new Map()
    for (let point = 0; point <= casedMax; point++) {
      const character = String.fromCodePoint(point)
      const folded = character.toLowerCase()
      if (folded !== character) capitalsByLower.set(folded, [...(capitalsByLower.get(folded) ?? []), character])
    }
  }
  return capitalsByLower.get(lower) ?? []
}

export interface LikePattern {
  /** With `\` as its escape. */
  readonly pattern: string
  /** Characters to replace in the text first, and by what. */
  readonly folds: ReadonlyMap<string, string>
}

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

/** The least text after all that start with the prefix; `undefined` if there is none. */
export function afterPrefix(prefix: string): string | undefined {
  const points = Array.from(prefix, (character) => character.codePointAt(0) ?? 0)
  while (points.at(-1) === 0x10ffff) points.pop()
  const last = points.pop()
  return last === undefined ? undefined : String.fromCodePoint(...points, last === 0xd7ff ? 0xe000 : last + 1)
}
