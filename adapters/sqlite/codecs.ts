/**
 * Numbers in a column of numbers, and texts in a column of text, are compared by SQLite itself. All else goes
 * through `entente_key`, behind a looser condition that the column's index serves.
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
import {
  asIs,
  at,
  both,
  type ColumnCodec,
  type ComparableTerm,
  type Decode,
  type IndexLookup,
  readAs,
} from '../sql/codecs/codec.ts'
import { amongFloats, decimalOf, int64, isWithin, type NumberPosition, numberCodec } from '../sql/codecs/numbers.ts'
import { rangeOfPrefix } from '../sql/codecs/texts.ts'
import { dayNear } from '../sql/codecs/times.ts'
import type { Parameter } from '../sql/compiler/contract.ts'
import type { ColumnUse } from '../sql/compiler/dialect.ts'
import { type CommandBuilder, mark } from '../sql/compiler/template.ts'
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

/** Among 64-bit integers, and the doubles that are fractions or lie beyond them. */
const amongNumbers: NumberPosition = (value) => {
  if (Number.isSafeInteger(value)) return at(BigInt(value))
  const decimal = decimalOf(value)
  if (isInteger(decimal)) return at(BigInt(decimal))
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
      slot: mark,
      domain: real ? 'real' : 'number',
      held: real ? 'float' : 'numeric',
      decode,
      place: real ? amongDoubles : amongNumbers,
      finite,
      whole,
      range: whole ? int64 : undefined,
      rounded: real ? undefined : { sql: double, slot: mark, place: amongDoubles, decode, screened: true },
      bit: { slot: mark, parameter: BigInt },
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
    slot: mark,
    domain: 'text',
    place: (value) => at(String(value)),
    decode,
  }
  // Without an index the column's own collation still serves a join, by the other column's.
  const [collation = column.collation] = indexedBy
  const loose = collation !== undefined && collation !== 'binary' && !indexedBy.includes('binary')
  return {
    sql,
    decode,
    good: strict ? undefined : `typeof(${sql}) = 'text'`,
    ...both(term),
    lookup: loose
      ? { sql: collated(use, collation), slot: mark, domain: collation, spellings: (value) => [String(value)] }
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
    ...both({
      sql: key,
      slot: mark,
      place: (value) => at(keyFor(type, value)),
      decode: (cell) => fromKey(type, cell),
      screened: true,
    }),
    lookup: indexed && spellings ? { sql: indexed, slot: mark, several: true, spellings } : undefined,
    span:
      indexed && isTemporal(type)
        ? (low, high, draft) => period(indexed, column.affinity, low, high, draft)
        : undefined,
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

/** Every cell that reads as a value. */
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

/** A time is text that starts with a date, a day off at most by its zone, a number of seconds, or a Julian day. */
function period(sql: string, affinity: Affinity, low: Value, high: Value, draft: CommandBuilder): string {
  const range = `${sql} >= ${mark} and ${sql} < ${mark}`
  draft.params.push(dayNear(low, -1) ?? '0000-', dayNear(high, 2) ?? ':')
  if (affinity === 'text') return range
  const seconds = (value: Value, margin: number): number =>
    value === null ? margin * 1e12 : temporalToMs(String(value)).ms / 1000 + margin
  draft.params.push(seconds(low, -1), seconds(high, 1))
  if (affinity === 'integer') return `(${range} or ${range})`
  draft.params.push(julianDayOf(seconds(low, -1) * 1000), julianDayOf(seconds(high, 1) * 1000))
  return `(${range} or ${range} or ${range})`
}
