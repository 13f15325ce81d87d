import Big from 'big.js'

/** Digits allowed on either side of the point, so that `1e999999999` cannot fill the memory. */
export const decimalDigitsMax = 1000

const Exact = Big()
Exact.DP = decimalDigitsMax

const canonicalForm = /^(?:0|-?[1-9]\d*|-?(?:0|[1-9]\d*)\.\d*[1-9])$/
const paddedForm = /^-?(?:0|[1-9]\d*)\.\d+$/
const anyForm = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d{1,4})?$/i

/** The canonical spelling of a decimal number, or `undefined` if the text is none. */
export function parseDecimal(text: string): string | undefined {
  if (text.length <= decimalDigitsMax) {
    if (canonicalForm.test(text)) return text
    if (paddedForm.test(text)) return withoutPadding(text)
  }
  if (text.length > 2 * decimalDigitsMax + 2 || !anyForm.test(text)) return undefined
  const number = new Exact(text.replace(/^\+/, ''))
  const fits = number.e < decimalDigitsMax && number.c.length - number.e <= decimalDigitsMax + 1
  return fits ? spell(number) : undefined
}

function withoutPadding(text: string): string {
  let end = text.length
  while (text[end - 1] === '0') end--
  const trimmed = text.slice(0, text[end - 1] === '.' ? end - 1 : end)
  return trimmed === '-0' ? '0' : trimmed
}

function spell(number: Big): string {
  return number.c[0] === 0 ? '0' : number.toFixed()
}

export const addDecimals = (a: string, b: string): string => spell(new Exact(a).plus(b))
export const subtractDecimals = (a: string, b: string): string => spell(new Exact(a).minus(b))
export const multiplyDecimals = (a: string, b: string): string => spell(new Exact(a).times(b))

/** The quotient to `scale` digits, rounded toward minus or plus infinity. */
export function divideDecimals(a: string, b: string, scale: number, rounding: 'floor' | 'ceiling'): string {
  const negative = a.startsWith('-') !== b.startsWith('-')
  const Rounded = Big()
  Rounded.DP = scale
  Rounded.RM = (rounding === 'floor') === negative ? Big.roundUp : Big.roundDown
  return spell(new Rounded(a).div(b))
}

/** The quotient, or `undefined` if it has no finite decimal form. */
export function divideExactly(a: string, b: string): string | undefined {
  // A finite quotient needs at most log2(b) digits more than the dividend has.
  const quotient = divideDecimals(a, b, scaleOf(a) + 4 * b.length, 'floor')
  return multiplyDecimals(quotient, b) === a ? quotient : undefined
}

/** The number of digits after the point. */
export function scaleOf(decimal: string): number {
  const point = decimal.indexOf('.')
  return point < 0 ? 0 : decimal.length - point - 1
}

export function padToScale(decimal: string, scale: number): string {
  const present = scaleOf(decimal)
  if (present >= scale) return decimal
  return `${decimal}${present === 0 ? '.' : ''}${'0'.repeat(scale - present)}`
}

export function compareDecimals(a: string, b: string): number {
  if (a === b) return 0
  const negative = a.startsWith('-')
  if (negative !== b.startsWith('-')) return negative ? -1 : 1
  const magnitude = wholeLength(a) - wholeLength(b) || (a < b ? -1 : 1)
  return negative ? -magnitude : magnitude
}

function wholeLength(decimal: string): number {
  const point = decimal.indexOf('.')
  return point < 0 ? decimal.length : point
}
