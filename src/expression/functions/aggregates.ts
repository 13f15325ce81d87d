/** The scalar functions that turn the results of a grouping into the values that a query asked for. */
import { BadValue, divideDecimals, scaleOf } from '../../values/index.ts'
import { defineFunction, signature } from '../function.ts'

/** More digits than a double holds. */
const quotientDigits = 36

/** `average(sum, count)`. */
export const average = defineFunction({
  name: 'average',
  resultType: ([sum, count]) => ((sum === 'numeric' || sum === 'float') && count === 'numeric' ? 'float' : undefined),
  implement: () => ({
    evaluate(sum, count) {
      if (sum === null || sum instanceof BadValue) return sum
      if (typeof sum === 'number' || /^-?\d{1,15}$/.test(String(sum))) return Number(sum) / Number(count)
      return Number(divideDecimals(String(sum), String(count), scaleOf(String(sum)) + quotientDigits, 'floor'))
    },
  }),
  trino({ asDouble }, _, sum, count) {
    const divisor = `nullif(${count.sql}, 0)`
    if (sum.type === 'float') return `(${sum.sql} / ${divisor})`
    // Dividing in decimals rounds only once, as the evaluator does. The greatest scale that the sum fits is used.
    const inDecimals = (scale: number): string => asDouble(`try_cast(${sum.sql} as decimal(38, ${scale})) / ${divisor}`)
    return `coalesce(${inDecimals(32)}, ${inDecimals(18)}, ${asDouble(sum.sql)} / ${divisor})`
  },
})

/** A count, which groupings compute as a `numeric`, as a number. Unlike a cast, it does not fail past 32 bits. */
export const countAsInt = defineFunction({
  name: 'count_as_int',
  resultType: signature('numeric', 'int'),
  implement: () => ({ evaluate: (count) => Number(count), order: 'same' }),
  trino: ({ cast }, _, count) => cast(count, 'int'),
})

/**
 * `count_or_zero(count, owner?)`: 0 where an outer join found no group to count. If the row whose related rows are
 * counted may itself be missing, `owner` is a key of that row, and the result is null where the key is.
 */
export const countOrZero = defineFunction({
  name: 'count_or_zero',
  resultType: ([count]) => (count === 'int' ? count : undefined),
  implement: () => ({ evaluate: (count, owner) => (owner === null ? null : (count ?? 0)), zeroForNull: true }),
  trino(_, __, count, ...[owner]) {
    const filled = `coalesce(${count.sql}, 0)`
    return owner ? `if(${owner.sql} is not null, ${filled})` : filled
  },
})
