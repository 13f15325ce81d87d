/**
 * SQLite keeps any value in any column, and a declared type only says which texts it turns into numbers, or
 * the reverse. So each cell is judged by itself, when it is read and before it is written.
 */
import {
  BadValue,
  type Cell,
  dayMs,
  isTemporal,
  readStored,
  readText,
  type Stored,
  type TypeName,
  temporalToMs,
  toBuffer,
  type Value,
} from '../../src/values/index.ts'
import { int64, isWithin } from '../sql/codecs/numbers.ts'
import { sqlTime } from '../sql/codecs/times.ts'
import type { Parameter, SqlColumn } from '../sql/compiler/contract.ts'

export type Affinity = 'integer' | 'real' | 'numeric' | 'text' | 'none'

export interface SqliteColumn extends SqlColumn {
  readonly affinity: Affinity
  /** The engine itself keeps other kinds of value out: it is a row id, or its table is `STRICT`. */
  readonly strict: boolean
  /** Its own collation, if that is a built-in one. */
  readonly collation: string | undefined
  /** The built-in collations of its indexes. */
  readonly indexedBy: readonly string[]
  /** How the file keeps text. Only the bytes of `UTF-8` sort as code points do. */
  readonly encoding: string
}

export function affinityOf(declared: string): Affinity {
  if (/int/i.test(declared)) return 'integer'
  if (/char|clob|text/i.test(declared)) return 'text'
  if (/blob|^$/i.test(declared)) return 'none'
  return /real|floa|doub/i.test(declared) ? 'real' : 'numeric'
}

const typesByName: readonly (readonly [RegExp, TypeName])[] = [
  [/bool/i, 'boolean'],
  [/big ?int|int8/i, 'bigint'],
  [/^(?:tiny|small|medium|unsigned )?int(?:eger|2|4)?\b/i, 'int'],
  [/timestamptz|with time zone/i, 'timestamptz'],
  [/timestamp|datetime/i, 'timestamp'],
  [/^date\b/i, 'date'],
  [/uuid|guid/i, 'uuid'],
  [/json/i, 'json'],
  [/blob|binary|bytea/i, 'bytes'],
  [/real|floa|doub/i, 'float'],
  [/^(?:dec|num|money)/i, 'numeric'],
]

export const typeFromDeclared = (declared: string): TypeName =>
  typesByName.find(([name]) => name.test(declared))?.[1] ?? 'string'

/** The Julian days of the years 1 to 9999. As seconds, these numbers would be six weeks early in 1970. */
const julianDays = [1_721_425.5, 5_373_484.5] as const
const julianDayOf1970 = 2_440_587.5

export const julianDayOf = (ms: number): number => julianDayOf1970 + ms / dayMs

/**
 * A number that is read as a time is a Julian day or a count of seconds, by its size, as with SQLite's own `auto`
 * modifier. In a column of integers it is always seconds.
 */
export function readCell(type: TypeName, cell: unknown, affinity?: Affinity): Cell {
  if (typeof cell === 'string') return readText(type, cell)
  const number = typeof cell === 'number' || typeof cell === 'bigint' ? Number(cell) : 0
  const isJulian = affinity !== 'integer' && number >= julianDays[0] && number < julianDays[1] && isTemporal(type)
  return readStored(type, isJulian ? new Date(Math.round((number - julianDayOf1970) * dayMs)) : (cell as Stored))
}

/** In a column of text, a blob equals no text and sorts after all, so it is not shown as one. */
export function readString(cell: unknown): Cell {
  return typeof cell === 'string'
    ? cell
    : new BadValue(String(readStored('bytes', cell as Stored)), 'is a blob, not text')
}

/** The parameter that reads back as this value; `undefined` if the column would change it. */
export function cellFor(type: TypeName, affinity: Affinity, value: NonNullable<Value>): Parameter | undefined {
  const parameter = preferred(type, affinity, value)
  return readCell(type, asStored(affinity, parameter), affinity) === value ? parameter : undefined
}

function preferred(type: TypeName, affinity: Affinity, value: NonNullable<Value>): Parameter {
  if (type === 'bytes') return toBuffer(String(value))
  if (isTemporal(type)) {
    const seconds = temporalToMs(String(value)).ms / 1000
    const counted = affinity === 'integer' || (affinity === 'real' && readCell(type, seconds) === value)
    return counted ? seconds : sqlTime(value)
  }
  if (type === 'boolean') return affinity === 'text' ? String(value) : BigInt(value)
  if (affinity === 'text') return String(value)
  if (type === 'float') return Number(value)
  if (type !== 'int' && type !== 'bigint' && type !== 'numeric') return String(value)
  const number = numberFor(String(value))
  return affinity === 'none' && readCell(type, number) !== value ? String(value) : number
}

export const isInteger = (digits: string): boolean => /^-?(?:0|[1-9]\d*)$/.test(digits) && isWithin(digits, int64)

export const numberFor = (digits: string): bigint | number => (isInteger(digits) ? BigInt(digits) : Number(digits))

const numberLike = /^[\t-\r ]*[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?[\t-\r ]*$/i

/** The value that the column's affinity turns a parameter into. */
function asStored(affinity: Affinity, parameter: Parameter): Parameter {
  if (affinity === 'text' || affinity === 'none' || parameter instanceof Buffer) return parameter
  if (typeof parameter === 'string' && !numberLike.test(parameter)) return parameter
  const number = typeof parameter === 'string' ? numberFor(parameter) : parameter
  if (affinity === 'real') return Number(number)
  return typeof number === 'number' && Number.isInteger(number) && Math.abs(number) < 2 ** 63 ? BigInt(number) : number
}
