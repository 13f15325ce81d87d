/**
 * PostgreSQL's SQL. Cells and parameters are the server's text. A session must use UTF-8, UTC, ISO dates,
 * hexadecimal bytes and floats in full.
 */
import { isNumeric, isTemporal } from '../../src/values/index.ts'
import { cannotAdd, cannotHold, fitAmount, fitted } from '../sql/codecs/capacity.ts'
import { decimalOf } from '../sql/codecs/numbers.ts'
import { addableSpelling } from '../sql/codecs/texts.ts'
import { sqlTime } from '../sql/codecs/times.ts'
import { builderFor, compilerOf } from '../sql/compiler/compiler.ts'
import { likeOf } from '../sql/compiler/conditions.ts'
import type { SqlCompiler } from '../sql/compiler/contract.ts'
import type { ColumnUse, Dialect } from '../sql/compiler/dialect.ts'
import { mark, sqlTable } from '../sql/compiler/template.ts'
import { unaddable } from '../sql/compiler/writes.ts'
import { doubleQuoted } from '../sql/introspection/describe.ts'
import { arrayOf } from './catalog.ts'
import { codecOf, isTextColumn, matching } from './codecs.ts'
import { describe, tables } from './describe.ts'
import { fingerprints } from './fingerprints.ts'
import { statistics } from './statistics.ts'
import type { PostgresColumn } from './types.ts'

/**
 * The server takes an array parameter to have ten elements. For fewer, a kept plan looks too costly to it, and it
 * plans the statement anew for every run. So a short list is written out, while the statement has room.
 */
const shortListMax = 9
const roomyParametersMax = 1000
/**
 * For more, a kept plan looks too cheap to it. And only a plan that is made for the very list puts it in a hash
 * table: a kept one walks the list for each row that it tests.
 */
const keptPlanListMax = 256

const dialect: Dialect<PostgresColumn> = {
  knex: builderFor('pg'),
  placeholder: (position) => `$${position}`,
  parametersMax: 65_535,
  listLengthMax: 100_000,
  unlimited: 'all',
  defaultRow: 'default values',
  patterns: ['like', 'ilike'],

  // The server overrates these queries, and would spend far longer compiling one than running it.
  beforeCatalog: { sql: "select set_config('jit', 'off', true)", params: [] },
  tables,
  describe,
  fingerprints,
  statistics: (run, table) => statistics(dialect, run, sqlTable(table)),
  quote: doubleQuoted,
  count: (digits) => digits,
  codec: codecOf,
  asText: (sql) => `(${sql})::text collate "C"`,

  among(comparands, rows, draft) {
    const [only, other] = comparands
    if (only && !other && rows.length <= shortListMax && draft.params.length < roomyParametersMax) {
      draft.params.push(...rows.map(([value]) => String(value)))
      return `${only.sql} = any(array[${rows.map(() => `${mark}::${only.element}`).join(', ')}])`
    }
    draft.once ||= rows.length > keptPlanListMax
    draft.params.push(...comparands.map((_, index) => arrayOf(rows.map((row) => String(row[index])))))
    const sides = comparands.map(({ sql }) => sql).join(', ')
    const arrays = comparands.map(({ element }) => `${mark}::${element}[]`).join(', ')
    return comparands.length === 1 ? `${sides} = any(${arrays})` : `(${sides}) in (select * from unnest(${arrays}))`
  },

  parents({ element }, parameters, draft) {
    draft.params.push(arrayOf(parameters.map(String)))
    return `unnest(${mark}::${element}[]) as parent(key)`
  },

  match(text, syntax, pattern, draft) {
    const like = likeOf(pattern, syntax === 'ilike')
    if (syntax === 'ilike') draft.params.push([...like.folds.keys()].join(''), [...like.folds.values()].join(''))
    draft.params.push(like.pattern)
    return `${syntax === 'ilike' ? `translate(${text}, ${mark}, ${mark})` : text} like ${mark}`
  },

  order(sql, { descending, nullsFirst }, nullable) {
    const nulls = nullable && nullsFirst !== descending ? ` nulls ${nullsFirst ? 'first' : 'last'}` : ''
    return `${sql}${descending ? ' desc' : ''}${nulls}`
  },

  lock({ mode, wait }, used) {
    const aliases = used.filter(([, table]) => table.rowLocks).map(([alias]) => alias)
    return aliases.length > 0 ? ` for ${mode} of ${aliases.join(', ')}${wait ? '' : ' nowait'}` : ''
  },

  encode({ column, type, label }, value) {
    // The server knows an enum's present labels, and refuses others.
    const { capacity } = column
    const stored = fitted(capacity.labels ? { held: 'string' } : capacity, type, value, label)
    const text = isTemporal(capacity.held) ? sqlTime(stored) : String(stored)
    if (text.includes('\0')) throw cannotHold(label, value, 'PostgreSQL keeps no NUL in text')
    return text
  },

  rounded({ table, name }, texts) {
    const { rounding } = table.info.columns.find((column) => column.name === name) as PostgresColumn
    const sql = `select given from unnest($1::text[]) as given where ${rounding} limit 1`
    return rounding === undefined ? undefined : { sql, params: [arrayOf(texts)] }
  },

  add(use, amount, draft) {
    const { sql, column, type, label } = use
    const { held, single } = column.capacity
    if (held === 'float' && type === 'float') {
      draft.params.push(String(amount))
      return `${single ? `${sql}::text::float8` : sql} + ${mark}::float8`
    }
    if (held === 'float') {
      const sum = `(${sql}::text::numeric + ${mark}::numeric)`
      draft.params.push(...Array<string>(3).fill(decimalOf(amount)))
      return `case when ${sum}::${column.base}::text::numeric = ${sum} then ${sum} else ${refusal(use)} end`
    }
    if (isNumeric(held)) {
      draft.params.push(fitAmount(column.capacity, amount, label))
      return `${sql} + ${mark}::numeric`
    }
    if (!isTextColumn(column)) throw cannotAdd(label, column.nativeType, type)
    draft.params.push(decimalOf(amount))
    const sum = `trim_scale(${sql}::text::numeric + ${mark}::numeric)::text`
    return `case when ${matching(sql, addableSpelling(type))} then ${sum} else ${refusal(use)} end`
  },
  refusal,
}

/** The cast fails. It names the column so that it is not tried before there is a row. */
function refusal({ sql, column, type }: ColumnUse<PostgresColumn>): string {
  return `(left(${sql}::text, 0) || '${unaddable(type)}')::numeric${isTextColumn(column) ? '::text' : ''}`
}

export const postgresCompiler: SqlCompiler = compilerOf(dialect)
