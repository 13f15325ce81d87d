/**
 * Places a wall-clock time in a zone. A time that the clocks showed twice is the earlier instant, and one that they
 * skipped is a bad value, so good values keep their order.
 */
import { LRUCache } from 'lru-cache'
import { EntenteError, quote } from '../../runtime/index.ts'
import { BadValue, dayMs, temporalFromMs, temporalToMs } from '../../values/index.ts'
import { atLeast, byEquality, compared, type GoodValue, type MappingStep, onValues, untranslated } from './step.ts'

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

export function inZone(zone: string): MappingStep {
  const offsetAt = offsetsIn(zone)
  const byDay = new LRUCache<number, number>({ max: 20_000, memoMethod: (day) => offsetAt(day * dayMs) })
  /** The offsets in force on the days round this one, greatest first. */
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

  return onValues({
    from: 'timestamp',
    conversion: { kind: 'format', format: undefined, zone },
    order: 'same',
    read: (wall) => instantOf(wall) ?? new BadValue(String(wall), `is a time that the clocks skipped in ${zone}`),
    write: wallOf,
    translate(condition, ref) {
      const equality = byEquality(condition, ref, wallOf)
      if (equality) return equality
      if (condition.kind !== 'compare' || condition.op === 'neq') return untranslated
      const [op, pick] = condition.op.startsWith('g') ? (['gte', Math.min] as const) : (['lte', Math.max] as const)
      return atLeast(compared(ref, op, condition.operand, (instant) => bound(instant, pick)))
    },
  })
}
