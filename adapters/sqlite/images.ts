/**
 * Any SQLite column may hold any type, so a cell's text shows its type: `12`, `12.0`, `'twelve'`, `x'0c'`. Text that is
 * not well-formed is kept as its bytes: `t'ff'`.
 */
import { entry } from '../../src/runtime/index.ts'
import type { ImageFormat } from '../sql/undo/stored-rows.ts'
import type { SqliteColumn } from './types.ts'

const integer = /^-?\d+$/

const decoders = new Map<string, InstanceType<typeof TextDecoder>>()

function textOf(hex: string, encoding: string): string {
  const decoder = entry(decoders, encoding, () => new TextDecoder(encoding, { fatal: true, ignoreBOM: true }))
  try {
    return `'${decoder.decode(Buffer.from(hex, 'hex'))}'`
  } catch {
    return `t'${hex.toLowerCase()}'`
  }
}

export const images: ImageFormat = {
  select(column, sql) {
    // The driver would replace the bytes that it cannot decode. And `RETURNING` may show a whole REAL as an integer.
    const whole = (column as SqliteColumn).affinity === 'real' ? ` when 'real' then ${sql} * 1.0` : ''
    return `case typeof(${sql}) when 'text' then hex(${sql})${whole} else ${sql} end`
  },

  text(column, cell) {
    if (typeof cell === 'string') return textOf(cell, (column as SqliteColumn).encoding)
    if (cell instanceof Uint8Array) return `x'${Buffer.from(cell).toString('hex')}'`
    const digits = Object.is(cell, -0) ? '-0' : String(cell)
    return typeof cell === 'number' && integer.test(digits) ? `${digits}.0` : digits
  },

  parameter(_, text) {
    if (text.startsWith("'")) return text.slice(1, -1)
    if (/^[xt]'/.test(text)) return Buffer.from(text.slice(2, -1), 'hex')
    return integer.test(text) ? BigInt(text) : Number(text)
  },

  storageCast: (text) => (text.startsWith("t'") ? { before: 'cast(', after: ' as text)' } : undefined),
}
