import { badInput, quote } from '../runtime/index.ts'
import { compareDecimals, padToScale, parseDecimal } from './decimal.ts'
import { canonicalJson, ExactNumber, parseJson } from './json.ts'
import { parseTemporal, type TemporalType, temporalFromMs } from './time.ts'
import { BadValue, type Cell, type TypeName, type Value } from './types.ts'

/** A stored value as a driver hands it over. For the type `json`, a string is JSON text. */
export type Stored = string | number | bigint | boolean | Uint8Array | Date

/** The type that a stored value must be read as, and what a field may add to it. */
export interface Domain {
  readonly type: TypeName
  readonly scale?: number | undefined
}

type Reader = (stored: Stored) => Value | undefined

const uuidForm = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i
const hexForm = /^\\x[0-9a-f]*$/i
const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })

const readers: Record<TypeName, Reader> = {
  int(stored) {
    const digits = typeof stored === 'number' ? stored : readWhole(stored)
    const number = Number(digits)
    return (number | 0) === number ? number | 0 : undefined
  },
  bigint(stored) {
    const digits = readWhole(stored)
    if (digits === undefined || digits.length < 19) return digits
    const fits =
      compareDecimals(digits, '9223372036854775807') <= 0 && compareDecimals(digits, '-9223372036854775808') >= 0
    return fits ? digits : undefined
  },
  numeric: readDecimal,
  float(stored) {
    const number = typeof stored === 'number' ? stored : Number(readDecimal(stored))
    return Number.isFinite(number) ? number + 0 : undefined
  },
  boolean(stored) {
    if (typeof stored === 'boolean') return stored
    if (stored === 'true' || stored === 'false') return stored === 'true'
    const digits = readWhole(stored)
    return digits === undefined ? undefined : digits !== '0'
  },
  string(stored) {
    if (stored instanceof Uint8Array) return attempt(() => utf8.decode(stored))
    if (stored instanceof Date) return temporalFromMs('timestamptz', stored.getTime())
    return String(stored)
  },
  date: temporalReader('date'),
  timestamp: temporalReader('timestamp'),
  timestamptz: temporalReader('timestamptz'),
  uuid(stored) {
    if (stored instanceof Uint8Array && stored.length === 16) {
      return hex(stored).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
    }
    return typeof stored === 'string' && uuidForm.test(stored) ? stored.toLowerCase() : undefined
  },
  json: (stored) => attempt(() => canonicalJson(typeof stored === 'string' ? parseJson(stored) : stored)),
  bytes(stored) {
    if (typeof stored === 'string') return `\\x${Buffer.from(stored).toString('hex')}`
    return stored instanceof Uint8Array ? `\\x${hex(stored)}` : undefined
  },
}

function readDecimal(stored: Stored): string | undefined {
  if (typeof stored === 'boolean') return stored ? '1' : '0'
  return typeof stored === 'object' ? undefined : parseDecimal(String(stored))
}

function readWhole(stored: Stored): string | undefined {
  const digits = readDecimal(stored)
  return digits?.includes('.') ? undefined : digits
}

function temporalReader(type: TemporalType): Reader {
  return (stored) => {
    if (typeof stored === 'string') return parseTemporal(type, stored)
    if (stored instanceof Date) return temporalFromMs(type, stored.getTime())
    return typeof stored === 'number' || typeof stored === 'bigint'
      ? temporalFromMs(type, Number(stored) * 1000)
      : undefined
  }
}

function hex(bytes: Uint8Array): string {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('hex')
}

function attempt<T>(read: () => T): T | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

const withArticle = (type: TypeName): string => (type === 'int' ? 'an int' : `a ${type} value`)

/**
 * Reads a stored value as a type, where nothing is lost: `'42'` as `int`, any whole number as `boolean`,
 * a number as a time in seconds since 1970. Every adapter decodes through here, so all engines agree.
 */
export function readStored(type: TypeName, stored: Stored | null | undefined): Cell {
  if (stored === null || stored === undefined) return null
  const value = readers[type](stored)
  if (value !== undefined) return value
  return new BadValue(String(readers.string(stored) ?? readers.bytes(stored) ?? stored), `is not ${withArticle(type)}`)
}

/** A value of one type as a value of another, by the rules of `readStored`. */
export function cast(from: TypeName, to: TypeName, cell: Cell): Cell {
  if (from === to || cell === null || cell instanceof BadValue) return cell
  return readStored(to, from === 'bytes' ? toBuffer(String(cell)) : cell)
}

/** The bytes of a canonical `bytes` value. */
export function toBuffer(value: string): Buffer {
  return Buffer.from(value.slice(2), 'hex')
}

/** What a caller sent, in canonical form. `what` names it in the error, as in `customer.balance`. */
export function readInput(type: TypeName, input: unknown, what: string): Value {
  if (input === null) return null
  const value = inputValue(type, input)
  if (value === undefined) throw badInput(what, `${quote(input)} is not ${inputHint(type)}`)
  return value
}

const unpairedSurrogateOrNul = /[\p{Surrogate}\0]/u

function inputValue(type: TypeName, input: unknown): Value | undefined {
  switch (type) {
    case 'int':
      return typeof input === 'number' ? readers.int(input) : undefined
    case 'float':
      return typeof input === 'number' || input instanceof ExactNumber ? readers.float(Number(input)) : undefined
    case 'boolean':
      return typeof input === 'boolean' ? input : undefined
    case 'string':
      return typeof input === 'string' && !unpairedSurrogateOrNul.test(input) ? input : undefined
    case 'bigint':
    case 'numeric': {
      const exact = typeof input === 'number' ? isExact(input) : typeof input === 'string' || typeof input === 'bigint'
      return exact || input instanceof ExactNumber ? readers[type](String(input)) : undefined
    }
    case 'json':
      return attempt(() => canonicalJson(input))
    case 'bytes':
      if (input instanceof Uint8Array) return readers.bytes(input)
      return typeof input === 'string' && input.length % 2 === 0 && hexForm.test(input)
        ? input.toLowerCase()
        : undefined
    default:
      return typeof input === 'string' || (input instanceof Date && type !== 'uuid') ? readers[type](input) : undefined
  }
}

/** Past 15 digits, a double may no longer be the number that its author wrote. */
function isExact(number: number): boolean {
  return Number.isInteger(number) ? Number.isSafeInteger(number) : Number(number.toPrecision(15)) === number
}

function inputHint(type: TypeName): string {
  if (type === 'bigint' || type === 'numeric') return `an exact ${type} value (send long numbers as strings)`
  if (type === 'string') return 'a string of well-formed text without NUL'
  return withArticle(type)
}

/** A canonical value as callers see it. */
export function present(domain: Domain, value: Value): unknown {
  if (typeof value !== 'string') return value
  if (domain.type === 'json') return parseJson(value)
  return domain.type === 'numeric' && domain.scale ? padToScale(value, domain.scale) : value
}
