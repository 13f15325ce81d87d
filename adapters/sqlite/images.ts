/** Any SQLite column may hold any type, so a cell's text shows its type: `12`, `12.0`, `'twelve'`, `x'0c'`. */
import type { ImageFormat } from '../sql/images.ts'

const integer = /^-?\d+$/

export const images: ImageFormat = {
  select: (_, sql) => sql,

  text(_, cell) {
    if (typeof cell === 'string') return `'${cell}'`
    if (cell instanceof Uint8Array) return `x'${Buffer.from(cell).toString('hex')}'`
    const digits = String(cell)
    return typeof cell === 'number' && integer.test(digits) ? `${digits}.0` : digits
  },

  parameter(_, text) {
    if (text.startsWith("'")) return text.slice(1, -1)
    if (text.startsWith('x')) return Buffer.from(text.slice(2, -1), 'hex')
    return integer.test(text) ? BigInt(text) : Number(text)
  },
}
