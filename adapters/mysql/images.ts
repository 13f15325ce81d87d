/** Images of MySQL rows: bytes as `0x01ff`, numbers and times without needless zeros, all else as the server's text. */
import { parseDecimal } from '../../src/values/decimal.ts'
import { runner } from '../sql/connection.ts'
import type { Foresight, ImageFormat } from '../sql/images.ts'
import type { SqlColumn } from '../sql/language.ts'
import { backquoted } from './describe.ts'
import { exactJson } from './json.ts'
import type { MysqlColumn } from './types.ts'

type Kind = 'bytes' | 'bit' | 'exact' | 'float' | 'time' | 'text' | 'json' | 'other'

const kinds: readonly (readonly [Kind, RegExp])[] = [
  ['bytes', /binary|blob|geom|^(?:multi)?(?:point|linestring|polygon)$|vector/],
  ['bit', /^bit$/],
  ['exact', /^(?:tiny|small|medium|big)?int$|^decimal$/],
  ['float', /^(?:float|double)$/],
  ['time', /^(?:date|datetime|timestamp|time)$/],
  ['text', /char$|text$/],
  ['json', /^json$/],
]

const kindsByBase = new Map<string, Kind>()

function kindOf(column: SqlColumn): Kind {
  const { base } = column as MysqlColumn
  const kind = kindsByBase.get(base) ?? kinds.find(([, pattern]) => pattern.test(base))?.[0] ?? 'other'
  kindsByBase.set(base, kind)
  return kind
}

function select(column: SqlColumn, sql: string): string {
  const kind = kindOf(column)
  if (kind === 'bytes') return `cast(${sql} as binary)`
  if (kind === 'float') return `${sql} + 0e0`
  return `cast(${kind === 'bit' ? `${sql} + 0` : sql} as char)`
}

function text(column: SqlColumn, cell: unknown): string {
  const kind = kindOf(column)
  if (Buffer.isBuffer(cell))
    return kind === 'bit' ? String(BigInt(`0x${cell.toString('hex')}`)) : `0x${cell.toString('hex')}`
  if (kind === 'exact') return parseDecimal(String(cell)) ?? String(cell)
  return kind === 'time' ? String(cell).replace(/(?:\.0*|(\.\d*[1-9])0*)$/, '$1') : String(cell)
}

function parameter(column: SqlColumn, text: string): string | number | Buffer {
  const kind = kindOf(column)
  if (kind === 'bytes') return Buffer.from(text.slice(2), 'hex')
  if (kind === 'bit') return Buffer.from(BigInt(text).toString(16).padStart(16, '0'), 'hex')
  if (kind === 'json') return exactJson(text, (number) => number)
  return kind === 'float' ? Number(text) : text
}

/** Compared with text, a number would be rounded to a double. */
function slot(column: SqlColumn): string {
  const kind = kindOf(column)
  if (kind === 'bit') return 'cast(conv(hex(?), 16, 10) as unsigned)'
  return kind === 'exact' ? `cast(? as decimal(65, ${column.scale ?? 0}))` : '?'
}

const timeIn = (nativeType: string): RegExp =>
  new RegExp(`^-?\\d{2,3}:\\d\\d:\\d\\d(?:\\.\\d{0,${Number(nativeType.replace(/\D/g, ''))}})?$`)

const foresight: Foresight = {
  stored(column, given) {
    const kind = kindOf(column)
    const { base, nativeType } = column as MysqlColumn
    const spelling = String(given)
    if (base === 'float') return String(Math.fround(Number(given)))
    if (kind === 'text') return base === 'char' ? spelling.replace(/ +$/, '') : spelling
    if (kind === 'time' && base !== 'time') return text(column, given).replace('T', ' ')
    // The server takes many spellings for these. Only its own comes back as it is.
    if (base === 'time') return timeIn(nativeType).test(text(column, given)) ? text(column, given) : undefined
    if (base === 'year') return /^\d{4}$/.test(spelling) ? spelling : undefined
    if (kind === 'json') return undefined
    if (kind === 'other') return column.type === 'uuid' || nativeType.includes(`'${spelling}'`) ? spelling : undefined
    return text(column, given)
  },

  holds(column, sql, wanted) {
    if (wanted === null) return { sql: `${sql} is null`, params: [] }
    const kind = kindOf(column)
    const textual = kind === 'text' || kind === 'json' || kind === 'other' || kind === 'bytes'
    const condition = textual
      ? `cast(${select(column, sql)} as binary) = cast(? as binary)`
      : `${sql} = ${slot(column)}`
    // A document is compared as the server prints it, not as it would have to be sent.
    return { sql: condition, params: [kind === 'json' ? wanted : parameter(column, wanted)] }
  },

  async nextKeys(send, { name, sql }, counter, count) {
    // MySQL 8 answers from statistics that may be a day old, so the table's own greatest key counts too.
    const [row = []] = await runner(send)(
      `select @@auto_increment_increment, @@auto_increment_offset, greatest(
         (select coalesce(max(${backquoted(counter)}), 0) + 1 from ${sql}),
         coalesce((select auto_increment from information_schema.tables
                   where table_schema = coalesce(?, database()) and table_name = ?), 1))`,
      [name.schema ?? null, name.table],
    )
    const [step = 1n, offset = 1n, least = 1n] = row.map((cell) => BigInt(String(cell)))
    const first = least + ((((offset - least) % step) + step) % step)
    return Array.from({ length: count }, (_, at) => String(first + BigInt(at) * step))
  },
}

export const images: ImageFormat = { select, text, parameter, slot, foresight }
