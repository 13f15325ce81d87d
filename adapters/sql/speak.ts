import knex, { type Knex } from 'knex'
import { entry, perObject } from '../../src/values/collections.ts'
import type { Dialect } from './dialect.ts'
import { filterSql } from './filters.ts'
import type { Language, SqlColumn } from './language.ts'
import type { Lens } from './lens.ts'
import { Scope, useOf } from './scope.ts'
import { compileSelect } from './select.ts'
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

export function languageOf(engine: Dialect): Language {
  const lensesOf = perObject((_: SqlColumn) => new Map<string, Lens>())
  const dialect: Dialect = {
    ...engine,
    lens: (use) => entry(lensesOf(use.column), `${use.type} ${use.sql}`, () => engine.lens(use)),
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
    grade: (filter) => filterSql(new Scope(dialect), filter).grade,
    compile: (select) => compileSelect(dialect, select),
    reading(column) {
      const { sql, decode } = dialect.lens(useOf(dialect, column))
      return { sql, decode: (cell) => (cell === null ? null : decode(cell)) }
    },
    ...writesOf(dialect),
  }
}
