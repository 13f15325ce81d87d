/**
 * The SQL of MySQL 8 and MariaDB. Statements must be prepared, since only then are floats sent in full. A
 * session must use utf8mb4, UTC and `sessionSettings`, and its driver must leave long numbers, times and JSON as text.
 */
import { EntenteError, must } from '../../src/runtime/index.ts'
import { isNumeric, isTemporal, toBuffer } from '../../src/values/index.ts'
import { cannotAdd, cannotHold, fitAmount, fitted } from '../sql/codecs/capacity.ts'
import type { Comparand } from '../sql/codecs/codec.ts'
import { addableSpelling } from '../sql/codecs/texts.ts'
import { sqlTime } from '../sql/codecs/times.ts'
import { builderFor, compilerOf } from '../sql/compiler/compiler.ts'
import { likeOf } from '../sql/compiler/conditions.ts'
import type { Parameter, SqlCompiler } from '../sql/compiler/contract.ts'
import type { ColumnUse, Dialect } from '../sql/compiler/dialect.ts'
import { type CommandBuilder, mark, sqlTable } from '../sql/compiler/template.ts'
import { unaddable } from '../sql/compiler/writes.ts'
import { backquoted } from './catalog.ts'
import { codecOf, matching } from './codecs.ts'
import { describe, tables } from './describe.ts'
import { fingerprints } from './fingerprints.ts'
import { exactJson } from './json.ts'
import { statistics } from './statistics.ts'
import type { MysqlColumn, MysqlTable } from './types.ts'

/** Replacements are filled up to a few counts, as lists are. */
const foldCounts = [0, 4, 12, 32]
/** Each is a nested call, and the server's stack is small. */
const foldsMax = 128
const decimalScaleMax = 30

const dialect: Dialect<MysqlColumn, MysqlTable> = {
  knex: builderFor('mysql2'),
  placeholder: () => '?',
  parametersMax: 65_535,
  listLengthMax: 4096,
  unlimited: String(Number.MAX_SAFE_INTEGER),
  defaultRow: '() values ()',
  patterns: ['like', 'ilike'],

  tables,
  describe,
  fingerprints,
  statistics: (run, table) => statistics(dialect, run, sqlTable(table)),
  quote: backquoted,
  count: (digits) => digits,
  codec: codecOf,
  asText: (sql) => `cast(${sql} as binary)`,
  among,

  match(text, syntax, pattern, draft) {
    const like = likeOf(pattern, syntax === 'ilike')
    const folds = [...like.folds]
    if (folds.length > foldsMax) {
      throw new EntenteError(
        'LIMIT_EXCEEDED',
        `on MySQL, an _ilike pattern may have ${foldsMax} different letters at most`,
      )
    }
    const count = foldCounts.find((candidate) => candidate >= folds.length) ?? folds.length
    draft.once ||= !foldCounts.includes(count)
    for (let index = 0; index < count; index++) draft.params.push(...(folds[index] ?? ['', '']))
    draft.params.push(like.pattern)
    return `${'replace('.repeat(count)}${text}${`, ${mark}, ${mark})`.repeat(count)} like ${mark}`
  },

  order(sql, { descending, nullsFirst }, nullable) {
    const direction = descending ? ' desc' : ''
    return `${nullable && nullsFirst === descending ? `isnull(${sql})${direction}, ` : ''}${sql}${direction}`
  },

  lock({ mode, wait }, used) {
    if (used.every(([, table]) => table.rowLocks === false)) return ''
    const clause = mode === 'share' && used.some(([, table]) => table.mariadb) ? 'lock in share mode' : `for ${mode}`
    return ` ${clause}${wait ? '' : ' nowait'}`
  },

  encode({ column, type, label }, value) {
    const { held } = column.capacity
    const stored = fitted(column.capacity, type, value, label)
    if (column.base === 'bit') return Buffer.from(BigInt(stored).toString(16).padStart(16, '0'), 'hex')
    if (column.base === 'json') {
      return exactJson(String(stored), (number) => {
        throw cannotHold(label, value, `MySQL would round the number ${number}; write it as a string`)
      })
    }
    if (held === 'bytes') return toBuffer(String(stored))
    if (isTemporal(held)) return sqlTime(stored)
    // The digits that name the greatest single lie above it, and would be refused.
    if (column.capacity.single) return Math.fround(Number(stored))
    return typeof stored === 'number' ? stored : String(stored)
  },

  add(use, amount, draft) {
    const { sql, column, type, label } = use
    const { capacity, base } = column
    if (capacity.held === 'float' && type === 'float') {
      draft.params.push(Number(fitAmount(capacity, amount, label)))
      return `${sql} + ${mark}`
    }
    const text = /char|text/.test(base)
    if (!text && (!isNumeric(capacity.held) || capacity.single)) throw cannotAdd(label, column.nativeType, type)
    const scale = capacity.scale ?? decimalScaleMax
    const digits = fitAmount({ ...capacity, scale }, amount, label)
    const decimal = (operand: string): string => `cast(${operand} as decimal(65, ${scale}))`
    draft.params.push(digits)
    const sum = `${decimal(sql)} + ${decimal(mark)}`
    if (capacity.held === 'float') {
      draft.params.push(digits, digits)
      return `if(${decimal(`${sum} + 0e0`)} = ${sum}, ${sum}, ${refusal(use)})`
    }
    if (!text) return `${sql} + ${decimal(mark)}`
    const trimmed = `trim(trailing '.' from trim(trailing '0' from ${sum}))`
    return `if(${matching(sql, addableSpelling(type))}, ${trimmed}, ${refusal(use)})`
  },
  refusal,
}

/** In strict mode the cast fails, unless the column is null. */
function refusal({ sql, type }: ColumnUse): string {
  return `cast(concat(left(${sql}, 0), '${unaddable(type)}') as decimal)`
}

export const mysqlCompiler: SqlCompiler = compilerOf(dialect)

/*
 * MySQL has no arrays. A list is filled up to one of a few lengths by repeating its last row, so that few
 * statements are prepared. A longer one is written out, and its statement is not kept.
 */

const lengths = [8, 32, 128, 512]
const placeholdersMax = 16_384

const bracketed = (items: readonly string[]): string => (items.length === 1 ? must(items[0]) : `(${items.join(', ')})`)

function among(
  comparands: readonly Comparand[],
  rows: readonly (readonly Parameter[])[],
  draft: CommandBuilder,
): string {
  return `${bracketed(comparands.map(({ sql }) => sql))} in (${listOf(comparands, rows, draft)})`
}

function listOf(
  comparands: readonly Comparand[],
  rows: readonly (readonly Parameter[])[],
  draft: CommandBuilder,
): string {
  const length = lengths.find((candidate) => candidate >= rows.length)
  if (length === undefined || draft.params.length + length * comparands.length > placeholdersMax) {
    draft.once = true
    const written = (row: readonly Parameter[]): string[] =>
      comparands.map(({ slot }, index) => slot.replace(mark, () => literal(must(row[index]))))
    return rows.map((row) => bracketed(written(row))).join(', ')
  }
  for (let index = 0; index < length; index++) draft.params.push(...must(rows[Math.min(index, rows.length - 1)]))
  const row = bracketed(comparands.map(({ slot }) => slot))
  return `${row}${`, ${row}`.repeat(length - 1)}`
}

/** Any text but the plainest is written in hexadecimal, which means the same in every SQL mode. */
function literal(parameter: NonNullable<Parameter>): string {
  if (typeof parameter === 'bigint' || Number.isSafeInteger(parameter)) return String(parameter)
  if (typeof parameter === 'number') return parameter.toExponential()
  if (typeof parameter !== 'string') return `x'${parameter.toString('hex')}'`
  return /^[\w .:-]*$/.test(parameter) ? `'${parameter}'` : `_utf8mb4 x'${Buffer.from(parameter).toString('hex')}'`
}
