/** Functions that read dates and times: from a custom format, from a count since 1970, and from a zone's wall clock. */
import { LRUCache } from 'lru-cache'
import { EntenteError, quote } from '../../runtime/index.ts'
import {
  addDecimals,
  and,
  BadValue,
  type Cell,
  dayMs,
  divideDecimals,
  type GoodValue,
  literal,
  multiplyDecimals,
  parseTemporal,
  scaleOf,
  subtractDecimals,
  type TemporalType,
  temporalFromMs,
  temporalToMs,
} from '../../values/index.ts'
import { defineFunction, type Implementation, signature, strict, type TrinoSyntax, type TypedSql } from '../function.ts'
import { atLeast, byEquality, compared, untranslated } from '../translation.ts'

/** The earliest time in ISO 8601. A token's `at` and `width` locate its unit in this text. */
const origin = '0001-01-01T00:00:00.000000'
const months = ['Jan', 'Feb', 'Mar', 'Apr', 'May', 'Jun', 'Jul', 'Aug', 'Sep', 'Oct', 'Nov', 'Dec']

interface Token {
  readonly at: number
  readonly width: number
  readonly pattern: string
  /** Present if a value has several spellings. */
  readonly loose?: { read(text: string): string; write(digits: string): string }
}

const digits = (at: number, width: number): Token => ({ at, width, pattern: `\\d{${width}}` })
const unpadded = (at: number): Token => ({
  ...digits(at, 2),
  pattern: '\\d\\d?',
  loose: { read: (text) => text.padStart(2, '0'), write: (text) => String(Number(text)) },
})
const monthName: Token = {
  ...digits(5, 2),
  pattern: '[A-Za-z]{3}',
  loose: {
    read: (text) => String(months.findIndex((name) => name.toLowerCase() === text.toLowerCase()) + 1).padStart(2, '0'),
    write: (text) => months[Number(text) - 1] ?? '',
  },
}

const tokens = new Map<string, Token>([
  ['YYYY', digits(0, 4)],
  ['MMM', monthName],
  ['MM', digits(5, 2)],
  ['M', unpadded(5)],
  ['DD', digits(8, 2)],
  ['D', unpadded(8)],
  ['HH', digits(11, 2)],
  ['H', unpadded(11)],
  ['mm', digits(14, 2)],
  ['ss', digits(17, 2)],
  ['SSS', digits(20, 3)],
  ['SSSSSS', digits(20, 6)],
])
const significance = [0, 5, 8, 11, 14, 17, 20]

/** Splits a format into its tokens and the literal text between them. */
function formatPieces(format: string): (Token | string)[] {
  const refuse = (problem: string): never => {
    throw new EntenteError(
      'BAD_INPUT',
      `${problem}; a format is "unix", "unix_ms", or made of ${[...tokens.keys()].join(', ')}`,
    )
  }
  const pieces = Array.from(format.matchAll(/\[([^\]]*)\]|([A-Za-z])\2*|./gs), ([text, escaped, letter]) => {
    if (!letter || text === 'T' || text === 'Z') return escaped ?? text
    return tokens.get(text) ?? refuse(`${quote(text)} has no meaning`)
  })
  const places = pieces.flatMap((piece) => (typeof piece === 'string' ? [] : [piece.at])).sort((a, b) => a - b)
  if (places.length === 0 || places.some((at, index) => at !== significance[index])) {
    refuse(`${quote(format)} must have each unit once, from the year down to its smallest`)
  }
  return pieces
}

interface TimeFormat {
  readonly format: string
  /** `bigint` for a format of digits alone in a numeric column, where leading zeros are lost. */
  readonly from: 'string' | 'bigint'
  readonly type: TemporalType
}

export const parseTime = defineFunction<TimeFormat>({
  name: 'parse_time',
  resultType: (args, { from, type }) => signature(from, type)(args),
  implement: implementParseTime,
  trino: parseTimeInTrino,
})

function implementParseTime({ format, from, type }: TimeFormat): Implementation {
  const pieces = formatPieces(format)
  const units = pieces.filter((piece) => typeof piece !== 'string')
  const patterns = pieces.map((piece) =>
    typeof piece === 'string' ? piece.replace(/[^\w\s]/g, '\\$&') : `(${piece.pattern})`,
  )
  const form = new RegExp(`^${patterns.join('')}$`)
  const hasOneSpelling = units.every(({ loose }) => !loose)
  const sorts = hasOneSpelling && units.every(({ at }, index) => at === significance[index])

  const read = (stored: GoodValue): Cell => {
    const found = form.exec(from === 'string' ? String(stored) : String(stored).padStart(format.length, '0'))
    let iso = origin
    for (const [index, { at, width, loose }] of units.entries()) {
      const text = found?.[index + 1] ?? ''
      iso = iso.slice(0, at) + (loose ? loose.read(text) : text) + iso.slice(at + width)
    }
    return (
      (found && parseTemporal(type, iso)) ?? new BadValue(String(stored), `is not a ${type} in the format ${format}`)
    )
  }
  /** Drops the units that the format lacks. */
  const spell = (value: GoodValue): string => {
    const wall = String(value).replace('+00:00', '')
    const iso = wall + origin.slice(wall.length)
    const texts = pieces.map((piece) => {
      if (typeof piece === 'string') return piece
      const text = iso.slice(piece.at, piece.at + piece.width)
      return piece.loose ? piece.loose.write(text) : text
    })
    return from === 'string' ? texts.join('') : String(BigInt(texts.join('')))
  }

  return strict({
    order: sorts ? 'same' : 'none',
    evaluate: read,
    invert: spell,
    translate(condition, ref) {
      const localOf = (value: GoodValue): string | undefined =>
        read(spell(value)) === value ? spell(value) : undefined
      const equality = hasOneSpelling ? byEquality(condition, ref, localOf) : undefined
      if (equality) return equality
      if (!sorts || condition.kind !== 'compare' || condition.op === 'neq') return untranslated
      return atLeast(compared(ref, condition.op.startsWith('g') ? 'gte' : 'lte', condition.operand, spell))
    },
  })
}

const monthNamesInTrino = `split('${months.join(' ').toLowerCase()}', ' ')`
/** For each unit of a time, from the year down: the text before it, and its value if the format lacks it. */
// biome-ignore format: a table
const isoUnits = [['', '0001'], ['-', '01'], ['-', '01'], [' ', '00'], [':', '00'], [':', '00'], ['.', '0']] as const

function parseTimeInTrino(
  { text, types, checked, cast }: TrinoSyntax,
  { format, from, type }: TimeFormat,
  stored: TypedSql,
): string {
  const pieces = formatPieces(format)
  const patterns = pieces.map((piece) =>
    typeof piece === 'string' ? piece.replace(/[!-/:-@[-^`{-~]/g, '\\$&') : `(${piece.pattern})`,
  )
  const form = text(`\\A${patterns.join('')}\\z`)
  const units = pieces.filter((piece) => typeof piece !== 'string')
  const ordered = units.toSorted((a, b) => a.at - b.at)
  const convert = (v: string): string => {
    const spelled = from === 'string' ? v : `format('%0${format.length}d', ${v})`
    const iso = isoUnits.flatMap(([before, absent], index) => {
      const unit = ordered[index]
      if (!unit) return text(before + absent)
      const found = `regexp_extract(${spelled}, ${form}, ${units.indexOf(unit) + 1})`
      return [
        text(before),
        unit === monthName ? `cast(array_position(${monthNamesInTrino}, lower(${found})) as varchar)` : found,
      ]
    })
    return `try_cast(concat(${iso.join(', ')}) as ${types.timestamp})`
  }
  return cast({ sql: checked(stored.sql, convert, `is not in the format ${format}`), type: 'timestamp' }, type)
}

export const isAllDigits = (format: string): boolean =>
  /^(?:YYYY|MM(?!M)|DD|HH|mm|ss|SSS){1,7}$/.test(format) && format.length < 19

interface EpochFormat {
  readonly format: 'unix' | 'unix_ms'
  readonly type: TemporalType
  /** The column holds no fractions, so every count within the years 1 to 9999 is a valid time. */
  readonly whole: boolean
}

export const fromEpoch = defineFunction<EpochFormat>({
  name: 'from_epoch',
  resultType: (args, { type }) => signature('numeric', type)(args),
  implement: implementFromEpoch,
  trino({ checked, cast, sinceEpoch }, { format, type }, count) {
    const sql = checked(
      count.sql,
      (v) => sinceEpoch(v, format === 'unix' ? 1e9 : 1e6),
      `is not in the format ${format}`,
    )
    return cast({ sql, type: 'timestamptz' }, type)
  },
})

function implementFromEpoch({ format, type, whole }: EpochFormat): Implementation {
  const [toMs, fromMs] = format === 'unix' ? ['1000', '0.001'] : ['1', '1']
  const countOf = (value: GoodValue): string => {
    const { ms, micros } = temporalToMs(String(value))
    return multiplyDecimals(addDecimals(String(ms), String(micros / 1000)), fromMs)
  }
  const timeOf = (count: string): string | undefined => {
    const ms = multiplyDecimals(count, toMs)
    if (scaleOf(ms) === 0) return temporalFromMs(type, Number(ms))
    const floor = divideDecimals(ms, '1', 0, 'floor')
    const [seconds, fraction = ''] = temporalFromMs('timestamp', Number(floor))?.split('.') ?? []
    return parseTemporal(type, `${seconds}.${fraction.padEnd(3, '0')}${subtractDecimals(ms, floor).slice(2)}`)
  }
  return strict({
    order: 'same',
    evaluate: (count) =>
      timeOf(String(count)) ?? new BadValue(String(count), `is not a ${type} in the format ${format}`),
    invert: countOf,
    translate(condition, ref) {
      const equality = byEquality(condition, ref, countOf)
      if (equality || condition.kind !== 'compare') return equality ?? untranslated
      const filter = and([
        compared(ref, condition.op, condition.operand, countOf),
        compared(ref, 'gte', literal('0001-01-01'), countOf),
        compared(ref, 'lte', literal('9999-12-31T23:59:59.999999'), countOf),
      ])
      return { filter, exact: whole && type !== 'date' }
    },
  })
}

function offsetsIn(zone: string): (ms: number) => number {
  let format: Intl.DateTimeFormat
  try {
    format = new Intl.DateTimeFormat('en-US', { timeZone: zone, timeZoneName: 'longOffset' })
  } catch (cause) {
    throw new EntenteError('BAD_INPUT', `${quote(zone)} is not an IANA zone, such as "Europe/Berlin"`, { cause })
  }
  return (ms) => {
    const [, sign, hours = 0, minutes = 0, seconds = 0] =
      /GMT(\D)(\d\d):(\d\d)(?::(\d\d))?/.exec(format.format(ms)) ?? []
    return (sign === '+' ? 1000 : -1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds))
  }
}

const msOf = (value: GoodValue): number => temporalToMs(String(value)).ms

/** Offsets are whole seconds, so the fraction stays. */
function shifted(value: GoodValue, byMs: number): string | undefined {
  const [seconds = '', fraction] = String(value).replace('+00:00', '').split('.')
  const moved = temporalFromMs('timestamp', msOf(seconds) + byMs)
  return moved && fraction ? `${moved}.${fraction}` : moved
}

const skippedIn = (zone: string): string => `is a time that the clocks skipped in ${zone}`

/**
 * Converts a wall-clock time in a zone to an instant. A time that occurred twice gives the earlier instant, and one
 * that the clocks skipped is a bad value, so the conversion is strictly monotone.
 */
export const inZone = defineFunction<{ readonly zone: string }>({
  name: 'in_zone',
  resultType: signature('timestamp', 'timestamptz'),
  implement: ({ zone }) => implementInZone(zone),
  trino({ text, types, checked }, { zone }, wall) {
    // For a time that occurred twice, Trino may choose either instant. The previous day's offset gives the earlier.
    const convert = (v: string): string => {
      const day = "interval '24' hour"
      const candidates = [`with_timezone(${v} - ${day}, ${text(zone)}) + ${day}`, `with_timezone(${v}, ${text(zone)})`]
      const fitting = candidates.map((instant) => `try(if(cast(${instant} as ${types.timestamp}) = ${v}, ${instant}))`)
      return `at_timezone(coalesce(${fitting.join(', ')}), 'UTC')`
    }
    return checked(wall.sql, convert, skippedIn(zone))
  },
})

function implementInZone(zone: string): Implementation {
  const offsetAt = offsetsIn(zone)
  const byDay = new LRUCache<number, number>({ max: 20_000, memoMethod: (day) => offsetAt(day * dayMs) })
  /** The offsets in force on the days before and after this one, greatest first. */
  const offsetsNear = (ms: number): number[] => {
    const day = Math.floor(ms / dayMs)
    return [...new Set([byDay.memo(day - 1), byDay.memo(day + 2)])].sort((a, b) => b - a)
  }
  const instantOf = (wall: GoodValue): string | undefined => {
    const ms = msOf(wall)
    const offsets = offsetsNear(ms)
    const offset = offsets.length === 1 ? offsets[0] : offsets.find((near) => offsetAt(ms - near) === near)
    const utc = offset === undefined ? undefined : shifted(wall, -offset)
    return utc && `${utc}+00:00`
  }
  const wallOf = (instant: GoodValue): string | undefined => {
    const wall = shifted(instant, offsetAt(msOf(instant)))
    return wall && instantOf(wall) === instant ? wall : undefined
  }
  const bound = (instant: GoodValue, pick: (...offsets: number[]) => number): string =>
    shifted(instant, pick(...offsetsNear(msOf(instant)))) ??
    (msOf(instant) < 0 ? '0001-01-01T00:00:00' : '9999-12-31T23:59:59.999999')

  return strict({
    order: 'same',
    evaluate: (wall) => instantOf(wall) ?? new BadValue(String(wall), skippedIn(zone)),
    invert: wallOf,
    translate(condition, ref) {
      const equality = byEquality(condition, ref, wallOf)
      if (equality) return equality
      if (condition.kind !== 'compare' || condition.op === 'neq') return untranslated
      const [op, pick] = condition.op.startsWith('g') ? (['gte', Math.min] as const) : (['lte', Math.max] as const)
      return atLeast(compared(ref, op, condition.operand, (instant) => bound(instant, pick)))
    },
  })
}
