/**
 * The SQL of MySQL 8 and MariaDB. Statements must be prepared, since only then are floats sent in full. A
 * session must use utf8mb4, UTC and `mysqlSettings`, and its driver must leave long numbers, times and JSON as text.
 */

import { EntenteError } from '../../src/runtime/errors.ts'
import { toBuffer } from '../../src/values/convert.ts'
import { isNumeric, isTemporal } from '../../src/values/types.ts'
import { cannotAdd, cannotHold, fitAmount, fitted } from '../sql/codecs/capacity.ts'
import { addableSpelling } from '../sql/codecs/texts.ts'
import { sqlTime } from '../sql/codecs/times.ts'
import { unaddable } from '../sql/compiler/addition.ts'
import { builderFor, compilerOf } from '../sql/compiler/compiler.ts'
import type { SqlCompiler } from '../sql/compiler/contract.ts'
import type { ColumnUse, Dialect } from '../sql/compiler/dialect.ts'
import { likeOf } from '../sql/compiler/patterns.ts'
import { sqlTable } from '../sql/compiler/scope.ts'
import { mark } from '../sql/compiler/template.ts'
import { backquoted } from './catalog.ts'
import { codecOf, matching } from './codecs.ts'
import { describe, tables } from './describe.ts'
import { fingerprints } from './fingerprints.ts'
import { exactJson } from './json.ts'
import { among } from './lists.ts'
import { statistics } from './statistics.ts'
import type { MysqlColumn, MysqlTable } from './types.ts'

/** Strict, so that nothing is cut; yet a key of 0 and a zero or invalid date can be put back as they were. */
const sqlMode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES,NO_ENGINE_SUBSTITUTION'

/**
 * Assignments for a `set` statement. Texts of 1,024 characters sort in full. MariaDB's subquery cache would give
 * `'OAK'` the answer that it found for `'oak'`; MySQL has none, and takes that part for a comment.
 */
export const mysqlSettings = `sql_mode = '${sqlMode}', max_sort_length = 4100
  /*M! , optimizer_switch = 'subquery_cache=off' */`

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
