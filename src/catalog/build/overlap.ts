/** Proves that two fragments overlap, by finding a row that fits both. */
import { groupBy } from '../../runtime/collections.ts'
import { readStored } from '../../values/convert.ts'
import { addDecimals, multiplyDecimals } from '../../values/decimal.ts'
import { rowTest } from '../../values/evaluate.ts'
import { and, type Condition, equals, isAlways, leavesOf, or, type RowFilter } from '../../values/filter.ts'
import { resolve } from '../../values/operand.ts'
import { likePrefix } from '../../values/pattern.ts'
import { satisfiable } from '../../values/satisfy.ts'
import { dayMs, temporalFromMs, temporalToMs } from '../../values/time.ts'
import { isGood, isNumeric, isTemporal, type NamedRow, type Value } from '../../values/types.ts'
import type { Field, Placement } from '../model.ts'
import { mayMeet } from './cells.ts'

const rowsTriedMax = 20_000

/** What every row of the placement satisfies, by its own predicates and constants. */
export function declaredOf(placement: Placement): RowFilter<Field> {
  if (placement.kind === 'part') {
    const constants = [...placement.mappings].flatMap(([field, { conversions }]) =>
      conversions[0]?.kind === 'constant' ? [equals(field, conversions[0].value)] : [],
    )
    return and([placement.where, ...constants])
  }
  const deciding =
    placement.kind === 'union' || placement.kind === 'merge' ? placement.members : placement.members.slice(0, 1)
  return and([placement.where, or(deciding.map(declaredOf))])
}

export interface FragmentOverlap {
  readonly earlier: Placement
  readonly later: Placement
  readonly row: NamedRow
}

/**
 * Two members of a union, and a row that fits both and the `facts` round them. A member without a `where` is trusted,
 * and so are two that follow different fragments: `follows` has a text for each member that is equal if they do not.
 */
export function findOverlap(
  members: readonly Placement[],
  follows: readonly string[],
  facts: RowFilter<Field>,
): FragmentOverlap | undefined {
  const fragments = members
    .map((member, index) => ({ member, index, filter: declaredOf(member) }))
    .filter(({ member }) => !isAlways(member.where))
  const tried = new Set<string>()
  for (const rivals of groupBy(fragments, ({ index }) => follows[index]).values()) {
    for (const [earlier, later] of pairsIn(mayMeet(rivals))) {
      const pair = `${earlier.index} ${later.index}`
      if (tried.has(pair)) continue
      tried.add(pair)
      const row = witnessOf(and([facts, later.filter, earlier.filter]))
      if (row) return { earlier: earlier.member, later: later.member, row }
    }
  }
  return undefined
}

function* pairsIn<T>(groups: Iterable<readonly T[]>): Iterable<[T, T]> {
  for (const group of groups) {
    for (const [index, later] of group.entries()) for (const earlier of group.slice(0, index)) yield [earlier, later]
  }
}

/** Values for the filter's fields that satisfy it; `undefined` if none were found. */
function witnessOf(filter: RowFilter<Field>): NamedRow | undefined {
  if (!satisfiable(filter)) return undefined
  const conditions = leavesOf<Condition<Field>>(filter)
  const choices = [...new Set(conditions.map(({ ref }) => ref))].map((field) => {
    const mentioned = conditions.filter(({ ref }) => ref === field).flatMap(samplesFor)
    return { name: field.name, candidates: candidatesOf(field, mentioned) }
  })
  const mayFit = rowTest(filter)
  let triesLeft = rowsTriedMax

  function extend(row: NamedRow, index: number): NamedRow | undefined {
    const choice = choices[index]
    if (triesLeft-- <= 0 || !mayFit(row)) return undefined
    if (!choice) return row
    for (const value of choice.candidates) {
      const found = extend({ ...row, [choice.name]: value }, index + 1)
      if (found) return found
    }
    return undefined
  }
  return extend({}, 0)
}

function samplesFor(condition: Condition<Field>): readonly Value[] {
  if (condition.kind === 'null') return []
  if (condition.kind === 'in') return resolve(condition.operand, [])
  if (condition.kind === 'compare') return [resolve(condition.operand, [])]
  return condition.syntax === 'regex' ? [] : [likePrefix(resolve(condition.operand, []))]
}

function candidatesOf(field: Field, mentioned: readonly Value[]): Value[] {
  const near = field.values ?? [...mentioned, ...mentioned.flatMap((value) => neighboursOf(field, value)), 0, 1]
  const cells = near.map((value) =>
    field.type === 'bytes' && typeof value === 'string' ? value : readStored(field.type, value),
  )
  const values = cells.filter(isGood)
  return [...new Set(values), ...(field.nullable ? [null] : [])]
}

function neighboursOf({ type, scale }: Field, value: Value): Value[] {
  if (value === null) return []
  if (type === 'string') return [`${value}a`, `${value} `, '']
  if (isTemporal(type)) {
    const { ms } = temporalToMs(String(value))
    return [dayMs, -dayMs, 1, -1].map((step) => temporalFromMs(type, ms + step) ?? null)
  }
  if (!isNumeric(type)) return []
  const steps = ['1', `1e-${scale ?? 6}`].flatMap((step) => [step, multiplyDecimals(step, '-1')])
  return steps.map((step) => addDecimals(String(value), step))
}
