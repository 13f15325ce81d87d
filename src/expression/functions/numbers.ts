/** Arithmetic in exact decimals. */
import {
  addDecimals,
  type Comparison,
  decimalDigitsMax,
  divideDecimals,
  divideExactly,
  type GoodValue,
  isGood,
  multiplyDecimals,
  type Operand,
  or,
  type RowFilter,
  subtractDecimals,
  type Typed,
} from '../../values/index.ts'
import { defineFunction, type Implementation, type Linear, signature, strict } from '../function.ts'
import { byEquality, compared, exactly, untranslated } from '../translation.ts'

const mirrored = { eq: 'eq', neq: 'neq', gt: 'lt', gte: 'lte', lt: 'gt', lte: 'gte' } as const

/** `x × factor + offset`, as between two units. The factor is not 0. */
export const linear = defineFunction<Linear>({
  name: 'linear',
  resultType: signature('numeric', 'numeric'),
  implement: implementLinear,
  trino: ({ literal }, { factor, offset }, { sql }) =>
    `(${sql} * ${literal('numeric', factor)}${offset === '0' ? '' : ` + ${literal('numeric', offset)}`})`,
})

function implementLinear({ factor, offset }: Linear): Implementation {
  const reversed = factor.startsWith('-')
  const reciprocal = divideExactly('1', factor)
  const shifted = (value: GoodValue): string =>
    offset === '0' ? String(value) : subtractDecimals(String(value), offset)
  const inverse = (value: GoodValue): string | undefined =>
    reciprocal ? multiplyDecimals(shifted(value), reciprocal) : divideExactly(shifted(value), factor)

  /** A quotient with no finite form is rounded to more digits than any stored number has, so the bound stays exact. */
  const bound = (ref: Typed, op: Comparison, operand: Operand): RowFilter => {
    const rounding = op === 'gt' || op === 'lte' ? 'floor' : 'ceiling'
    return compared(
      ref,
      op,
      operand,
      (value) => inverse(value) ?? divideDecimals(shifted(value), factor, decimalDigitsMax, rounding),
    )
  }

  return strict({
    linear: { factor, offset },
    order: reversed ? 'reversed' : 'same',
    evaluate(value) {
      const product = multiplyDecimals(String(value), factor)
      return offset === '0' ? product : addDecimals(product, offset)
    },
    invert: inverse,
    translate(condition, ref) {
      const equality = byEquality(condition, ref, inverse)
      if (equality) return reciprocal ? exactly(equality.filter) : equality
      if (condition.kind !== 'compare') return untranslated
      const { op, operand } = condition
      if (op === 'neq' && !reciprocal) return exactly(or([bound(ref, 'lt', operand), bound(ref, 'gt', operand)]))
      return exactly(bound(ref, reversed ? mirrored[op] : op, operand))
    },
  })
}

/** It has no spelling for Trino, whose sum of two decimals may overflow or round. */
export const addition = defineFunction({
  name: 'add',
  resultType: signature('numeric', 'numeric'),
  implement: () => ({
    evaluate(a, b) {
      if (!isGood(a)) return a
      return isGood(b) ? addDecimals(String(a), String(b)) : b
    },
  }),
})
