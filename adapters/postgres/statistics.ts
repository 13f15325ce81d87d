import type { ColumnStatistics, TableStatistics } from '../../src/source/index.ts'
import type { RunSql, SqlTable } from '../sql/compiler/contract.ts'
import type { Dialect } from '../sql/compiler/dialect.ts'
import { hasRange, ownCodec, rangeOf, sampled } from '../sql/introspection/statistics.ts'
import { records } from './catalog.ts'

interface Analysed {
  readonly name: string
  /** Below zero, a share of the rows. */
  readonly distinct: number
  readonly nullFraction: number
  readonly averageBytes: number
  /** Bounds between equal shares of the values that are not among the common ones. */
  readonly histogram: string[] | null
  readonly common: string[] | null
}

const analysedSql = `
  select attname as name, n_distinct as distinct, null_frac as "nullFraction", avg_width as "averageBytes",
    case when $2::jsonb @> to_jsonb(attname::text) then histogram_bounds::text::text[] end as histogram,
    case when $2::jsonb @> to_jsonb(attname::text) then most_common_vals::text::text[] end as common
  from pg_class c join pg_namespace n on n.oid = relnamespace
  join pg_stats on schemaname = nspname and tablename = relname
  where c.oid = $1::regclass order by inherited`

/** What `ANALYZE` found, or else a sample. */
export async function statistics(dialect: Dialect, run: RunSql, table: SqlTable): Promise<TableStatistics> {
  const ranged = table.columns.filter(({ type }) => hasRange(type)).map(({ name }) => name)
  const analysed = await records<Analysed>(run, analysedSql, [table.sql, JSON.stringify(ranged)])
  if (analysed.length === 0 && !table.view) return sampled(dialect, run, table, { rows: () => plannedRows(run, table) })
  const rows = await plannedRows(run, table)
  const columns = new Map<string, ColumnStatistics>()
  for (const { name, distinct, nullFraction, averageBytes, histogram, common } of analysed) {
    const column = table.columns.find((candidate) => candidate.name === name)
    if (!column) continue
    const { decode } = ownCodec(dialect, table, column)
    const bounds = (histogram ?? []).map(decode)
    columns.set(name, {
      distinct: distinct < 0 ? Math.round(-distinct * rows) : distinct || undefined,
      nullFraction,
      averageBytes,
      range: rangeOf(column.type, [...bounds, ...(common ?? []).map(decode)]),
      bulk: rangeOf(column.type, bounds, 1 / 20),
    })
  }
  return { rows, columns }
}

/** The planner scales its last count by the table's present size, and sees through views and partitions. */
async function plannedRows(run: RunSql, table: SqlTable): Promise<number> {
  const [row] = await run(`explain (format json) select from ${table.sql}`)
  const [{ Plan }] = JSON.parse(String(row?.[0])) as [{ Plan: { 'Plan Rows': number } }]
  return Plan['Plan Rows']
}
