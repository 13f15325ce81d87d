/** Builds a `SqlCompiler` from an engine's dialect. */
import { columnUseOf, withCodecCache } from '../codecs/codec.ts'
import type { SqlCompiler } from './contract.ts'
import type { Dialect } from './dialect.ts'
import { filterSql, StatementScope } from './filters.ts'
import { compileSelect } from './select.ts'
import { writesOf } from './writes.ts'

export function compilerOf(engine: Dialect): SqlCompiler {
  const dialect: Dialect = { ...engine, codec: withCodecCache(engine.codec) }
  const { printer, listLengthMax, beforeCatalog, tables, describe, fingerprints, statistics, quote, rounded } = dialect
  return {
    printer,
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
