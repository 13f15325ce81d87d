import type { TableStatistics } from '../../src/source/index.ts'
import type { RunSql, SqlTable } from '../sql/compiler/contract.ts'
import type { Dialect } from '../sql/compiler/dialect.ts'
import { sampled, unknownView } from '../sql/introspection/statistics.ts'

const countedRowsMax = 100_000

export async function statistics(dialect: Dialect, run: RunSql, table: SqlTable): Promise<TableStatistics> {
  return table.view ? unknownView : sampled(dialect, run, table, { rows: () => rowsOf(run, table) })
}

/** A small table is counted. A large one is as `ANALYZE` found it, or as long as its row ids reach. */
async function rowsOf(run: RunSql, { id, sql }: SqlTable): Promise<number> {
  const number = async (text: string, ...params: string[]): Promise<number> =>
    Number.parseInt(String((await run(text, params))[0]?.[0]), 10) || 0
  const counted = await number(`select count(*) from (select 1 from ${sql} limit ${countedRowsMax})`)
  if (counted < countedRowsMax) return counted
  const analysed =
    (await number(`select count(*) from sqlite_schema where name = 'sqlite_stat1'`)) &&
    (await number('select max(cast(stat as integer)) from sqlite_stat1 where tbl = ?', id))
  if (analysed || (await number('select wr from pragma_table_list(?)', id))) return Math.max(counted, analysed)
  // Row ids may have gaps, but a row takes some bytes of the file.
  const room = await number('select page_count * page_size / 16 from pragma_page_count, pragma_page_size')
  const reach = await number(`select (select max(_rowid_) from ${sql}) - (select min(_rowid_) from ${sql}) + 1`)
  return Math.max(counted, Math.min(reach, room))
}
