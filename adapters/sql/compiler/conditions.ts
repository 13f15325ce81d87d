/** One condition on one column as SQL, with the meaning of `conditionTest`. */
import type { Comparison, Condition } from '../../../src/values/filter.ts'
import { type Operand, resolve } from '../../../src/values/operand.ts'
import { likePrefix, matcherOf } from '../../../src/values/pattern.ts'
import type { Typed, Value } from '../../../src/values/types.ts'
import { allOf, type ColumnCodec, goodValueGuard, isNotNullSql, isNullSql } from '../codecs/codec.ts'
import type { Dialect } from './dialect.ts'
import { amongSql, candidatesOf, type KeyColumn, membership, no, spanning, yes } from './equality.ts'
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
