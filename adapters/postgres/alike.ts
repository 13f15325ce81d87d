/** Keys that are alike, as an array that has under each key the one that stands for it. No lookup is quicker. */
import type { AlikeExpression } from '../sql/codecs/codec.ts'
import { mark } from '../sql/compiler/template.ts'

/** The subscripts that an array may have. */
const subscriptMax = 2 ** 31 - 2
const lengthMax = 1_000_000
/** Keys that lie further apart than this, on average, are left as they are. */
const spacingMax = 16

/** For a column of integers. `wide`: it may hold some that are too large for a subscript. */
export function alikeIntegers(sql: string, wide: boolean): AlikeExpression {
  const subscript = wide ? `case when ${sql} between -${subscriptMax} and ${subscriptMax} then ${sql} end` : sql
  const shown = `(${mark}::int4[])[${subscript}]`
  return {
    shown,
    fill(sets, draft) {
      const array = arrayOf(sets.map((keys) => keys.map(Number)))
      if (array === undefined) return sql
      draft.params.push(array)
      return shown
    },
  }
}

function arrayOf(sets: readonly (readonly number[])[]): string | undefined {
  let [least, greatest, count] = [Infinity, -Infinity, 0]
  for (const keys of sets) {
    count += keys.length
    for (const key of keys) {
      least = Math.min(least, key)
      greatest = Math.max(greatest, key)
    }
  }
  const length = greatest - least + 1
  const fits = least > -subscriptMax && greatest <= subscriptMax && length <= Math.min(lengthMax, spacingMax * count)
  if (count === 0 || !fits) return undefined

  // A null would make each lookup walk the array, so the gaps have a key that is in no set.
  const elements = new Int32Array(length).fill(least - 1)
  for (const keys of sets) {
    const [first = 0] = keys
    for (const key of keys) elements[key - least] = first
  }
  return `[${least}:${greatest}]={${elements.join(',')}}`
}
