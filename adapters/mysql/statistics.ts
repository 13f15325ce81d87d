import type { TableStatistics } from '../../src/source/index.ts'
import type { RunSql, SqlTable } from '../sql/compiler/contract.ts'
import type { Dialect } from '../sql/compiler/dialect.ts'
import { sampled, unknownView } from '../sql/introspection/statistics.ts'
import { texts } from './catalog.ts'

/** The server's estimates of rows and of indexed columns, and a sample for the rest. */
export async function statistics(dialect: Dialect, run: RunSql, table: SqlTable): Promise<TableStatistics> {
  if (table.view) return unknownView
  const { schema, table: name } = table.name
  const where = `where table_schema = ${schema === undefined ? 'database()' : '?'} and table_name = ?`
  const params = schema === undefined ? [name] : [schema, name]
  const counts = await texts(
    run,
    `select column_name, cardinality from information_schema.statistics ${where} and seq_in_index = 1`,
    params,
  )
  return sampled(dialect, run, table, {
    rows: async () =>
      Number((await texts(run, `select table_rows from information_schema.tables ${where}`, params))[0]?.[0] ?? 0),
    distinct: new Map(counts.map(([column = '', count = 0]) => [column, Number(count)])),
  })
}
