/** Makes a `SqlCompiler` of an engine's dialect. */

import type { Knex } from 'knex'
import knex from 'knex'
import { entry, perObject } from '../../../src/runtime/index.ts'
import type { ColumnCodec } from '../codecs/codec.ts'
import type { SqlColumn, SqlCompiler } from './contract.ts'
import type { Dialect } from './dialect.ts'
import { filterSql } from './filters.ts'
import { compileSelect } from './select.ts'
import { columnUseOf, StatementScope } from './template.ts'
import { writesOf } from './writes.ts'

/**
 * A knex that only builds text. It would split a name at a dot or an ` as `, so it is given a name's position
 * in the query's context, which lists the names ready quoted.
 */
export function builderFor(client: string): Knex {
  const wrapIdentifier = (position: string, _: unknown, names: readonly string[]): string =>
    names[Number(position)] ?? ''
  return knex({ client, useNullAsDefault: true, wrapIdentifier })
}

export function compilerOf(engine: Dialect): SqlCompiler {
  const codecsOf = perObject((_: SqlColumn) => new Map<string, ColumnCodec>())
  const dialect: Dialect = {
    ...engine,
    codec: (use) => entry(codecsOf(use.column), `${use.type} ${use.sql}`, () => engine.codec(use)),
  }
  const { listLengthMax, beforeCatalog, tables, describe, fingerprints, statistics, quote, rounded } = dialect
  return {
    listLengthMax,
    beforeCatalog,
    tables,
    describe,
    fingerprints,
    statistics,
    quote,
    rounded,
    grade: (filter) => filterSql(new StatementScope(dialect), filter).grade,
    compile: (select) => compileSelect(dialect, select),
    reading(column) {
      const { sql, decode } = dialect.codec(columnUseOf(dialect, column))
      return { sql, decode: (cell) => (cell === null ? null : decode(cell)) }
    },
    ...writesOf(dialect),
  }
}
