/**
 * PostgreSQL's dialect and printer. Cells and parameters are in the server's text format. A session must use UTF-8,
 * UTC, ISO dates, hexadecimal bytes and floats with all their digits.
 */
import { isNumeric, isTemporal } from '../../src/values/index.ts'
import { cannotAdd, cannotHold, fitAmount, fitted } from '../sql/codecs/capacity.ts'
import type { ColumnUse } from '../sql/codecs/codec.ts'
import { decimalOf } from '../sql/codecs/numbers.ts'
import { addableSpelling } from '../sql/codecs/texts.ts'
import { sqlTime } from '../sql/codecs/times.ts'
import { compilerOf } from '../sql/compiler/compiler.ts'
import { likeOf } from '../sql/compiler/conditions.ts'
import type { SqlCompiler, SqlTable } from '../sql/compiler/contract.ts'
import type { Dialect } from '../sql/compiler/dialect.ts'
import type { InListNode, LockClause, MatchNode, SortNode, SqlNode } from '../sql/compiler/sql-node.ts'
import { fragment, parameter, parameterRows, separated, singleUseIf } from '../sql/compiler/sql-node.ts'
import { SqlPrinter } from '../sql/compiler/sql-printer.ts'
import { unaddable } from '../sql/compiler/writes.ts'
import { doubleQuoted } from '../sql/introspection/describe.ts'
import { arrayOf } from './catalog.ts'
import { castTo, codecOf, isTextColumn, matching } from './codecs.ts'
import { describe, tables } from './describe.ts'
import { fingerprints } from './fingerprints.ts'
import { statistics } from './statistics.ts'
import type { PostgresColumn } from './types.ts'

/**
 * The planner assumes that an array parameter has ten elements. For a shorter list the generic plan looks too costly,
 * and every run is planned again. So a short list gets a parameter for each value, while the statement has few.
 */
const shortListMax = 9
const roomyParametersMax = 1000
/**
 * For a long list the generic plan looks too cheap, and it searches the list linearly for each row. Only a custom plan
 * puts the list in a hash table, so such a statement is not kept prepared.
 */
const keptPlanListMax = 256

class PostgresPrinter extends SqlPrinter {
  protected readonly parametersMax = 65_535

  protected override placeholder(position: number): string {
    return `$${position}`
  }

  protected override inList({ comparands, rows }: InListNode, parameterCount: number): SqlNode {
    const [only, other] = comparands
    if (only && !other && rows.length <= shortListMax && parameterCount < roomyParametersMax) {
      const texts = rows.map(([value]) => [String(value)])
      return fragment`${only.sql} = any(array[${parameterRows([castTo(`${only.element}`)], texts, false)}])`
    }
    const sides = comparands.map(({ sql }) => sql).join(', ')
    const arrays = separated(
      comparands.map(({ element }, index) =>
        parameter(arrayOf(rows.map((row) => String(row[index]))), castTo(`${element}[]`)),
      ),
    )
    const test = other ? fragment`(${sides}) in (select * from unnest(${arrays}))` : fragment`${sides} = any(${arrays})`
    return singleUseIf(rows.length > keptPlanListMax, test)
  }

  protected match({ text, syntax, pattern }: MatchNode): SqlNode {
    const like = likeOf(pattern, syntax === 'ilike')
    const [from, to] = [[...like.folds.keys()].join(''), [...like.folds.values()].join('')]
    const folded = syntax === 'ilike' ? fragment`translate(${text}, ${parameter(from)}, ${parameter(to)})` : text
    return fragment`${folded} like ${parameter(like.pattern)}`
  }

  /** The place of nulls is given only where it differs from the default, so that an index can supply the order. */
  protected override sort(node: SortNode): SqlNode {
    const { descending, nullsFirst } = node.direction
    if (node.nullable && nullsFirst !== descending) return super.sort(node)
    return `${node.expression}${descending ? ' desc' : ''}`
  }

  /** Only the tables that this user can lock are named. */
  protected override lock(clause: LockClause): SqlNode {
    const { mode, wait, tables } = clause
    const aliases = tables.flatMap(({ table, alias }) => (table.rowLocks && alias ? [alias] : []))
    return aliases.length > 0 ? ` for ${mode} of ${aliases.join(', ')}${wait ? '' : ' nowait'}` : super.lock(clause)
  }
}

const dialect: Dialect<PostgresColumn> = {
  printer: new PostgresPrinter(),
  listLengthMax: 100_000,
  patterns: ['like', 'ilike'],

  // The planner overestimates catalog queries, and JIT would spend far longer compiling one than running it.
  beforeCatalog: { sql: "select set_config('jit', 'off', true)", params: [] },
  tables,
  describe,
  fingerprints,
  statistics: (run, table) => statistics(dialect, run, table as SqlTable),
  quote: doubleQuoted,
  count: (digits) => digits,
  codec: codecOf,
  asText: (sql) => `(${sql})::text collate "C"`,

  parentKeys: ({ element }, parameters) =>
    fragment`unnest(${parameter(arrayOf(parameters.map(String)), castTo(`${element}[]`))}) as parent(key)`,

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

  add(use, amount) {
    const { sql, column, type, label } = use
    const { held, single } = column.capacity
    const numeric = (digits: string): SqlNode => parameter(digits, castTo('numeric'))
    if (held === 'float' && type === 'float') {
      return fragment`${single ? `${sql}::text::float8` : sql} + ${parameter(String(amount), castTo('float8'))}`
    }
    if (held === 'float') {
      const sum = fragment`(${sql}::text::numeric + ${numeric(decimalOf(amount))})`
      return fragment`case when ${sum}::${column.base}::text::numeric = ${sum} then ${sum} else ${refusal(use)} end`
    }
    if (isNumeric(held)) return fragment`${sql} + ${numeric(fitAmount(column.capacity, amount, label))}`
    if (!isTextColumn(column)) throw cannotAdd(label, column.nativeType, type)
    const sum = fragment`trim_scale(${sql}::text::numeric + ${numeric(decimalOf(amount))})::text`
    return fragment`case when ${matching(sql, addableSpelling(type))} then ${sum} else ${refusal(use)} end`
  },
  refusal,
}

/** A cast that always fails. It refers to the column, so that it is not evaluated as a constant during planning. */
function refusal({ sql, column, type }: ColumnUse<PostgresColumn>): string {
  return `(left(${sql}::text, 0) || '${unaddable(type)}')::numeric${isTextColumn(column) ? '::text' : ''}`
}

export const postgresCompiler: SqlCompiler = compilerOf(dialect)
