/**
 * Images of MySQL rows: bytes as `0x01ff`, numbers and times without needless zeros, all else as the server's text.
 * Text that Unicode cannot represent exactly is kept as its bytes in hex, after a lone surrogate, which no valid text
 * has. A JSON document that its own text would not reproduce, such as one with a date in it, has a `!` in front.
 */

import { parseDecimal } from '../../src/values/index.ts'
import type { SqlColumn } from '../sql/compiler/contract.ts'
import { fragment, noCast, type ParameterCast, parameter } from '../sql/compiler/sql-node.ts'
import { runner } from '../sql/driver/connection.ts'
import type { ImageFormat, WritePredictor } from '../sql/undo/stored-rows.ts'
import { backquoted } from './catalog.ts'
import { castTo } from './codecs.ts'
import { exactJson } from './json.ts'
import { isUtf8, type MysqlColumn } from './types.ts'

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

const rawText = '\udc00'
const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true })

export const inexactJson = (sql: string): string => `${sql} <> cast(cast(${sql} as char) as json)`

/** The text in UTF-8. If that would lose something, its own bytes after one that UTF-8 never has. */
function textBytes({ charset }: MysqlColumn, sql: string): string {
  const bytes = `cast(${sql} as binary)`
  if (isUtf8(charset)) return bytes
  const unicode = `convert(${sql} using utf8mb4)`
  return `if(cast(convert(${unicode} using ${charset}) as binary) = ${bytes}, cast(${unicode} as binary), concat(x'ff', ${bytes}))`
}

function textOf({ charset }: MysqlColumn, bytes: Buffer): string {
  try {
    return utf8.decode(bytes)
  } catch {
    return rawText + bytes.subarray(isUtf8(charset) ? 0 : 1).toString('hex')
  }
}

function select(column: SqlColumn, sql: string): string {
  const kind = kindOf(column)
  if (kind === 'bytes') return `cast(${sql} as binary)`
  if (kind === 'float') return `${sql} * 1e0`
  if (kind === 'text') return textBytes(column as MysqlColumn, sql)
  if (kind === 'json') return `concat(if(${inexactJson(sql)}, '!', ''), cast(${sql} as char))`
  return `cast(${kind === 'bit' ? `${sql} + 0` : sql} as char)`
}

function text(column: SqlColumn, cell: unknown): string {
  const kind = kindOf(column)
  if (kind === 'text' && Buffer.isBuffer(cell)) return textOf(column as MysqlColumn, cell)
  if (Object.is(cell, -0)) return '-0'
  if (Buffer.isBuffer(cell))
    return kind === 'bit' ? String(BigInt(`0x${cell.toString('hex')}`)) : `0x${cell.toString('hex')}`
  if (kind === 'exact') return parseDecimal(String(cell)) ?? String(cell)
  return kind === 'time' ? String(cell).replace(/(?:\.0*|(\.\d*[1-9])0*)$/, '$1') : String(cell)
}

function parameterOf(column: SqlColumn, text: string): string | number | Buffer {
  const kind = kindOf(column)
  if (kind === 'bytes') return Buffer.from(text.slice(2), 'hex')
  if (kind === 'bit') return Buffer.from(BigInt(text).toString(16).padStart(16, '0'), 'hex')
  if (kind === 'text' && text.startsWith(rawText)) return Buffer.from(text.slice(1), 'hex')
  if (kind === 'json') return exactJson(text.replace(/^!/, ''), (number) => number)
  return kind === 'float' ? Number(text) : text
}

/** Compared with text, a number would be rounded to a double. */
function comparisonCast(column: SqlColumn): ParameterCast {
  const kind = kindOf(column)
  if (kind === 'bit') return { before: 'cast(conv(hex(', after: '), 16, 10) as unsigned)' }
  return kind === 'exact' ? castTo(`decimal(65, ${column.scale ?? 0})`) : noCast
}

const timeIn = (nativeType: string): RegExp =>
  new RegExp(`^-?\\d{2,3}:\\d\\d:\\d\\d(?:\\.\\d{0,${Number(nativeType.replace(/\D/g, ''))}})?$`)

const predictor: WritePredictor = {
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
    if (wanted === null) return `${sql} is null`
    const kind = kindOf(column)
    if (wanted.startsWith(rawText)) return fragment`cast(${sql} as binary) = ${parameter(parameterOf(column, wanted))}`
    // A document is compared as the server prints it, not as it would have to be sent.
    const value = kind === 'json' ? wanted : parameterOf(column, wanted)
    const textual = kind === 'text' || kind === 'json' || kind === 'other' || kind === 'bytes'
    return textual
      ? fragment`cast(${select(column, sql)} as binary) = ${parameter(value, castTo('binary'))}`
      : fragment`${sql} = ${parameter(value, comparisonCast(column))}`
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
    return Array.from({ length: count }, (_, index) => String(first + BigInt(index) * step))
  },
}

export const images: ImageFormat = { select, text, parameter: parameterOf, comparisonCast, predictor }
