import knex, { type Knex } from 'knex'
import type { Dialect } from './dialect.ts'
import { filterSql } from './filters.ts'
import type { Language } from './language.ts'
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

export function languageOf(dialect: Dialect): Language {
  const { listLengthMax, tables, describe, statistics, quote } = dialect
  return {
    listLengthMax,
    tables,
    describe,
    statistics,
    quote,
    grade: (filter) => filterSql(new Scope(dialect), filter).grade,
    compile: (select) => compileSelect(dialect, select),
    reading(column) {
      const { sql, decode } = dialect.lens(useOf(dialect, column))
      return { sql, decode: (cell) => (cell === null ? null : decode(cell)) }
    },
    ...writesOf(dialect),
  }
}
