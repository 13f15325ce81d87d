/** What a column can hold. Engines round, truncate and pad silently, so values are checked before they are sent. */

import { EntenteError, quote } from '../../../src/runtime/index.ts'
import { isNumeric, isTemporal, scaleOf, type TypeName, type Value } from '../../../src/values/index.ts'
import { toHeld } from './codec.ts'
import { decimalOf, isWithin, type NumberRange, shortestSingle } from './numbers.ts'
import { sqlTime } from './times.ts'

export interface ColumnCapacity {
  /** The type of the values as they are stored. */
  readonly held: TypeName
  readonly range?: NumberRange | undefined
  /** Digits after the point, of a number or of the seconds. Below zero, the last whole digits are zeros. */
  readonly scale?: number | undefined
  readonly single?: boolean | undefined
  /** In characters, or for `bytes` in bytes. */
  readonly length?: number | undefined
  readonly bytesMax?: number | undefined
  /** Whether a shorter value is filled to the length, or trailing blanks are dropped. */
  readonly padding?: 'added' | 'dropped' | undefined
  readonly labels?: readonly string[] | undefined
  /** For text that the engine parses as times: the digits of a second that it keeps. */
  readonly secondDigits?: number | undefined
}

export function cannotHold(column: string, value: Value, reason: string): EntenteError {
  return new EntenteError('BAD_INPUT', `the column ${column} cannot hold ${quote(value)}: ${reason}`)
}

/** Converts the value to the column's own type, or throws `BAD_INPUT`. `column` names it in the error. */
export function fitted(
  capacity: ColumnCapacity,
  type: TypeName,
  value: NonNullable<Value>,
  column: string,
): NonNullable<Value> {
  const { held, length = Infinity } = capacity
  const shortFlag = type === 'boolean' && held === 'string' && length < 'false'.length
  const stored = shortFlag ? String(Number(value)) : toHeld(held, type, value)
  if (stored === undefined) throw cannotHold(column, value, `it is not exactly a value of the type ${held}`)
  const reason = misfit(capacity, stored)
  if (reason) throw cannotHold(column, value, reason)
  return stored
}

/** Checks that adding this amount to an exact number leaves no digits for the engine to round. */
export function fitAmount({ scale }: ColumnCapacity, amount: NonNullable<Value>, column: string): string {
  const reason = numberMisfit({ held: 'numeric', scale }, amount)
  if (reason) throw new EntenteError('BAD_INPUT', `${quote(amount)} cannot be added to the column ${column}: ${reason}`)
  return decimalOf(amount)
}

export const cannotAdd = (column: string, nativeType: string, type: TypeName): EntenteError =>
  new EntenteError(
    'BAD_INPUT',
    `the column ${column} (${nativeType}) cannot be added to exactly as ${type}: set it instead`,
  )

function misfit(capacity: ColumnCapacity, stored: NonNullable<Value>): string | undefined {
  const { held, scale, secondDigits } = capacity
  if (secondDigits !== undefined && new RegExp(`\\.\\d{${secondDigits}}0*[1-9]`).test(String(stored))) {
    return `it keeps ${secondDigits} digits of a second`
  }
  if (isNumeric(held)) return numberMisfit(capacity, stored)
  if (isTemporal(held)) {
    return scaleOf(sqlTime(stored)) > (scale ?? 6) ? `it keeps ${scale} digits of a second` : undefined
  }
  return held === 'string' || held === 'bytes' ? lengthMisfit(capacity, String(stored)) : undefined
}

function numberMisfit({ range, scale, single }: ColumnCapacity, stored: NonNullable<Value>): string | undefined {
  if (single && shortestSingle(Math.fround(Number(stored))) !== stored) return 'it has single precision'
  if (!range && scale === undefined) return undefined
  const decimal = decimalOf(stored)
  if (range && !isWithin(decimal, range)) return `its range is ${range[0]} to ${range[1]}`
  if (scale === undefined) return undefined
  if (scaleOf(decimal) > Math.max(scale, 0)) return `it keeps ${Math.max(scale, 0)} digits after the point`
  const round = scale >= 0 || decimal === '0' || decimal.endsWith('0'.repeat(-scale))
  return round ? undefined : `it keeps multiples of ${10 ** -scale}`
}

function lengthMisfit({ held, length, bytesMax, padding, labels }: ColumnCapacity, text: string): string | undefined {
  if (labels && !labels.includes(text)) return `its values are ${labels.map(quote).join(', ')}`
  if (padding === 'dropped' && text.endsWith(' ')) return 'it drops trailing blanks'
  if (bytesMax !== undefined && Buffer.byteLength(text) > bytesMax) return `it keeps ${bytesMax} bytes at most`
  if (length === undefined) return undefined
  if (held === 'string') {
    return text.length > length && Array.from(text).length > length
      ? `it keeps ${length} characters at most`
      : undefined
  }
  const size = text.length / 2 - 1
  if (padding === 'added' && size !== length) return `it keeps exactly ${length} bytes`
  return size > length ? `it keeps ${length} bytes at most` : undefined
}
