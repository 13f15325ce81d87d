/**
 * Converts a wall-clock time in a time zone to an instant. A time that occurred twice gives the earlier instant, and a
 * time that the clocks skipped is a bad value, so the conversion is strictly monotone.
 */
import { LRUCache } from 'lru-cache'
import { EntenteError, quote } from '../../runtime/index.ts'
import { BadValue, dayMs, temporalFromMs, temporalToMs } from '../../values/index.ts'
import {
  atLeast,
  byEquality,
  compared,
  defineFunction,
  type GoodValue,
  type Implementation,
  signature,
  strict,
  untranslated,
} from '../function.ts'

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
