/** Sort keys that SQLite compares as Entente compares the values, and tagged parameters that JSON can carry. */
import type { Cell, TypeName, Value } from '../../src/values/index.ts'
import type { Parameter } from '../sql/compiler/contract.ts'

const isDecimal = (type: TypeName): boolean => type === 'bigint' || type === 'numeric'

export function keyFor(type: TypeName, value: NonNullable<Value>): string | number {
  if (typeof value !== 'string') return Number(value)
  return isDecimal(type) ? decimalKey(value) : value
}

export function fromKey(type: TypeName, key: unknown): Cell {
  if (type === 'boolean') return Number(key) === 1
  if (typeof key !== 'string') return Number(key)
  if (!isDecimal(type)) return key
  return key.startsWith('+', 1) ? key.slice(6) : `-${complement(key.slice(6, -1))}`
}

const complement = (digits: string): string => digits.replace(/\d/g, (digit) => String(9 - Number(digit)))

/**
 * The sign, the number of whole digits, then the digits. For a negative number they are complemented, and end in `~`.
 */
function decimalKey(decimal: string): string {
  const digits = decimal.replace('-', '')
  const point = digits.indexOf('.')
  const sized = String(point < 0 ? digits.length : point).padStart(4, '0') + digits
  return digits === decimal ? `1+${sized}` : `0-${complement(sized)}~`
}

export function tagged(parameter: Parameter): string {
  if (parameter instanceof Buffer) return `b${parameter.toString('hex')}`
  if (typeof parameter === 'bigint') return `i${parameter}`
  return typeof parameter === 'number' ? `r${parameter}` : `t${parameter}`
}

export function untagged(text: string): Parameter {
  const rest = text.slice(1)
  if (text[0] === 'b') return Buffer.from(rest, 'hex')
  if (text[0] === 'i') return BigInt(rest)
  return text[0] === 'r' ? Number(rest) : rest
}
