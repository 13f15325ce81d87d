/** Lenses for columns of numbers. They compare the bare column, so its index serves whatever it is read as. */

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
import type { CommandBuilder } from '../compiler/template.ts'
import {
  allOf,
  at,
  both,
  type ColumnCodec,
  type ComparableTerm,
  type Comparand,
  converted,
  converting,
  type Decode,
  readAs,
  type StoredPosition,
} from './codec.ts'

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

/** Among decimals of a scale and a range, either of which may be open. */
export function amongDecimals(
  scale: number | undefined,
  range: NumberRange | undefined,
  parameter: (decimal: string) => Parameter,
): NumberPosition {
  const [least, greatest] = (range ?? int64).map(Number) as [number, number]
  return (value) => {
    // Most keys are small whole numbers, well inside the range.
    if (typeof value === 'number' && (value | 0) === value && value > least && value < greatest)
      return at(parameter(String(value)))
    const decimal = decimalOf(value)
    if (range && compareDecimals(decimal, range[0]) < 0) return { parameter: parameter(range[0]), side: -1 }
    if (range && compareDecimals(decimal, range[1]) > 0) return { parameter: parameter(range[1]), side: 1 }
    // A column with a negative scale holds whole numbers too.
    const digits = Math.max(scale ?? Number.POSITIVE_INFINITY, 0)
    if (scaleOf(decimal) <= digits) return at(parameter(decimal))
    return { parameter: parameter(divideDecimals(decimal, '1', digits, 'floor')), side: 1 }
  }
}

/** The shortest decimal that names a single-precision number: 0.1, not 0.10000000149. */
export function shortestSingle(single: number): number {
  for (let digits = 1; digits <= 9; digits++) {
    const shorter = Number(single.toPrecision(digits))
    if (Math.fround(shorter) === single) return shorter
  }
  return single
}

const singleMax = 3.4028234663852886e38

/** Among floating-point numbers, each of which counts as the shortest decimal that names it. */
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
  /** The nearest double, needed where two stored numbers may share one. */
  readonly rounded?: ComparableTerm | undefined
  /** A number of the engine's that is 0 or 1. */
  readonly bit: Pick<Comparand, 'slot' | 'element'> & { parameter(bit: number): Parameter }
  /** Single precision is shown in fewer digits than the engine compares. */
  readonly single?: boolean | undefined
  /** The same numbers as text, where the engine spells them as Entente does. */
  readonly spelled?: ColumnCodec | undefined
  sum(type: TypeName, good: string | undefined): ColumnCodec['sum']
}

/** The doubles that are shown as 64-bit integers. */
const int64Doubles: NumberRange = ['-9223372036854774784', '9223372036854774784']

export function numberCodec(numbers: NumberColumn, type: TypeName): ColumnCodec {
  const { sql, held, finite, slot, element, domain, place } = numbers
  const decode = converting(held, type, numbers.decode)
  const whole = !numbers.whole && `${sql} = floor(${sql})`
  if (type === 'boolean') return { sql, decode, ...truth(numbers, allOf(finite, whole)) }
  if (isTemporal(type) && numbers.whole) return seconds(numbers, type, decode)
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
    ...both(rounded ?? { sql, slot, element, domain, place, decode }),
    span: rounded && ((low, high, draft) => around(numbers, low, high, draft)),
    sum: good === finite ? total : total && { ...total, showsBad: false },
  }
}

/** The stored numbers that may round to a double from `low` to `high`. */
function around(
  { sql, slot, place }: NumberColumn,
  low: Value,
  high: Value,
  draft: CommandBuilder,
): string | undefined {
  const bound = (value: Value, outward: number, symbol: string): string | undefined => {
    const wider = Number(value) + outward * (Math.abs(Number(value)) * 2 ** -51 + Number.MIN_VALUE)
    if (value === null || !Number.isFinite(wider)) return undefined
    draft.params.push(place(wider).parameter)
    return `${sql} ${symbol} ${slot}`
  }
  return allOf(bound(low, -1, '>='), bound(high, 1, '<='))
}

function truth(
  { sql, bit }: NumberColumn,
  good: string | undefined,
): Pick<ColumnCodec, 'good' | 'equal' | 'ordered' | 'span'> {
  const sign = `abs(sign(${sql}))`
  const term: ComparableTerm = {
    sql: good ? `case when ${good} then ${sign} end` : sign,
    slot: bit.slot,
    element: bit.element,
    place: (value) => at(bit.parameter(Number(value))),
    decode: readAs('boolean'),
    screened: true,
  }
  const span: ColumnCodec['span'] = (low, high) => {
    if (high === false) return `${sql} = 0`
    return low === true ? `${sql} <> 0` : undefined
  }
  return { good, ...both(term), span }
}

/** The seconds since 1970 of the years 1 to 9999. */
const secondsRange = ['-62135596800', '253402300799'] as const

function seconds({ sql, slot, element, place, finite }: NumberColumn, type: TypeName, decode: Decode): ColumnCodec {
  const dated = `${sql} between ${secondsRange[0]} and ${secondsRange[1]}`
  const placeTime: NumberPosition = (value) => {
    const { ms, micros } = temporalToMs(String(value))
    return place(must(parseDecimal(`${BigInt(ms) * 1000n + BigInt(micros)}e-6`)))
  }
  const good = allOf(finite, dated, type === 'date' && `mod(${sql}, 86400) = 0`)
  return { sql, decode, good, ...both({ sql, slot, element, place: placeTime, decode }) }
}

/** Whether different decimals of this range and scale are always different doubles. */
export function fitsDoubles(range: NumberRange | undefined, scale: number | undefined): boolean {
  if (!range || scale === undefined) return false
  return (range[1].split('.')[0]?.length ?? 0) + scale <= 15
}
