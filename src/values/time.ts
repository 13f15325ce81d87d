export type TemporalType = 'date' | 'timestamp' | 'timestamptz'

export const dayMs = 24 * 60 * 60 * 1000

const isoForm =
  /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d{1,9}))?)?)? ?(Z|[+-]\d\d(?::?\d\d(?::\d\d)?)?)?$/i

/**
 * The canonical form of an ISO 8601 date or time, or `undefined` if it is none or would lose digits.
 * A time with an offset is moved to UTC, and one without is taken as UTC. The process's zone plays no part.
 */
export function parseTemporal(type: TemporalType, text: string): string | undefined {
  const parts = isoForm.exec(text)
  if (!parts) return undefined
  const [, year, month, day, hour = '00', minute = '00', second = '00', digits = '', offset] = parts
  if (!isDate(Number(year), Number(month), Number(day)) || hour > '23' || minute > '59' || second > '59')
    return undefined
  const wall = `${year}-${month}-${day}T${hour}:${minute}:${second}`
  const shiftMs = offset ? offsetMs(offset) : 0
  return assemble(type, shiftMs === 0 ? wall : secondsText(Date.parse(`${wall}Z`) - shiftMs), digits)
}

/** The canonical form of an instant given in milliseconds since 1970. */
export function temporalFromMs(type: TemporalType, ms: number): string | undefined {
  if (!Number.isInteger(ms)) return undefined
  return assemble(type, secondsText(ms), String(((ms % 1000) + 1000) % 1000).padStart(3, '0'))
}

/** The whole milliseconds since 1970 of a canonical value, and the microseconds that remain. */
export function temporalToMs(value: string): { readonly ms: number; readonly micros: number } {
  const [wall = '', digits = ''] = value.replace('+00:00', '').split('.')
  const micros = Number(digits.padEnd(6, '0'))
  const ms = Date.parse(wall.length === 10 ? `${wall}T00:00:00Z` : `${wall}Z`)
  return { ms: ms + Math.floor(micros / 1000), micros: micros % 1000 }
}

function assemble(type: TemporalType, seconds: string | undefined, digits: string): string | undefined {
  const fraction = digits.replace(/0+$/, '')
  if (seconds === undefined || fraction.length > 6) return undefined
  if (type === 'date') return fraction === '' && seconds.endsWith('T00:00:00') ? seconds.slice(0, 10) : undefined
  const timestamp = fraction ? `${seconds}.${fraction}` : seconds
  return type === 'timestamp' ? timestamp : `${timestamp}+00:00`
}

function secondsText(ms: number): string | undefined {
  const date = new Date(ms)
  const year = date.getUTCFullYear()
  return year >= 1 && year <= 9999 ? date.toISOString().slice(0, 19) : undefined
}

function offsetMs(offset: string): number {
  const [hours = 0, minutes = 0, seconds = 0] = offset.match(/\d\d/g)?.map(Number) ?? []
  if (hours > 23 || minutes > 59 || seconds > 59) return Number.NaN
  return (offset.startsWith('-') ? -1000 : 1000) * (hours * 3600 + minutes * 60 + seconds)
}

const monthLengths = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]

function isDate(year: number, month: number, day: number): boolean {
  const leap = year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0)
  const length = month === 2 && leap ? 29 : (monthLengths[month - 1] ?? 0)
  return year >= 1 && day >= 1 && day <= length
}
