import { parseDecimal } from './decimal.ts'

/** A JSON number with more digits than a double holds. The library hands these out, and takes them. */
export class ExactNumber {
  constructor(readonly digits: string) {}

  toString(): string {
    return this.digits
  }

  toJSON(): string {
    return this.digits
  }
}

const mayLoseDigits = /\d{8}|\d[eE]/
/** A string ends at the first quote after an even run of backslashes. A loop over its escapes would overflow the stack. */
const stringOrNumber = /".*?(?<!\\)(?:\\\\)*"|-?\d[\d.eE+-]*/gs

/** The JSON text with each of its numbers replaced. */
export const withNumbers = (text: string, replace: (number: string) => string): string =>
  text.replace(stringOrNumber, (token) => (token.startsWith('"') ? token : replace(token)))

/** `JSON.parse`, except that a number which a double would change becomes an `ExactNumber`. */
export function parseJson(text: string): unknown {
  const plain: unknown = JSON.parse(text)
  if (!mayLoseDigits.test(text)) return plain
  const tag = `${Math.random()}:`
  const tagged = withNumbers(text, (number) =>
    fitsDouble(number) ? number : `"${tag}${parseDecimal(number) ?? number}"`,
  )
  if (tagged === text) return plain
  return JSON.parse(tagged, (_, value: unknown) =>
    typeof value === 'string' && value.startsWith(tag) ? new ExactNumber(value.slice(tag.length)) : value,
  )
}

/** Whether the double nearest to these digits is written as the same number. */
export function fitsDouble(digits: string): boolean {
  const exact = parseDecimal(digits)
  return exact !== undefined && exact === parseDecimal(String(Number(digits)))
}

/** The canonical text of a JSON value. Throws a `TypeError` on what JSON cannot hold. */
export const canonicalJson = (value: unknown): string => writeJson(value, true)

/** As `canonicalJson`, but with each object's members in their own order, which counts in an `order_by`. */
export const orderedJson = (value: unknown): string => writeJson(value, false)

function writeJson(value: unknown, sorted: boolean): string {
  if (value instanceof ExactNumber || typeof value === 'bigint') {
    const digits = String(value)
    if (fitsDouble(digits)) return String(Number(digits))
    const exact = parseDecimal(digits)
    if (exact !== undefined) return exact
  }
  if (value === null || typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value)) {
    return JSON.stringify(value)
  }
  if (Array.isArray(value)) return `[${Array.from(value, (item) => writeJson(item, sorted)).join(',')}]`
  if (!isPlainObject(value)) throw new TypeError('not a JSON value')
  const keys = Object.keys(value).filter((key) => value[key] !== undefined)
  const members = (sorted ? keys.sort() : keys).map((key) => `${JSON.stringify(key)}:${writeJson(value[key], sorted)}`)
  return `{${members.join(',')}}`
}

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false
  const prototype: unknown = Object.getPrototypeOf(value)
  return prototype === null || prototype === Object.prototype
}
