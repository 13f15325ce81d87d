/** How PostgreSQL's columns are read and compared as each of Entente's types. */
import { must } from '../../src/runtime/index.ts'
import type { TemporalType, Value } from '../../src/values/index.ts'
import {
  type AlikeExpression,
  asIs,
  bytesCodec,
  type ColumnCodec,
  type ColumnUse,
  type ComparableTerm,
  type Comparand,
  converted,
  type Decode,
  equalAndOrdered,
  exactPosition,
  type IndexLookup,
  readAs,
  type StoredPosition,
} from '../sql/codecs/codec.ts'
import { amongDecimals, amongFloats, fitsDoubles, numberCodec, shortestSingle } from '../sql/codecs/numbers.ts'
import { rangeOfPrefix, textCodec } from '../sql/codecs/texts.ts'
import { timeCodec, timeReader } from '../sql/codecs/times.ts'
import { fragment, type ParameterCast, parameter, type SqlNode } from '../sql/compiler/sql-node.ts'
import type { PostgresColumn } from './types.ts'

type PostgresUse = ColumnUse<PostgresColumn>

export const castTo = (type: string): ParameterCast => ({ before: '', after: `::${type}` })

const typed = (sql: string, element: string, domain?: string): Comparand => ({
  sql,
  parameterCast: castTo(element),
  element,
  domain,
})

const asGiven = (value: Value): StoredPosition => exactPosition(String(value))
const bit = { ...typed('', 'int4'), parameter: String }

export function codecOf(use: PostgresUse): ColumnCodec {
  const { sql, type, column } = use
  const { held } = column.capacity
  const plain = (decode: Decode, place: ComparableTerm['place'] = asGiven): ComparableTerm => ({
    ...typed(sql, column.base, column.base),
    place,
    decode,
    lacks: 'extremes',
  })
  switch (held) {
    case 'int':
    case 'bigint':
      return integerCodec(use)
    case 'numeric':
      return decimalCodec(use)
    case 'float':
      return floatCodec(use)
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      return temporalCodec(use, held)
    case 'string':
      return stringCodec(use)
    case 'boolean': {
      const decode: Decode = (cell) => cell === 't'
      return converted({ sql, decode, ...equalAndOrdered(plain(decode)) }, held, type)
    }
    case 'uuid':
      return converted({ sql, decode: asIs, ...equalAndOrdered(plain(asIs)) }, held, type, asTextCodec(sql))
    case 'bytes':
      return bytesCodec({ sql, decode: asIs, ...equalAndOrdered(plain(asIs)) }, type, `length(${sql}) = 16`)
    case 'json': {
      const decode = readAs('json')
      const equal = plain(decode, (value) => (fitsJsonb(String(value)) ? asGiven(value) : undefined))
      return converted({ sql, decode, equal: column.utf8 ? equal : undefined }, held, type)
    }
  }
}

/** `jsonb` holds no NUL and no half of a surrogate pair. */
const fitsJsonb = (json: string): boolean => !/\\u(?:0000|d[89a-f])/.test(json.replaceAll('\\\\', ''))

/** Decimals between these two sizes are doubles other than 0 and infinity. */
const doubleSizes = ['2.4703282292062328e-324', '1.797693134862315807e308'] as const

function integerCodec(use: PostgresUse): ColumnCodec {
  const codec = decimalCodec(use)
  const asInteger = (use.type === 'int' || use.type === 'bigint') && codec.good === undefined
  return asInteger ? { ...codec, alike: alikeIntegers(use.sql, use.column.capacity.held === 'bigint') } : codec
}

function decimalCodec({ sql, type, column }: PostgresUse): ColumnCodec {
  const { held, range, scale } = column.capacity
  const integer = held !== 'numeric'
  const readInteger = held === 'int' ? Number : asIs
  const modest = range !== undefined && range[1].length < 300
  // NaN is greater than every number.
  const bound = type === 'float' ? doubleSizes[1] : '1e1000'
  const finite = modest ? `${sql} <> 'NaN'` : `${sql} > -${bound} and ${sql} < ${bound}`
  const double = modest
    ? `${sql}::float8`
    : `case when abs(${sql}) < ${doubleSizes[0]} then 0 when ${finite} then ${sql}::float8 end`
  const rounded = { ...typed(double, 'float8', 'float8'), place: amongFloats(false, String), decode: readAs('float') }
  return numberCodec(
    {
      ...typed(sql, column.base, 'decimal'),
      held,
      decode: integer ? readInteger : readAs('numeric'),
      place: amongDecimals(scale, range, String),
      finite: integer ? undefined : finite,
      whole: scale !== undefined && scale <= 0,
      range,
      rounded: fitsDoubles(range, scale) ? undefined : rounded,
      spelled: integer ? asTextCodec(sql) : undefined,
      bit,
      sum: (as) => ({ sql: `sum(${sql})`, decode: readAs(as === 'float' ? as : 'numeric'), showsBad: true }),
    },
    type,
  )
}

function floatCodec({ sql, type, column }: PostgresUse): ColumnCodec {
  const { single = false } = column.capacity
  const readDouble = readAs('float')
  const decode: Decode = (cell) => {
    const number = Number(cell)
    if (!Number.isFinite(number)) return readDouble(cell)
    return (single ? shortestSingle(Math.fround(number)) : number) + 0
  }
  const sum = { sql: `sum(${single ? `${sql}::text::float8` : sql})`, decode: readDouble, showsBad: true }
  return numberCodec(
    {
      ...typed(sql, column.base, column.base),
      held: 'float',
      decode,
      place: amongFloats(single, String),
      finite: `${sql} > '-Infinity' and ${sql} < 'Infinity'`,
      whole: false,
      single,
      bit,
      sum: (as) => (as === 'float' ? sum : undefined),
    },
    type,
  )
}

function temporalCodec({ sql, type }: PostgresUse, held: TemporalType): ColumnCodec {
  return timeCodec(
    {
      ...typed(sql, held, held),
      held,
      valid: `${sql} >= '0001-01-01' and ${sql} < '10000-01-01'`,
      midnight: `${sql} = date_trunc('day', ${sql})`,
      reader: (as) => timeReader(as) as Decode,
    },
    type,
  )
}

/** No stored text has a NUL, so a text with one sorts just after the part before the NUL. */
function amongTexts(value: Value): StoredPosition {
  const text = String(value)
  const end = text.indexOf('\0')
  return end < 0 ? exactPosition(text) : { parameter: text.slice(0, end), side: 1 }
}

const byCodePoint = (sql: string): string => `${sql}::text collate "C"`

/** The codec of any expression converted to text. */
function asTextCodec(sql: string, text = byCodePoint(sql)): ColumnCodec & { readonly ordered: ComparableTerm } {
  const ordered: ComparableTerm = { ...typed(text, 'text', 'text'), place: amongTexts, decode: asIs }
  return { sql: `${sql}::text`, decode: asIs, equal: ordered, ordered, text }
}

export const matching = (sql: string, expression: string): string => `${byCodePoint(sql)} ~ '^(${expression})$'`

const comparableTypes = ['text', 'varchar', 'bpchar']

export const isTextColumn = ({ kind, base }: PostgresColumn): boolean =>
  kind === 'citext' || comparableTypes.includes(base)

function stringCodec({ sql: name, type, column }: PostgresUse): ColumnCodec {
  const { kind, base, collation } = column
  // The cast to text would add a mask to a single address, which the server otherwise shows without one.
  const sql = base === 'inet' ? `abbrev(${name})` : name
  const element = base === 'varchar' ? 'text' : base
  const bare = isTextColumn(column) || kind === 'enum' ? typed(sql, element, `${element} ${collation?.id}`) : undefined
  return textCodec(
    {
      own: column.utf8
        ? unicodeCodec(sql, column, bare)
        : recodedCodec(sql, bare && isTextColumn(column) ? bare : undefined),
      indexed: column.indexed && isTextColumn(column) ? bare : undefined,
      length: column.capacity.length,
      matches: (expression) => matching(sql, expression),
      number: typed(`${sql}::text::numeric`, 'numeric', 'decimal'),
      lower: typed(`lower(${byCodePoint(sql)})`, 'text', 'text'),
    },
    type,
  )
}

function unicodeCodec(sql: string, column: PostgresColumn, bare: Comparand | undefined): ColumnCodec {
  const { kind, base, collation, capacity } = column
  const sortsByItself = bare?.element === 'text' && collation?.plain
  const spelled = asTextCodec(sql, sortsByItself && collation.id === 'default' ? sql : undefined)
  const codec = { ...spelled, prefixed: column.indexed ? rangeOfPrefix(spelled.ordered) : undefined }
  if (!bare) return codec
  if (kind === 'builtin' && collation?.deterministic) {
    if (base !== 'bpchar') return { ...codec, sql, equal: { ...bare, place: amongTexts, decode: asIs } }
    const place = (value: Value): StoredPosition | undefined =>
      String(value).endsWith(' ') ? undefined : amongTexts(value)
    return { ...codec, equal: { ...bare, place, decode: withoutPadding } }
  }
  // A label may have been added since the table was described.
  const known = (value: Value): boolean => kind !== 'enum' || must(capacity.labels).includes(String(value))
  // A domain over an enum has no operators of its own.
  const lookup: IndexLookup = {
    ...bare,
    sql: kind === 'enum' ? `${sql}::${base}` : sql,
    spellings: (value) => (known(value) ? [String(value)] : undefined),
  }
  return { ...codec, lookup }
}

function withoutPadding(cell: unknown): string {
  const text = String(cell)
  let end = text.length
  while (text[end - 1] === ' ') end--
  return text.slice(0, end)
}

/** In another encoding, bytes do not sort as code points do, and a parameter that it cannot spell is an error. */
function recodedCodec(sql: string, bare: Comparand | undefined): ColumnCodec {
  const term: ComparableTerm = {
    ...typed(`convert_to(${sql}::text, 'UTF8')`, 'bytea', 'recoded'),
    place: (value) => exactPosition(`\\x${Buffer.from(String(value)).toString('hex')}`),
    decode: (cell) => Buffer.from(String(cell).slice(2), 'hex').toString(),
    lacks: 'extremes',
  }
  const spellings = (value: Value): string[] | undefined =>
    /^[ -~]*$/.test(String(value)) ? [String(value)] : undefined
  return { sql: `${sql}::text`, decode: asIs, ...equalAndOrdered(term), lookup: bare && { ...bare, spellings } }
}

/** The subscripts that an array may have. */
const subscriptMax = 2 ** 31 - 2
const lengthMax = 1_000_000
/** Keys that lie further apart than this, on average, are left as they are. */
const spacingMax = 16

/**
 * Implements `Select.alike` for an integer column, by an array that holds each key's representative at that key's
 * subscript. `wide` says that the column may hold values that are too large for a subscript.
 */
function alikeIntegers(sql: string, wide: boolean): AlikeExpression {
  const subscript = wide ? `case when ${sql} between -${subscriptMax} and ${subscriptMax} then ${sql} end` : sql
  const lookup = (array: string | null): SqlNode => fragment`(${parameter(array, castTo('int4[]'))})[${subscript}]`
  return {
    shown: lookup(null),
    forSets(sets) {
      const array = arrayOf(sets.map((keys) => keys.map(Number)))
      return array === undefined ? sql : lookup(array)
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
