import { compareDecimals } from './decimal.ts'
import { BadValue, type Cell, type Row, type TypeName, type Value } from './types.ts'

export type Comparator<T> = (a: T, b: T) => number

export interface Direction {
  readonly descending: boolean
  readonly nullsFirst: boolean
}

export const ascending: Direction = { descending: false, nullsFirst: false }

/** Orders text by code point. JavaScript's own order, by UTF-16 unit, puts U+FF5E after an emoji. */
export function compareText(a: string, b: string): number {
  if (a === b) return 0
  const length = Math.min(a.length, b.length)
  for (let index = 0; index < length; index++) {
    const x = a.charCodeAt(index)
    const y = b.charCodeAt(index)
    if (x !== y) return x >= 0xd800 && y >= 0xd800 ? surrogatesLast(x) - surrogatesLast(y) : x - y
  }
  return a.length - b.length
}

const surrogatesLast = (unit: number): number => (unit >= 0xe000 ? unit - 0x800 : unit + 0x2000)

function compareNatively<T>(a: T, b: T): number {
  if (a === b) return 0
  return a < b ? -1 : 1
}

/** The order of a type's values, nulls aside. */
export function comparatorOf(type: TypeName): Comparator<Value> {
  if (type === 'string' || type === 'json') return compareText as Comparator<Value>
  if (type === 'bigint' || type === 'numeric') return compareDecimals as Comparator<Value>
  return compareNatively
}

/** The order of a column's cells. Bad values count as greater than good ones. */
export function cellComparator(type: TypeName, { descending, nullsFirst }: Direction): Comparator<Cell> {
  const compare = comparatorOf(type)
  const sign = descending ? -1 : 1
  return (a, b) => {
    if (a === b) return 0
    if (a === null || b === null) return (a === null) === nullsFirst ? -1 : 1
    if (a instanceof BadValue || b instanceof BadValue) {
      return sign * (Number(a instanceof BadValue) - Number(b instanceof BadValue))
    }
    return sign * compare(a, b)
  }
}

/** Orders rows by the first key in which they differ. */
export function byKeys(
  keys: readonly { readonly index: number; readonly compare: Comparator<Cell> }[],
): Comparator<Row> {
  return (a, b) => {
    for (const { index, compare } of keys) {
      const sign = compare(a[index] ?? null, b[index] ?? null)
      if (sign !== 0) return sign
    }
    return 0
  }
}
