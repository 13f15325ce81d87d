/** The evaluator and the properties of a cast, which depend on its two types. */
import {
  addDecimals,
  and,
  cast,
  type GoodValue,
  isExactNumber,
  isGood,
  type Operand,
  type RowFilter,
  subtractDecimals,
  type Typed,
  type TypeName,
  type Value,
} from '../values/index.ts'
import { type Implementation, strict } from './function.ts'
import {
  atLeast,
  byEquality,
  compared,
  type FilterTranslation,
  untranslated,
  type ValueCondition,
} from './translation.ts'

/** `undefined` if the other type cannot hold the value. */
export function tryCast(from: TypeName, to: TypeName, value: GoodValue): Value | undefined {
  const cell = cast(from, to, value)
  return isGood(cell) ? cell : undefined
}

export function castImplementation(from: TypeName, to: TypeName): Implementation {
  const invert = (value: GoodValue): Value | undefined => tryCast(to, from, value)
  const decimalToWhole = from === 'numeric' && isExactNumber(to)
  return strict({
    evaluate: (value) => cast(from, to, value),
    order: decimalToWhole ? 'same' : 'none',
    invert,
    translate(condition, ref) {
      if (from === 'numeric' && to === 'float') return throughRounding(condition, ref)
      if (decimalToWhole) {
        // A decimal with a fraction is a bad value here, which a range at the source lets through.
        const range = condition.kind === 'compare' && atLeast(compared(ref, condition.op, condition.operand, invert))
        return byEquality(condition, ref, invert) ?? (range || untranslated)
      }
      // Only between exact numbers does a value have one spelling on each side, so that a list can be cast back.
      const isList = condition.kind === 'in' && !condition.negated && isExactNumber(from) && isExactNumber(to)
      return (isList && byEquality(condition, ref, invert)) || untranslated
    },
  })
}

const decimalOf = (value: GoodValue): string => String(tryCast('float', 'numeric', value) ?? '0')

/** Many decimals round to the same float, so each bound is widened to include all of them. */
function throughRounding(condition: ValueCondition, ref: Typed): FilterTranslation {
  if (condition.kind !== 'compare' || condition.op === 'neq') return untranslated
  const widened = (op: 'gte' | 'lte', operand: Operand): RowFilter =>
    compared(ref, op, operand, (value) => {
      const margin = decimalOf(Math.abs(Number(value)) * 1e-15 + 1e-300)
      return (op === 'gte' ? subtractDecimals : addDecimals)(decimalOf(value), margin)
    })
  const sides =
    condition.op === 'eq' ? (['gte', 'lte'] as const) : ([condition.op.startsWith('g') ? 'gte' : 'lte'] as const)
  return atLeast(and(sides.map((side) => widened(side, condition.operand))))
}
