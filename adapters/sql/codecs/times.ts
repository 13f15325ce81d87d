/** Codecs for date and time columns. Every session is in UTC, so a time zone affects only how a value is written. */
import {
  dayMs,
  isTemporal,
  readStored,
  type TemporalType,
  type TypeName,
  temporalFromMs,
  temporalToMs,
  type Value,
} from '../../../src/values/index.ts'
import type { ColumnCodec, Comparand, Decode, StoredPosition } from './codec.ts'
import { allOf, converted, equalAndOrdered } from './codec.ts'

// A fast path for common cells: days up to the 28th are valid in every month and year.
const plainDay = String.raw`(?!0000)\d{4}-(?:0[1-9]|1[0-2])-(?:0[1-9]|1\d|2[0-8])`
const plainDate = new RegExp(`^${plainDay}$`)
const plainTime = new RegExp(String.raw`^${plainDay}[ T](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\+00)?$`)

export function timeReader(type: TemporalType): (text: string) => ReturnType<Decode> {
  if (type === 'date') return (text) => (plainDate.test(text) ? text : readStored(type, text))
  const zone = type === 'timestamptz' ? '+00:00' : ''
  return (text) => (plainTime.test(text) ? `${text.slice(0, 10)}T${text.slice(11, 19)}${zone}` : readStored(type, text))
}

/** A canonical date or time as SQL writes it. */
export const sqlTime = (value: Value): string => String(value).replace('T', ' ').replace('+00:00', '')

export interface TimeColumn extends Comparand {
  readonly held: TemporalType
  readonly valid: string
  /** Digits of a second. */
  readonly scale?: number | undefined
  /** The first and last time that can be stored, as SQL writes them. */
  readonly limits?: readonly [string, string] | undefined
  readonly blank?: string | undefined
  /** Holds where the time of day is midnight. */
  readonly midnight: string
  reader(type: TemporalType): Decode
}

export function timeCodec(times: TimeColumn, type: TypeName): ColumnCodec {
  const { sql, held, parameterCast, element, domain, blank } = times
  if (!isTemporal(type)) return converted(timeCodec(times, held), held, type)
  const decode = times.reader(type as TemporalType)
  const place = (value: Value): StoredPosition => placeAmong(times, sqlTime(value))
  const good = allOf(times.valid, type === 'date' && held !== 'date' && times.midnight)
  return { sql, decode, blank, good, ...equalAndOrdered({ sql, parameterCast, element, domain, place, decode }) }
}

function placeAmong({ held, scale = 6, limits }: TimeColumn, text: string): StoredPosition {
  if (held === 'date')
    return { parameter: text.slice(0, 10), side: text.length === 10 || text.endsWith(' 00:00:00') ? 0 : 1 }
  const time = text.length === 10 ? `${text} 00:00:00` : text
  if (limits && time < limits[0]) return { parameter: limits[0], side: -1 }
  const kept = time.slice(0, scale > 0 ? 20 + scale : 19)
  if (limits && kept > limits[1]) return { parameter: limits[1], side: 1 }
  return { parameter: kept, side: kept === time ? 0 : 1 }
}

/** The date some days from a time; `undefined` for no time, and past the years 1 to 9999. */
export function dayNear(value: Value, days: number): string | undefined {
  if (value === null) return undefined
  return temporalFromMs('timestamp', temporalToMs(String(value)).ms + days * dayMs)?.slice(0, 10)
}
