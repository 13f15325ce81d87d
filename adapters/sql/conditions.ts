/** One condition on one column as SQL, with the meaning of `conditionTest`. */
import type { Comparison, Condition } from '../../src/values/filter.ts'
import { type Operand, resolve } from '../../src/values/operand.ts'
import { likePrefix, matcherOf } from '../../src/values/pattern.ts'
import type { Typed, Value } from '../../src/values/types.ts'
import type { Dialect } from './dialect.ts'
import { among, candidatesOf, type Key, membership, no, spanning, yes } from './equality.ts'
import { allOf, guardOf, isNotNull, isNull, type Lens } from './lens.ts'
import { type Draft, mark, type Slot } from './template.ts'

const symbols = { eq: '=', neq: '<>', gt: '>', gte: '>=', lt: '<', lte: '<=' } as const

/** Fixed SQL, a slot, or `undefined` if the engine cannot decide the condition. */
export function conditionSql(dialect: Dialect, lens: Lens, condition: Condition<Typed>): string | Slot | undefined {
  if (condition.kind === 'null') return condition.negated ? isNotNull(lens) : isNull(lens)
  if (condition.kind === 'match') return matching(dialect, lens, condition)
  if (condition.kind === 'compare' && condition.op !== 'eq' && condition.op !== 'neq') {
    return ranging(lens, condition.op, condition.operand)
  }
  if (!lens.equal) return undefined
  const key: Key = { lens, term: lens.equal, type: condition.ref.type }
  const negated = condition.kind === 'in' ? condition.negated : condition.op === 'neq'
  if (negated && lens.good === false) return undefined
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
export function looseSql(lens: Lens, condition: Condition<Typed>): Slot | undefined {
  const { span } = lens
  const shown = `${lens.sql} near ${mark}`
  if (span && condition.kind === 'in' && !condition.negated) {
    const { ref, operand } = condition
    return { shown, fill: (params, draft) => spanning(lens, ref.type, resolve(operand, params), draft) ?? yes }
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

function shownFor({ lens, term }: Key, negated: boolean, test: (slot: string) => string): string {
  const exact = `${term.sql} ${test(term.slot)}`
  if (negated) return allOf(exact, guardOf(lens, term)) ?? exact
  return lens.lookup ? `${lens.lookup.sql} ${test(lens.lookup.slot)} and ${exact}` : exact
}

function equalling(dialect: Dialect, key: Key, negated: boolean, operand: Operand): Slot {
  const { lens, term } = key
  const shown = shownFor(key, negated, (slot) => `${negated ? '<>' : '='} ${slot}`)
  const plain = !negated && !lens.lookup && !lens.span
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

function excluding(dialect: Dialect, key: Key, tuples: readonly (readonly Value[])[], draft: Draft): string {
  if (tuples.length === 0) return yes
  const { lens, term } = key
  const { rows } = candidatesOf([key], tuples)
  const others = rows.length === 0 ? `${term.sql} is not null` : `not (${among(dialect, [term], rows, draft)})`
  return allOf(others, guardOf(lens, term)) ?? others
}

function ranging(lens: Lens, op: Comparison, operand: Operand): Slot | undefined {
  const term = lens.ordered
  if (!term || lens.good === false) return undefined
  const upward = op === 'gt' || op === 'gte'
  const [exact = no, whenAbove = no, whenBelow = no] = [symbols[op], upward ? '>' : '<=', upward ? '>=' : '<'].map(
    (symbol) => allOf(`${term.sql} ${symbol} ${term.slot}`, guardOf(lens, term)),
  )
  return {
    shown: exact,
    fill(params, draft) {
      const value = resolve(operand, params)
      const place = value === null ? undefined : term.place(value)
      if (!place) return no
      const span = lens.span?.(upward ? value : null, upward ? null : value, draft)
      draft.params.push(place.parameter)
      const between = place.side > 0 ? whenAbove : whenBelow
      const sql = place.side === 0 ? exact : between
      return allOf(span, sql) ?? sql
    },
  }
}

function matching(
  dialect: Dialect,
  lens: Lens,
  condition: Extract<Condition<Typed>, { kind: 'match' }>,
): Slot | undefined {
  const { text, good } = lens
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
      const range = prefix && lens.prefixed?.(prefix, draft)
      const match = dialect.match(text, syntax, pattern, draft)
      return allOf(range, good, negated ? `not (${match})` : match) ?? match
    },
  }
}
