/**
 * How SQLite's columns are read and compared as each of Entente's types. SQLite itself compares numbers in a numeric
 * column and texts in a text column. Everything else goes through the function `entente_key`, preceded by a looser
 * condition that can use the column's index.
 */
import {
  cast,
  compareDecimals,
  divideDecimals,
  isNumeric,
  isTemporal,
  spellingsOf,
  type TypeName,
  temporalToMs,
  toBuffer,
  type Value,
} from '../../src/values/index.ts'
import type { ColumnCodec, ColumnUse, ComparableTerm, Decode, IndexLookup } from '../sql/codecs/codec.ts'
import { asIs, equalAndOrdered, exactPosition, readAs } from '../sql/codecs/codec.ts'
import { amongFloats, decimalOf, int64, isWithin, type NumberPosition, numberCodec } from '../sql/codecs/numbers.ts'
import { rangeOfPrefix } from '../sql/codecs/texts.ts'
import { dayNear } from '../sql/codecs/times.ts'
import type { Parameter } from '../sql/compiler/contract.ts'
import { fragment, noCast, parameter, type SqlNode } from '../sql/compiler/sql-node.ts'
import { fromKey, keyFor } from './keys.ts'
import { type Affinity, isInteger, julianDayOf, numberFor, readCell, readString, type SqliteColumn } from './types.ts'

type SqliteUse = ColumnUse<SqliteColumn>

export function codecOf(use: SqliteUse): ColumnCodec {
  const { affinity, encoding } = use.column
  if (isNumeric(use.type) && affinity !== 'text' && affinity !== 'none') return nativeNumbers(use)
  const codec = use.type === 'string' && affinity === 'text' ? nativeText(use) : keyed(use)
  const sortsWrongly = encoding !== 'UTF-8' && (use.type === 'string' || use.type === 'json')
  return sortsWrongly ? { ...codec, ordered: undefined, prefixed: undefined } : codec
}

const exactSum = (sql: string): ColumnCodec['sum'] => ({
  sql: `entente_sum(${sql})`,
  decode: (key) => fromKey('numeric', key),
})
const floatSum = (sql: string): ColumnCodec['sum'] => ({ sql: `sum(${sql})`, decode: readAs('float') })

const amongDoubles = amongFloats(false, Number)

/** Places a value among the 64-bit integers, and the doubles that are fractions or lie beyond them. */
const amongNumbers: NumberPosition = (value) => {
  if (Number.isSafeInteger(value)) return exactPosition(BigInt(value))
  const decimal = decimalOf(value)
  if (isInteger(decimal)) return exactPosition(BigInt(decimal))
  if (isWithin(decimal, int64) && Math.abs(Number(decimal)) >= 2 ** 52) {
    return { parameter: BigInt(divideDecimals(decimal, '1', 0, 'floor')), side: 1 }
  }
  const justBelow = Number(decimal) === -(2 ** 63) && compareDecimals(decimal, int64[0]) < 0
  return justBelow ? { parameter: BigInt(int64[0]), side: -1 } : amongDoubles(value)
}

function nativeNumbers({ sql, type, column }: SqliteUse): ColumnCodec {
  const real = column.affinity === 'real'
  const whole = column.strict && column.affinity === 'integer'
  // Text sorts after every number. The plus keeps the planner from taking this for a narrow range.
  const finite = whole ? undefined : `+${sql} > -9e999 and +${sql} < 9e999`
  const double = finite ? `case when ${finite} then cast(${sql} as real) end` : `cast(${sql} as real)`
  const decode: Decode = (cell) => readCell(type, cell)
  const codec = numberCodec(
    {
      sql,
      parameterCast: noCast,
      domain: real ? 'real' : 'number',
      held: real ? 'float' : 'numeric',
      decode,
      place: real ? amongDoubles : amongNumbers,
      finite,
      whole,
      range: whole ? int64 : undefined,
      rounded: real ? undefined : { sql: double, parameterCast: noCast, place: amongDoubles, decode, screened: true },
      bit: { parameterCast: noCast, parameter: BigInt },
      sum(_, good) {
        if (type === 'float') return floatSum(double)
        if (type !== 'int') return exactSum(sql)
        return { sql: `sum(case when ${good} then cast(${sql} as integer) end)`, decode: String }
      },
    },
    type,
  )
  const term = codec.equal && { ...codec.equal, decode }
  return { ...codec, decode: type === 'int' ? readInt : decode, equal: term, ordered: term }
}

function readInt(cell: unknown): ReturnType<Decode> {
  const number = typeof cell === 'bigint' ? Number(cell) : Number.NaN
  return (number | 0) === number ? number : readCell('int', cell)
}

/** A collation is named only where it is not the column's own, since the name hides the column from some plans. */
const collated = ({ sql, column }: SqliteUse, collation: string): string =>
  collation === column.collation ? sql : `${sql} collate ${collation}`

function nativeText(use: SqliteUse): ColumnCodec {
  const { sql, column } = use
  const { strict, indexedBy } = column
  const decode = strict ? asIs : readString
  const term: ComparableTerm = {
    sql: collated(use, 'binary'),
    parameterCast: noCast,
    domain: 'text',
    place: (value) => exactPosition(String(value)),
    decode,
  }
  // Even without an index here, the column's own collation lets a join use the other column's index.
  const [collation = column.collation] = indexedBy
  const loose = collation !== undefined && collation !== 'binary' && !indexedBy.includes('binary')
  return {
    sql,
    decode,
    good: strict ? undefined : `typeof(${sql}) = 'text'`,
    ...equalAndOrdered(term),
    lookup: loose
      ? {
          sql: collated(use, collation),
          parameterCast: noCast,
          domain: collation,
          spellings: (value) => [String(value)],
        }
      : undefined,
    text: sql,
    prefixed: indexedBy.includes('binary') ? rangeOfPrefix(term) : undefined,
  }
}

function keyed(use: SqliteUse): ColumnCodec {
  const { sql, type, column } = use
  const key = `entente_key('${type}', '${column.affinity}', ${sql})`
  const [collation] = column.indexedBy
  const indexed = collation && collated(use, collation)
  const spellings = spellers[type]
  const sum = type === 'float' ? floatSum(key) : exactSum(sql)
  return {
    sql,
    decode: (cell) => readCell(type, cell, column.affinity),
    good: `${key} is not null`,
    ...equalAndOrdered({
      sql: key,
      parameterCast: noCast,
      place: (value) => exactPosition(keyFor(type, value)),
      decode: (cell) => fromKey(type, cell),
      screened: true,
    }),
    lookup: indexed && spellings ? { sql: indexed, parameterCast: noCast, several: true, spellings } : undefined,
    span: indexed && isTemporal(type) ? (low, high) => period(indexed, column.affinity, low, high) : undefined,
    text: type === 'string' ? key : undefined,
    sum: isNumeric(type) ? sum : undefined,
  }
}

function wholeSpellings(value: Value): Parameter[] {
  const digits = String(value)
  // A double past 2 ** 53 is shown in fewer digits than it has.
  const doubles = Number.isSafeInteger(Number(digits)) ? [] : [Number(digits)]
  return [BigInt(digits), ...doubles, ...spellingsOf('bigint', value)]
}

/** By type: every stored cell that is read as a given value. */
const spellers: Partial<Record<TypeName, IndexLookup['spellings']>> = {
  int: wholeSpellings,
  bigint: wholeSpellings,
  boolean: (value) => (value ? undefined : ['false', ...wholeSpellings(0)]),
  uuid: (value) => [...spellingsOf('uuid', value), Buffer.from(String(value).replaceAll('-', ''), 'hex')],
  string(value) {
    const text = String(value)
    const numbers = Number.isNaN(Number(text)) ? [] : [numberFor(text), Number(text)]
    return [text, Buffer.from(text), ...numbers]
  },
  bytes(value) {
    const text = cast('bytes', 'string', value)
    return [toBuffer(String(value)), ...(typeof text === 'string' ? [text] : [])]
  },
}

/** A time is stored as seconds, as a Julian day, or as text whose date may be a day off because of its zone. */
function period(sql: string, affinity: Affinity, low: Value, high: Value): SqlNode {
  const range = (from: Parameter, to: Parameter): SqlNode =>
    fragment`${sql} >= ${parameter(from)} and ${sql} < ${parameter(to)}`
  const texts = range(dayNear(low, -1) ?? '0000-', dayNear(high, 2) ?? ':')
  if (affinity === 'text') return texts
  const seconds = (value: Value, margin: number): number =>
    value === null ? margin * 1e12 : temporalToMs(String(value)).ms / 1000 + margin
  const [from, to] = [seconds(low, -1), seconds(high, 1)]
  if (affinity === 'integer') return fragment`(${texts} or ${range(from, to)})`
  return fragment`(${texts} or ${range(from, to)} or ${range(julianDayOf(from * 1000), julianDayOf(to * 1000))})`
}
