/** SQLite's SQL. A connection must have `registerFunctions` called on it, and hand over integers as bigints. */
import { cannotHold } from '../sql/codecs/capacity.ts'
import { builderFor, compilerOf } from '../sql/compiler/compiler.ts'
import type { SqlCompiler } from '../sql/compiler/contract.ts'
import type { Dialect } from '../sql/compiler/dialect.ts'
import { mark, sqlTable } from '../sql/compiler/template.ts'
import { doubleQuoted } from '../sql/introspection/describe.ts'
import { codecOf } from './codecs.ts'
import { describe, tables } from './describe.ts'
import { fingerprints } from './fingerprints.ts'
import { tagged } from './keys.ts'
import { statistics } from './statistics.ts'
import { cellFor, type SqliteColumn } from './types.ts'

const dialect: Dialect<SqliteColumn> = {
  knex: builderFor('better-sqlite3'),
  placeholder: () => '?',
  parametersMax: 32_766,
  listLengthMax: 100_000,
  unlimited: '-1',
  defaultRow: 'default values',
  heartbeat: 'entente_wanted()',
  patterns: ['like', 'ilike', 'regex'],

  tables,
  describe,
  fingerprints,
  statistics: (run, table) => statistics(dialect, run, sqlTable(table)),
  quote: doubleQuoted,
  count: BigInt,
  codec: codecOf,
  asText: (sql) => `iif(typeof(${sql}) = 'blob', '\\x' || lower(hex(${sql})), ${sql} || '')`,
  lock: () => '',

  among(comparands, rows, draft) {
    const single = comparands.length === 1
    draft.params.push(JSON.stringify(rows.map((row) => (single ? tagged(row[0] ?? null) : row.map(tagged)))))
    const cells = comparands.map((_, index) => `entente_cell(${single ? 'value' : `value ->> ${index}`})`)
    return `(${comparands.map(({ sql }) => sql).join(', ')}) in (select ${cells.join(', ')} from json_each(${mark}))`
  },

  match(text, syntax, pattern, draft) {
    draft.params.push(pattern)
    return `entente_match('${syntax}', ${mark}, ${text})`
  },

  // A primary key may hold nulls here, so their place is always given.
  order: (sql, { descending, nullsFirst }) =>
    `${sql}${descending ? ' desc' : ''} nulls ${nullsFirst ? 'first' : 'last'}`,

  encode({ column, type, label }, value) {
    const cell = cellFor(type, column.affinity, value)
    if (cell !== undefined) return cell
    throw cannotHold(
      label,
      value,
      `SQLite would change it in a column declared ${column.nativeType}; one declared TEXT keeps it`,
    )
  },

  add({ sql, column, type, label }, amount, draft) {
    draft.params.push(String(amount), label)
    return `entente_add('${type}', '${column.affinity}', ${sql}, ${mark}, ${mark})`
  },
}

export const sqliteCompiler: SqlCompiler = compilerOf(dialect)
