/** SQLite's dialect and printer. A connection needs `registerFunctions`, and must return integers as bigints. */
import { cannotHold } from '../sql/codecs/capacity.ts'
import { compilerOf } from '../sql/compiler/compiler.ts'
import type { SqlCompiler, SqlTable } from '../sql/compiler/contract.ts'
import type { Dialect } from '../sql/compiler/dialect.ts'
import { fragment, type InListNode, type MatchNode, parameter, type SqlNode } from '../sql/compiler/sql-node.ts'
import { SqlPrinter } from '../sql/compiler/sql-printer.ts'
import { doubleQuoted } from '../sql/introspection/describe.ts'
import { codecOf } from './codecs.ts'
import { describe, tables } from './describe.ts'
import { fingerprints } from './fingerprints.ts'
import { tagged } from './keys.ts'
import { statistics } from './statistics.ts'
import { cellFor, type SqliteColumn } from './types.ts'

/** It keeps the default `sort`, which always gives the place of nulls, since here even a primary key may hold them. */
class SqlitePrinter extends SqlPrinter {
  protected readonly parametersMax = 32_766
  protected override readonly unlimited = '-1'

  /** A list of any length is one JSON parameter. */
  protected override inList({ comparands, rows }: InListNode): SqlNode {
    const single = comparands.length === 1
    const json = JSON.stringify(rows.map((row) => (single ? tagged(row[0] ?? null) : row.map(tagged))))
    const sides = comparands.map(({ sql }) => sql).join(', ')
    const cells = comparands.map((_, index) => `entente_cell(${single ? 'value' : `value ->> ${index}`})`).join(', ')
    return fragment`(${sides}) in (select ${cells} from json_each(${parameter(json)}))`
  }

  protected match({ text, syntax, pattern }: MatchNode): SqlNode {
    return fragment`entente_match('${syntax}', ${parameter(pattern)}, ${text})`
  }

  /** A writing transaction locks the whole database. */
  protected override lock(): SqlNode {
    return ''
  }
}

const dialect: Dialect<SqliteColumn> = {
  printer: new SqlitePrinter(),
  listLengthMax: 100_000,
  heartbeat: 'entente_wanted()',
  patterns: ['like', 'ilike', 'regex'],

  tables,
  describe,
  fingerprints,
  statistics: (run, table) => statistics(dialect, run, table as SqlTable),
  quote: doubleQuoted,
  count: BigInt,
  codec: codecOf,
  asText: (sql) => `iif(typeof(${sql}) = 'blob', '\\x' || lower(hex(${sql})), ${sql} || '')`,

  encode({ column, type, label }, value) {
    const cell = cellFor(type, column.affinity, value)
    if (cell !== undefined) return cell
    throw cannotHold(
      label,
      value,
      `SQLite would change it in a column declared ${column.nativeType}; one declared TEXT keeps it`,
    )
  },

  add: ({ sql, column, type, label }, amount) =>
    fragment`entente_add('${type}', '${column.affinity}', ${sql}, ${parameter(String(amount))}, ${parameter(label)})`,
}

export const sqliteCompiler: SqlCompiler = compilerOf(dialect)
