import { type TemporalType, toBuffer, type Value } from '../../src/values/index.ts'
import {
  asIs,
  at,
  both,
  bytesCodec,
  type ColumnCodec,
  type ComparableTerm,
  type Comparand,
  type IndexLookup,
  readAs,
} from '../sql/codecs/codec.ts'
import { amongDecimals, amongFloats, fitsDoubles, numberCodec, shortestSingle } from '../sql/codecs/numbers.ts'
import { rangeOfPrefix, textCodec } from '../sql/codecs/texts.ts'
import { timeCodec, timeReader } from '../sql/codecs/times.ts'
import type { ColumnUse } from '../sql/compiler/dialect.ts'
import { mark } from '../sql/compiler/template.ts'
import { isUtf8, type MysqlColumn } from './types.ts'

type MysqlUse = ColumnUse<MysqlColumn>

const castTo = (type: string, sql = mark): string => `cast(${sql} as ${type})`
const bit = { slot: mark, parameter: Number }

export function codecOf(use: MysqlUse): ColumnCodec {
  const { sql, type, column } = use
  const { held, length, padding } = column.capacity
  switch (held) {
    case 'float':
      return floatLens(use)
    case 'date':
    case 'timestamp':
    case 'timestamptz':
      return temporalLens(use, held)
    case 'string':
    case 'uuid':
      return stringCodec(use)
    case 'bytes': {
      const decode = readAs('bytes')
      const place: ComparableTerm['place'] = (value) => at(toBuffer(String(value)))
      const lacks = column.sortable ? undefined : 'sorting'
      const bare = /blob|binary/.test(column.base) ? sql : castTo('binary', sql)
      const own = {
        sql: bare,
        decode,
        ...both({ sql: bare, slot: castTo('binary'), domain: 'bytes', place, decode, lacks }),
      }
      return bytesCodec(own, type, padding && length === 16 ? undefined : `length(${sql}) = 16`)
    }
    default:
      return decimalLens(use)
  }
}

function decimalSlot({ base, precision, capacity: { held, scale } }: MysqlColumn): string {
  if (held === 'int') return mark
  if (base === 'decimal') return castTo(`decimal(${precision}, ${scale})`)
  // MySQL takes a bare parameter of a cast for a signed number, and cuts it to that range.
  return held === 'numeric' ? castTo('unsigned', castTo('char')) : castTo('signed')
}

function decimalLens({ sql: name, type, column }: MysqlUse): ColumnCodec {
  const { base, capacity } = column
  const { held, scale } = capacity
  // A year compared with 5 is compared with 2005, and a bit field as bytes or as a number by its context.
  const sql = base === 'year' || base === 'bit' ? `(${name} + 0)` : name
  const range = base === 'year' ? (['0', '2155'] as const) : capacity.range
  const decode = held === 'int' ? Number : readAs(held)
  const rounded = { sql: `(${sql} + 0e0)`, slot: mark, place: amongFloats(false, Number), decode: readAs('float') }
  return numberCodec(
    {
      sql,
      slot: decimalSlot(column),
      domain: 'decimal',
      held,
      decode,
      place: amongDecimals(scale, range, held === 'int' ? Number : String),
      whole: scale === 0,
      range,
      rounded: fitsDoubles(range, scale) ? undefined : rounded,
      spelled: scale === 0 ? spelledLens(`(${sql} + 0)`, undefined, true) : undefined,
      bit,
      sum: (as) => ({ sql: `sum(${sql})`, decode: readAs(as === 'float' ? as : 'numeric') }),
    },
    type,
  )
}

function floatLens({ sql, type, column }: MysqlUse): ColumnCodec {
  const { single = false, scale } = column.capacity
  // With a declared scale, the server rounds sums and compares within a tolerance.
  const exact = scale === undefined ? sql : `(${sql} + 0e0)`
  return numberCodec(
    {
      sql: exact,
      slot: mark,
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

function temporalLens({ sql, type, column }: MysqlUse, held: TemporalType): ColumnCodec {
  const stamp = held === 'timestamptz'
  const realDay = `${sql} >= '0001-01-01' and dayofmonth(${sql}) between 1 and dayofmonth(last_day(${sql}))`
  return timeCodec(
    {
      sql,
      slot: castTo(held === 'date' ? 'date' : 'datetime(6)'),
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

/** Any expression as its text. Only bytes compare without regard to collations and trailing blanks. */
function spelledLens(sql: string, charset: string | undefined, sortable: boolean, domain?: string): ColumnCodec {
  const term: ComparableTerm = {
    sql: castTo('binary', isUtf8(charset) ? sql : inUnicode(sql)),
    slot: castTo('binary'),
    domain,
    place: (value) => at(String(value)),
    decode: readAs('string'),
    lacks: sortable ? undefined : 'sorting',
  }
  return { sql: charset ? sql : inUnicode(sql), decode: asIs, ...both(term), text: byCodePoint(sql) }
}

export const matching = (sql: string, expression: string): string =>
  `${byCodePoint(sql)} regexp '\\\\A(${expression})\\\\z'`

/** These compare by code point, trailing blanks included. */
const exactCollations = ['utf8mb4_nopad_bin', 'utf8mb4_0900_bin']

function stringCodec({ sql, type, column }: MysqlUse): ColumnCodec {
  const { base, charset, collation = base, indexed, capacity } = column
  // In a list of tuples, MariaDB would compare a parameter's bytes without converting them.
  const slot = charset && !isUtf8(charset) ? `convert(${mark} using ${charset}) collate ${collation}` : mark
  const bare: Comparand = { sql, slot, domain: collation }
  return textCodec(
    {
      own: ownText(bare, column),
      indexed: indexed && (/char|text/.test(base) || (base === 'uuid' && type === base)) ? bare : undefined,
      length: capacity.length,
      matches: (expression) => matching(sql, expression),
      number: { sql: castTo('decimal(20, 0)', inUnicode(sql)), slot: castTo('signed') },
      lower: { sql: `convert(lower(left(${sql}, 36)) using ascii) collate ascii_bin`, slot: mark },
    },
    type,
  )
}

function ownText(bare: Comparand, column: MysqlColumn): ColumnCodec {
  const { base, charset, collation = '', sortable, indexed } = column
  const spelled = spelledLens(bare.sql, charset, sortable, bare.domain)
  if (!charset) return spelled
  if (base === 'varchar' && exactCollations.includes(collation)) {
    const term: ComparableTerm = {
      ...bare,
      place: (value) => at(String(value)),
      decode: asIs,
      lacks: spelled.equal?.lacks,
    }
    return { ...spelled, ...both(term), prefixed: indexed ? rangeOfPrefix(term) : undefined }
  }
  const lookup: IndexLookup = { ...bare, spellings: (value) => spellingsIn(charset, value) }
  const prefixed: ColumnCodec['prefixed'] = (prefix, draft) => {
    // An index is searched by weights, which only for plain characters follow the pattern's own.
    const start = /^[ -~]*/.exec(prefix)?.[0]
    if (!start) return undefined
    draft.params.push(`${start.replace(/[%_\\]/g, '\\$&')}%`)
    return `${bare.sql} like ${mark}`
  }
  // Without an index the lookup still serves a join, by the other column's.
  return { ...spelled, lookup, prefixed: indexed ? prefixed : undefined }
}

/** What each character set surely has. To compare a column with a text that it cannot spell is an error. */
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
