/** Units: global = local × factor + offset, in exact decimals. */
import {
  addDecimals,
  and,
  BadValue,
  type Comparison,
  decimalDigitsMax,
  divideDecimals,
  divideExactly,
  multiplyDecimals,
  type Operand,
  or,
  type RowFilter,
  readStored,
  subtractDecimals,
  type Typed,
  type TypeName,
} from '../../values/index.ts'
import {
  atLeast,
  byEquality,
  compared,
  exactly,
  type GoodValue,
  type MappingStep,
  onValues,
  untranslated,
} from './step.ts'

const mirrored = { eq: 'eq', neq: 'neq', gt: 'lt', gte: 'lte', lt: 'gt', lte: 'gte' } as const

export function linear(factor: string, offset: string): MappingStep {
  const reversed = factor.startsWith('-')
  const reciprocal = divideExactly('1', factor)
  const shifted = (value: GoodValue): string =>
    offset === '0' ? String(value) : subtractDecimals(String(value), offset)
  const localOf = (value: GoodValue): string | undefined =>
    reciprocal ? multiplyDecimals(shifted(value), reciprocal) : divideExactly(shifted(value), factor)

  /** No stored number lies between a quotient that never ends and its last digit here. */
  const bound = (ref: Typed, op: Comparison, operand: Operand): RowFilter => {
    const rounding = op === 'gt' || op === 'lte' ? 'floor' : 'ceiling'
    return compared(
      ref,
      op,
      operand,
      (value) => localOf(value) ?? divideDecimals(shifted(value), factor, decimalDigitsMax, rounding),
    )
  }

  return onValues({
    from: 'numeric',
    conversion: { kind: 'linear', factor, offset },
    order: reversed ? 'reversed' : 'same',
    read(value) {
      const product = multiplyDecimals(String(value), factor)
      return offset === '0' ? product : addDecimals(product, offset)
    },
    write: localOf,
    translate(condition, ref) {
      const equality = byEquality(condition, ref, localOf)
      if (equality) return reciprocal ? exactly(equality.filter) : equality
      if (condition.kind !== 'compare') return untranslated
      const { op, operand } = condition
      if (op === 'neq' && !reciprocal) return exactly(or([bound(ref, 'lt', operand), bound(ref, 'gt', operand)]))
      return exactly(bound(ref, reversed ? mirrored[op] : op, operand))
    },
  })
}

const decimalOf = (value: GoodValue): string | undefined => {
  const decimal = readStored('numeric', value)
  return decimal instanceof BadValue ? undefined : String(decimal)
}

/** A decimal as a whole number. One with a fraction is a bad value, which a range at the source lets through. */
export function decimalAsWhole(type: TypeName): MappingStep {
  return onValues({
    from: 'numeric',
    order: 'same',
    read: (value) => readStored(type, value),
    write: decimalOf,
    translate: (condition, ref) =>
      byEquality(condition, ref, decimalOf) ??
      (condition.kind === 'compare'
        ? atLeast(compared(ref, condition.op, condition.operand, decimalOf))
        : untranslated),
  })
}

/** Many decimals round to one float, so a bound is widened past all of them. */
export function decimalAsFloat(): MappingStep {
  const widened = (ref: Typed, op: 'gte' | 'lte', operand: Operand): RowFilter =>
    compared(ref, op, operand, (value) => {
      const margin = decimalOf(Math.abs(Number(value)) * 1e-15 + 1e-300) ?? '0'
      return (op === 'gte' ? subtractDecimals : addDecimals)(decimalOf(value) ?? '0', margin)
    })
  return onValues({
    from: 'numeric',
    order: 'none',
    read: (value) => readStored('float', value),
    write: decimalOf,
    translate(condition, ref) {
      if (condition.kind !== 'compare' || condition.op === 'neq') return untranslated
      const sides =
        condition.op === 'eq' ? (['gte', 'lte'] as const) : ([condition.op.startsWith('g') ? 'gte' : 'lte'] as const)
      return atLeast(and(sides.map((side) => widened(ref, side, condition.operand))))
    },
  })
}
