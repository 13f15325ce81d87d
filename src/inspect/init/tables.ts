/** What `init` learns from the databases: each table's description, and a sample of its rows. */
import type { Column, Select } from '../../source/select.ts'
import type { Source } from '../../source/source.ts'
import type { ColumnInfo, TableInfo, TableName } from '../../source/table.ts'
import { readStored } from '../../values/convert.ts'
import { hasCode, messageOf, must } from '../../values/errors.ts'
import { always, among } from '../../values/filter.ts'
import { literal } from '../../values/operand.ts'
import { BadValue, type Cell, keyOf, type Row, type Value } from '../../values/types.ts'

export const sampleRowsMax = 1000

export interface SampledColumn extends ColumnInfo {
  /** One for each row of the sample. */
  readonly cells: readonly Cell[]
  /** The distinct values among them, without nulls and bad values. */
  readonly values: ReadonlySet<Value>
}

export interface SampledTable {
  readonly source: Source
  readonly info: TableInfo
  /** As in `shop.orders`. */
  readonly label: string
  readonly columns: readonly SampledColumn[]
  /** Empty if nothing at the source keeps two rows apart. */
  readonly key: readonly SampledColumn[]
  readonly sampleRows: number
}

export const labelOf = (source: string, { schema, table }: TableName): string =>
  [source, schema, table].filter(Boolean).join('.')

/** A table that cannot be read gets a note instead. A source that cannot be reached is an error. */
export async function readTables(source: Source): Promise<{ tables: SampledTable[]; notes: string[] }> {
  const tables: SampledTable[] = []
  const notes: string[] = []
  for (const name of await source.tables()) {
    try {
      tables.push(await readTable(source, await source.describe(name)))
    } catch (error) {
      if (hasCode(error, 'SOURCE_UNAVAILABLE')) throw error
      notes.push(`${labelOf(source.name, name)} is left out, since it cannot be read: ${messageOf(error)}`)
    }
  }
  if (tables.length + notes.length === 0) notes.push(`The source ${source.name} shows no table.`)
  return { tables, notes }
}

async function readTable(source: Source, info: TableInfo): Promise<SampledTable> {
  const from = { info }
  const output = info.columns.map(({ name, type }): Column => ({ table: from, name, type }))
  const rows = await firstRows(source, { from, where: always, output })
  const columns = info.columns.map((column, index) =>
    sampled(
      column,
      rows.map((row) => row[index] ?? null),
    ),
  )
  const key = keyNames(info).flatMap((name) => columns.find((column) => column.name === name) ?? [])
  return { source, info, label: labelOf(source.name, info.name), columns, key, sampleRows: rows.length }
}

async function firstRows(source: Source, select: Select): Promise<Row[]> {
  const statement = source.compile({ ...select, limit: literal(sampleRowsMax) }) ?? must(source.compile(select))
  const rows: Row[] = []
  for await (const batch of source.stream(statement, [])) {
    rows.push(...batch.slice(0, sampleRowsMax - rows.length))
    if (rows.length === sampleRowsMax) break
  }
  return rows
}

export const isValue = (cell: Cell): cell is NonNullable<Value> => cell !== null && !(cell instanceof BadValue)

/** A column that is declared an `int` may hold more, where the engine does not keep to declared types. */
function sampled(column: ColumnInfo, cells: readonly Cell[]): SampledColumn {
  const asBigint = (cell: Cell): Cell => readStored('bigint', cell instanceof BadValue ? cell.stored : cell)
  if (column.type === 'int' && cells.some((cell) => cell instanceof BadValue && isValue(asBigint(cell)))) {
    return sampled({ ...column, type: 'bigint' }, cells.map(asBigint))
  }
  return { ...column, cells, values: new Set(cells.filter(isValue)) }
}

function keyNames({ primaryKey, indexes, columns }: TableInfo): readonly string[] {
  if (primaryKey.length > 0) return primaryKey
  const isRequired = (name: string): boolean => columns.some((column) => column.name === name && !column.nullable)
  return indexes.find((index) => index.unique && index.columns.every(isRequired))?.columns ?? []
}

/** Whether the source keeps two rows from agreeing in these columns. */
export function isUnique({ info }: SampledTable, columns: readonly SampledColumn[]): boolean {
  const identifying = [info.primaryKey, ...info.indexes.filter(({ unique }) => unique).map((index) => index.columns)]
  const isGiven = (name: string): boolean => columns.some((column) => column.name === name)
  return identifying.some((names) => names.length > 0 && names.every(isGiven))
}

/** Whether every row of the sample has values of its own in these columns. */
export function looksUnique({ sampleRows }: SampledTable, columns: readonly SampledColumn[]): boolean {
  const tuples = Array.from({ length: sampleRows }, (_, row) => columns.map(({ cells }) => cells[row] ?? null))
  return new Set(tuples.filter((tuple) => tuple.every(isValue)).map(keyOf)).size === sampleRows
}

/** How many of one column's sampled values another table holds, in its sample or beyond. */
export async function countFound(sought: SampledColumn, table: SampledTable, column: SampledColumn): Promise<number> {
  const values = [...sought.values].map((value) => readStored(column.type, value)).filter(isValue)
  const missing = new Set<Cell>(values.filter((value) => !column.values.has(value)))
  if (missing.size > 0 && table.sampleRows === sampleRowsMax) {
    const ref: Column = { table: { info: table.info }, name: column.name, type: column.type }
    const statement = table.source.compile({ from: ref.table, where: among(ref, values), output: [ref] })
    for await (const rows of table.source.stream(must(statement), [])) {
      for (const [cell = null] of rows) missing.delete(cell)
    }
  }
  return values.filter((value) => !missing.has(value)).length
}
