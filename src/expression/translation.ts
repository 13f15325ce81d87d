/** The pieces from which a function restates a condition on its result as a filter on its arguments. */
import {
  always,
  type Comparison,
  type Condition,
  derive,
  type GoodValue,
  isGood,
  type Operand,
  type RowFilter,
  type Typed,
  type Value,
} from '../values/index.ts'

export type ValueCondition = Exclude<Condition<Typed>, { kind: 'null' }>

/** A filter that keeps every row which satisfies some condition. If `exact`, it keeps no other row. */
export interface FilterTranslation {
  readonly filter: RowFilter
  readonly exact: boolean
}

export const exactly = (filter: RowFilter): FilterTranslation => ({ filter, exact: true })
export const atLeast = (filter: RowFilter): FilterTranslation => ({ filter, exact: false })
export const untranslated = atLeast(always)

export const isNull = (ref: Typed, negated = false): Condition<Typed> => ({ kind: 'null', ref, negated })

/** A comparison with the converted operand. Where `convert` returns `undefined`, no row satisfies it. */
export function compared(
  ref: Typed,
  op: Comparison,
  operand: Operand,
  convert: (value: GoodValue) => Value | undefined,
): Condition<Typed> {
  return {
    kind: 'compare',
    ref,
    op,
    operand: derive(operand, (value) => (value === null ? null : (convert(value) ?? null))),
  }
}

/** Translates `_eq`, `_in` and `_nin` through an injective function by inverting their operands. */
export function byEquality(
  condition: Condition<Typed>,
  ref: Typed,
  invert: (value: GoodValue) => Value | undefined,
): FilterTranslation | undefined {
  if (condition.kind === 'compare' && condition.op === 'eq')
    return exactly(compared(ref, 'eq', condition.operand, invert))
  if (condition.kind !== 'in') return undefined
  const operand = derive(condition.operand, (values) => values.filter(isGood).map(invert).filter(isGood))
  return { filter: { ...condition, ref, operand }, exact: !condition.negated }
}
