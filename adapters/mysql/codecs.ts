/** How MySQL's and MariaDB's columns are read and compared as each of Entente's types. */
import { type TemporalType, toBuffer, type Value } from '../../src/values/index.ts'
import type { ColumnCodec, ColumnUse, ComparableTerm, Comparand, IndexLookup } from '../sql/codecs/codec.ts'
import { asIs, bytesCodec, equalAndOrdered, exactPosition, readAs } from '../sql/codecs/codec.ts'
import { amongDecimals, amongFloats, fitsDoubles, numberCodec, shortestSingle } from '../sql/codecs/numbers.ts'
import { rangeOfPrefix, textCodec } from '../sql/codecs/texts.ts'
import { timeCodec, timeReader } from '../sql/codecs/times.ts'
import { fragment, noCast, type ParameterCast, parameter } from '../sql/compiler/sql-node.ts'
import { isUtf8, type MysqlColumn } from './types.ts'

type MysqlUse = ColumnUse<MysqlColumn>

const castSql = (type: string, sql: string): string => `cast(${sql} as ${type})`
export const castTo = (type: string): ParameterCast => ({ before: 'cast(', after: ` as ${type})` })
const bit = { parameterCast: noCast, parameter: Number }

export function codecOf(use: MysqlUse): ColumnCodec {
  const { sql, type, column } = use
  const { held, length, padding } = column.capacity
  switch (held) {
    case 'float':
      return floatCodec(use)
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      return temporalCodec(use, held)
    case 'string':
    case 'uuid':
      return stringCodec(use)
    case 'bytes': {
      const decode = readAs('bytes')
      const place: ComparableTerm['place'] = (value) => exactPosition(toBuffer(String(value)))
      const lacks = column.sortable ? undefined : 'sorting'
      const bare = /blob|binary/.test(column.base) ? sql : castSql('binary', sql)
      const own = {
        sql: bare,
        decode,
        ...equalAndOrdered({ sql: bare, parameterCast: castTo('binary'), domain: 'bytes', place, decode, lacks }),
      }
      return bytesCodec(own, type, padding && length === 16 ? undefined : `length(${sql}) = 16`)
    }
    default:
      return decimalCodec(use)
  }
}

function decimalCast({ base, precision, capacity: { held, scale } }: MysqlColumn): ParameterCast {
  if (held === 'int') return noCast
  if (base === 'decimal') return castTo(`decimal(${precision}, ${scale})`)
  // MySQL takes a bare parameter of a cast for a signed number, and cuts it to that range.
  return held === 'numeric' ? { before: 'cast(cast(', after: ' as char) as unsigned)' } : castTo('signed')
}

function decimalCodec({ sql: name, type, column }: MysqlUse): ColumnCodec {
  const { base, capacity } = column
  const { held, scale } = capacity
  // A year compared with 5 is compared with 2005, and a bit field as bytes or as a number by its context.
  const sql = base === 'year' || base === 'bit' ? `(${name} + 0)` : name
  const range = base === 'year' ? (['0', '2155'] as const) : capacity.range
  const decode = held === 'int' ? Number : readAs(held)
  const rounded = {
    sql: `(${sql} + 0e0)`,
    parameterCast: noCast,
    place: amongFloats(false, Number),
    decode: readAs('float'),
  }
  return numberCodec(
    {
      sql,
      parameterCast: decimalCast(column),
      domain: 'decimal',
      held,
      decode,
      place: amongDecimals(scale, range, held === 'int' ? Number : String),
      whole: scale === 0,
      range,
      rounded: fitsDoubles(range, scale) ? undefined : rounded,
      spelled: scale === 0 ? asTextCodec(`(${sql} + 0)`, undefined, true) : undefined,
      bit,
      sum: (as) => ({ sql: `sum(${sql})`, decode: readAs(as === 'float' ? as : 'numeric') }),
    },
    type,
  )
}

function floatCodec({ sql, type, column }: MysqlUse): ColumnCodec {
  const { single = false, scale } = column.capacity
  // With a declared scale, the server rounds sums and compares within a tolerance.
  const exact = scale === undefined ? sql : `(${sql} + 0e0)`
  return numberCodec(
    {
      sql: exact,
      parameterCast: noCast,
      domain: column.base,
      held: 'float',
      decode: (cell) => (single ? shortestSingle(Math.fround(Number(cell))) : Number(cell)) + 0,
      place: amongFloats(single, Number),
      whole: false,
      single,
      bit,
      sum: (as) => (as === 'float' && !single ? { sql: `sum(${exact})`, decode: readAs(as) } : undefined),
    },
    type,
  )
}

const zeroTime = /^0000-00-00(?: 00:00:00(?:\.0*)?)?$/

function temporalCodec({ sql, type, column }: MysqlUse, held: TemporalType): ColumnCodec {
  const stamp = held === 'timestamptz'
  const realDay = `${sql} >= '0001-01-01' and dayofmonth(${sql}) between 1 and dayofmonth(last_day(${sql}))`
  return timeCodec(
    {
      sql,
      parameterCast: castTo(held === 'date' ? 'date' : 'datetime(6)'),
      domain: held,
      held,
      scale: column.capacity.scale,
      valid: stamp ? `year(${sql}) > 0` : realDay,
      blank: `${sql} = '0000-00-00'`,
      midnight: `time_to_sec(${sql}) = 0 and microsecond(${sql}) = 0`,
      reader(as) {
        const read = timeReader(as)
        return (cell) => (zeroTime.test(String(cell)) ? null : read(String(cell)))
      },
    },
    type,
  )
}

const inUnicode = (sql: string): string => `convert(${sql} using utf8mb4)`
const byCodePoint = (sql: string): string => `${inUnicode(sql)} collate utf8mb4_bin`

/** The codec of an expression converted to text. Only bytes compare regardless of collation and trailing blanks. */
function asTextCodec(sql: string, charset: string | undefined, sortable: boolean, domain?: string): ColumnCodec {
  const term: ComparableTerm = {
    sql: castSql('binary', isUtf8(charset) ? sql : inUnicode(sql)),
    parameterCast: castTo('binary'),
    domain,
    place: (value) => exactPosition(String(value)),
    decode: readAs('string'),
    lacks: sortable ? undefined : 'sorting',
  }
  return { sql: charset ? sql : inUnicode(sql), decode: asIs, ...equalAndOrdered(term), text: byCodePoint(sql) }
}

export const matching = (sql: string, expression: string): string =>
  `${byCodePoint(sql)} regexp '\\\\A(${expression})\\\\z'`

/** These compare by code point, trailing blanks included. */
const exactCollations = ['utf8mb4_nopad_bin', 'utf8mb4_0900_bin']

function stringCodec({ sql, type, column }: MysqlUse): ColumnCodec {
  const { base, charset, collation = base, indexed, capacity } = column
  // In a list of tuples, MariaDB would compare a parameter's bytes without converting them.
  const parameterCast =
    charset && !isUtf8(charset) ? { before: 'convert(', after: ` using ${charset}) collate ${collation}` } : noCast
  const bare: Comparand = { sql, parameterCast, domain: collation }
  return textCodec(
    {
      own: ownText(bare, column),
      indexed: indexed && (/char|text/.test(base) || (base === 'uuid' && type === base)) ? bare : undefined,
      length: capacity.length,
      matches: (expression) => matching(sql, expression),
      number: { sql: castSql('decimal(20, 0)', inUnicode(sql)), parameterCast: castTo('signed') },
      lower: { sql: `convert(lower(left(${sql}, 36)) using ascii) collate ascii_bin`, parameterCast: noCast },
    },
    type,
  )
}

function ownText(bare: Comparand, column: MysqlColumn): ColumnCodec {
  const { base, charset, collation = '', sortable, indexed } = column
  const spelled = asTextCodec(bare.sql, charset, sortable, bare.domain)
  if (!charset) return spelled
  if (base === 'varchar' && exactCollations.includes(collation)) {
    const term: ComparableTerm = {
      ...bare,
      place: (value) => exactPosition(String(value)),
      decode: asIs,
      lacks: spelled.equal?.lacks,
    }
    return { ...spelled, ...equalAndOrdered(term), prefixed: indexed ? rangeOfPrefix(term) : undefined }
  }
  const lookup: IndexLookup = { ...bare, spellings: (value) => spellingsIn(charset, value) }
  const prefixed: ColumnCodec['prefixed'] = (prefix) => {
    // An index is searched by collation weights, which match the pattern's characters only for printable ASCII.
    const start = /^[ -~]*/.exec(prefix)?.[0]
    if (!start) return undefined
    return fragment`${bare.sql} like ${parameter(`${start.replace(/[%_\\]/g, '\\$&')}%`)}`
  }
  // Even without an index here, the lookup lets a join use the other column's index.
  return { ...spelled, lookup, prefixed: indexed ? prefixed : undefined }
}

/** The texts that each character set can certainly encode. Comparing a column with any other text may be an error. */
const repertoires: Readonly<Record<string, RegExp>> = {
  utf8mb4: /^/,
  utf8mb3: /^[^\u{10000}-\u{10ffff}]*$/u,
  utf8: /^[^\u{10000}-\u{10ffff}]*$/u,
  latin1: /^[ -~\u00a0-\u00ff]*$/,
}

function spellingsIn(charset: string, value: Value): string[] | undefined {
  const text = String(value)
  return (repertoires[charset] ?? /^[\w .,:/-]*$/).test(text) ? [text] : undefined
}
