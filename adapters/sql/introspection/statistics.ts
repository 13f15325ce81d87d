/** Statistics from a table's first rows, for whatever the engine's own do not tell. */
import type { Bounds, ColumnStatistics, TableStatistics } from '../../../src/source/index.ts'
import { type Cell, comparatorOf, isNumeric, isTemporal, type TypeName } from '../../../src/values/index.ts'
import { type ColumnCodec, columnUseOf } from '../codecs/codec.ts'
import type { RawRow, RunSql, SqlColumn, SqlTable } from '../compiler/contract.ts'
import type { Dialect } from '../compiler/dialect.ts'
import { fragment, type SelectNode, type SqlNode } from '../compiler/sql-node.ts'

const sampleRows = 1000
/** Long values are measured by their start, so that a sample stays small. */
const sampleCharacters = 256

/** The statistics assumed for a view, which would have to be run to be measured. */
export const unknownView: TableStatistics = { rows: 10_000, columns: new Map() }

/** The engine's own estimates. `rows` is called only if the table is larger than the sample. */
export interface EngineEstimates {
  rows(): Promise<number>
  readonly distinct?: ReadonlyMap<string, number>
}

export const hasRange = (type: TypeName): boolean => isNumeric(type) || isTemporal(type)

/** The least and the greatest good value, once the share `trimmed` is left out at each end. */
export function rangeOf(type: TypeName, cells: readonly Cell[], trimmed = 0): Bounds | undefined {
  const values = cells.filter((cell) => typeof cell === 'string' || typeof cell === 'number').sort(comparatorOf(type))
  const skipped = Math.floor(trimmed * values.length)
  const [least, greatest] = [values[skipped], values.at(-1 - skipped)]
  return hasRange(type) && least !== undefined && greatest !== undefined ? [least, greatest] : undefined
}

export const ownCodec = (dialect: Dialect, info: SqlTable, { name, type }: SqlColumn): ColumnCodec =>
  dialect.codec(columnUseOf(dialect, { table: { info }, name, type }))

export async function sampled(
  dialect: Dialect,
  run: RunSql,
  table: SqlTable,
  known: EngineEstimates,
): Promise<TableStatistics> {
  const codecs = table.columns.map((column) => ({ column, codec: ownCodec(dialect, table, column) }))
  const cells = codecs.map(({ column, codec }) =>
    hasRange(column.type) ? codec.sql : `substr(${dialect.asText(codec.sql)}, 1, ${sampleCharacters})`,
  )
  const query = (select: SelectNode): Promise<RawRow[]> => run(dialect.printer.print(select).sql)
  const sample = await query({ kind: 'select', columns: cells, from: table.sql, limit: String(sampleRows) })
  const whole = sample.length < sampleRows
  const rows = whole ? sample.length : Math.max(sampleRows, await known.rows())
  const columns = new Map<string, ColumnStatistics>()
  for (const [index, { column, codec }] of codecs.entries()) {
    const { name, type } = column
    const present = sample.map((row) => row[index]).filter((cell) => cell !== null)
    const texts = present.map(String)
    const leading = table.indexes.filter((index) => index.columns[0] === name)
    const unique = leading.some((index) => index.unique && index.columns.length === 1)
    const nullFraction = sample.length > 0 ? 1 - present.length / sample.length : 0
    const filled = Math.round(rows * (1 - nullFraction))
    const [extremes = []] = !whole && hasRange(type) && leading.length > 0 ? await query(extremesOf(table, codec)) : []
    const ends = whole ? present : extremes.filter((cell) => cell !== null)
    columns.set(name, {
      distinct: unique ? filled : (!whole && known.distinct?.get(name)) || estimateDistinct(texts, filled),
      nullFraction,
      averageBytes: texts.reduce((sum, text) => sum + text.length, 0) / Math.max(texts.length, 1),
      range: hasRange(type) ? rangeOf(type, ends.map(codec.decode)) : undefined,
    })
  }
  return { rows, columns }
}

/** Two subqueries, since some engines use an index for only one such aggregate at a time. */
function extremesOf(table: SqlTable, { sql }: ColumnCodec): SelectNode {
  const subquery = (aggregate: string): SqlNode =>
    fragment`(${{ kind: 'select', columns: [aggregate], from: table.sql }})`
  return { kind: 'select', columns: [subquery(`min(${sql})`), subquery(`max(${sql})`)] }
}

/** The estimator of Haas and Stokes: the more values the sample has only once, the more it has missed. */
function estimateDistinct(sample: readonly string[], total: number): number {
  const counts = new Map<string, number>()
  for (const text of sample) counts.set(text, (counts.get(text) ?? 0) + 1)
  if (counts.size === 0) return 0
  const once = [...counts.values()].filter((count) => count === 1).length
  return Math.round((sample.length * counts.size) / (sample.length - once + (once * sample.length) / total))
}
