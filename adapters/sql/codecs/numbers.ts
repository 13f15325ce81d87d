/** Codecs for numeric columns. They compare the bare column, so its index can be used whatever type it is read as. */

import { must } from '../../../src/runtime/index.ts'
import {
  compareDecimals,
  divideDecimals,
  isNumeric,
  isTemporal,
  parseDecimal,
  scaleOf,
  type TypeName,
  temporalToMs,
  type Value,
} from '../../../src/values/index.ts'
import type { Parameter } from '../compiler/contract.ts'
import { conjunction, type SqlNode } from '../compiler/sql-node.ts'
import type { ColumnCodec, ComparableTerm, Comparand, Decode, StoredPosition } from './codec.ts'
import { allOf, comparison, converted, converting, equalAndOrdered, exactPosition, readAs } from './codec.ts'

export type NumberRange = readonly [string, string]

export function signedRange(bits: number): NumberRange {
  const half = 2n ** BigInt(bits - 1)
  return [String(-half), String(half - 1n)]
}

export const unsignedRange = (bits: number): NumberRange => ['0', String(2n ** BigInt(bits) - 1n)]

export function decimalRange(precision: number, scale: number): NumberRange {
  const greatest = must(parseDecimal(`${'9'.repeat(precision)}e${-scale}`))
  return [`-${greatest}`, greatest]
}

export const int32 = signedRange(32)
export const int64 = signedRange(64)

export const isWithin = (decimal: string, [least, greatest]: NumberRange): boolean =>
  compareDecimals(decimal, least) >= 0 && compareDecimals(decimal, greatest) <= 0

const covers = (outer: NumberRange, inner: NumberRange | undefined): boolean =>
  inner?.every((end) => isWithin(end, outer)) ?? false

/** The type that holds every whole number of a range. */
export function wholeType(range: NumberRange): TypeName {
  if (covers(int32, range)) return 'int'
  return covers(int64, range) ? 'bigint' : 'numeric'
}

export function decimalOf(value: NonNullable<Value>): string {
  if (typeof value === 'string') return value
  return Number.isSafeInteger(value) ? String(value) : must(parseDecimal(String(Number(value))))
}

export type NumberPosition = (value: NonNullable<Value>) => StoredPosition

/** Places a value among the decimals of a given scale and range. Either may be unbounded. */
export function amongDecimals(
  scale: number | undefined,
  range: NumberRange | undefined,
  parameter: (decimal: string) => Parameter,
): NumberPosition {
  const [least, greatest] = (range ?? int64).map(Number) as [number, number]
  return (value) => {
    // Most keys are small whole numbers, well inside the range.
    if (typeof value === 'number' && (value | 0) === value && value > least && value < greatest)
      return exactPosition(parameter(String(value)))
    const decimal = decimalOf(value)
    if (range && compareDecimals(decimal, range[0]) < 0) return { parameter: parameter(range[0]), side: -1 }
    if (range && compareDecimals(decimal, range[1]) > 0) return { parameter: parameter(range[1]), side: 1 }
    // A column with a negative scale holds whole numbers too.
    const digits = Math.max(scale ?? Number.POSITIVE_INFINITY, 0)
    if (scaleOf(decimal) <= digits) return exactPosition(parameter(decimal))
    return { parameter: parameter(divideDecimals(decimal, '1', digits, 'floor')), side: 1 }
  }
}

/** The shortest decimal that converts back to a single-precision number: 0.1, not 0.10000000149. */
export function shortestSingle(single: number): number {
  for (let digits = 1; digits <= 9; digits++) {
    const shorter = Number(single.toPrecision(digits))
    if (Math.fround(shorter) === single) return shorter
  }
  return single
}

const singleMax = 3.4028234663852886e38

/** Places a value among floating-point numbers, each taken as the shortest decimal that converts back to it. */
export function amongFloats(single: boolean, parameter: (number: number) => Parameter): NumberPosition {
  const greatest = single ? singleMax : Number.MAX_VALUE
  return (value) => {
    const double = Math.max(-greatest, Math.min(greatest, Number(value)))
    const nearest = single ? Math.fround(double) : double
    const shown = single ? shortestSingle(nearest) : nearest
    const side = typeof value === 'string' ? compareDecimals(value, decimalOf(shown)) : Math.sign(Number(value) - shown)
    return { parameter: parameter(nearest), side }
  }
}

export interface NumberColumn extends Comparand {
  readonly held: TypeName
  readonly decode: Decode
  readonly place: NumberPosition
  /** Holds for the stored values that are numbers; absent if all are. */
  readonly finite?: string | undefined
  readonly whole: boolean
  readonly range?: NumberRange | undefined
  /** The term for the nearest double. It is needed where two stored numbers may round to the same one. */
  readonly rounded?: ComparableTerm | undefined
  /** How to send 0 or 1 as a parameter, when the column is read as a boolean. */
  readonly bit: Pick<Comparand, 'parameterCast' | 'element'> & { parameter(bit: number): Parameter }
  /** The column has single precision, so it is shown with fewer digits than the engine compares. */
  readonly single?: boolean | undefined
  /** The same numbers as text, where the engine spells them as Entente does. */
  readonly spelled?: ColumnCodec | undefined
  sum(type: TypeName, good: string | undefined): ColumnCodec['sum']
}

/** The range of the doubles that can be read as 64-bit integers. */
const int64Doubles: NumberRange = ['-9223372036854774784', '9223372036854774784']

export function numberCodec(numbers: NumberColumn, type: TypeName): ColumnCodec {
  const { sql, held, finite, parameterCast, element, domain, place } = numbers
  const decode = converting(held, type, numbers.decode)
  const whole = !numbers.whole && `${sql} = floor(${sql})`
  if (type === 'boolean') return { sql, decode, ...asBoolean(numbers, allOf(finite, whole)) }
  if (isTemporal(type) && numbers.whole) return asEpochSeconds(numbers, type, decode)
  if (!isNumeric(type)) return converted(numberCodec(numbers, held), held, type, numbers.spelled)
  if (numbers.single && (type === 'int' || type === 'bigint')) return { sql, decode, good: false }

  const widest = held === 'float' ? int64Doubles : int64
  const limits = type === 'int' ? int32 : widest
  const bounded = !covers(limits, numbers.range) && `${sql} between ${limits[0]} and ${limits[1]}`
  const good = type === 'int' || type === 'bigint' ? allOf(finite, whole, bounded) : finite
  const rounded = type === 'float' ? numbers.rounded : undefined
  const total = numbers.sum(type, good)
  return {
    sql,
    decode,
    good,
    ...equalAndOrdered(rounded ?? { sql, parameterCast, element, domain, place, decode }),
    span: rounded && ((low, high) => around(numbers, low, high)),
    sum: good === finite ? total : total && { ...total, showsBad: false },
  }
}

/** The condition that the stored number may round to a double from `low` to `high`. */
function around(numbers: NumberColumn, low: Value, high: Value): SqlNode | undefined {
  const bound = (value: Value, outward: number, symbol: string): SqlNode | undefined => {
    const wider = Number(value) + outward * (Math.abs(Number(value)) * 2 ** -51 + Number.MIN_VALUE)
    if (value === null || !Number.isFinite(wider)) return undefined
    return comparison(numbers, symbol, numbers.place(wider).parameter)
  }
  return conjunction(bound(low, -1, '>='), bound(high, 1, '<='))
}

/** A number read as a boolean: zero is false. */
function asBoolean(
  { sql, bit }: NumberColumn,
  good: string | undefined,
): Pick<ColumnCodec, 'good' | 'equal' | 'ordered' | 'span'> {
  const sign = `abs(sign(${sql}))`
  const term: ComparableTerm = {
    sql: good ? `case when ${good} then ${sign} end` : sign,
    parameterCast: bit.parameterCast,
    element: bit.element,
    place: (value) => exactPosition(bit.parameter(Number(value))),
    decode: readAs('boolean'),
    screened: true,
  }
  const span: ColumnCodec['span'] = (low, high) => {
    if (high === false) return `${sql} = 0`
    return low === true ? `${sql} <> 0` : undefined
  }
  return { good, ...equalAndOrdered(term), span }
}

/** The seconds since 1970 of the years 1 to 9999. */
const secondsRange = ['-62135596800', '253402300799'] as const

function asEpochSeconds(
  { sql, parameterCast, element, place, finite }: NumberColumn,
  type: TypeName,
  decode: Decode,
): ColumnCodec {
  const dated = `${sql} between ${secondsRange[0]} and ${secondsRange[1]}`
  const placeTime: NumberPosition = (value) => {
    const { ms, micros } = temporalToMs(String(value))
    return place(must(parseDecimal(`${BigInt(ms) * 1000n + BigInt(micros)}e-6`)))
  }
  const good = allOf(finite, dated, type === 'date' && `mod(${sql}, 86400) = 0`)
  return { sql, decode, good, ...equalAndOrdered({ sql, parameterCast, element, place: placeTime, decode }) }
}

/** Whether different decimals of this range and scale are always different doubles. */
export function fitsDoubles(range: NumberRange | undefined, scale: number | undefined): boolean {
  if (!range || scale === undefined) return false
  return (range[1].split('.')[0]?.length ?? 0) + scale <= 15
}
