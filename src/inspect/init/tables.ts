/** What `init` learns from the databases: each table's description, and a sample of its rows. */
import { createHash } from 'node:crypto'
import type { Column, Select } from '../../source/select.ts'
import type { Source } from '../../source/source.ts'
import type { ColumnInfo, TableInfo, TableName } from '../../source/table.ts'
import { isUniqueIn } from '../../source/uniqueness.ts'
import { readStored } from '../../values/convert.ts'
import { hasCode, messageOf, must } from '../../values/errors.ts'
import { always, among } from '../../values/filter.ts'
import { literal } from '../../values/operand.ts'
import { BadValue, type Cell, isGood, keyOf, type Row, type TypeName, type Value } from '../../values/types.ts'

const sampleRowsMax = 1000
/** All samples are in memory together. So these types are not read, and a longer text is kept as its digest. */
const bulkyTypes: readonly TypeName[] = ['bytes', 'json']
const textLengthMax = 200

export interface SampledColumn extends ColumnInfo {
  /** One for each row of the sample; none if the column is not read. */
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

const labelOf = (source: string, { schema, table }: TableName): string =>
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
  const keyed = keyNames(info)
  // A federation file cannot name a column that has no name.
  const named = info.columns.filter(({ name }) => name !== '')
  const read = named.filter(({ name, type }) => keyed.includes(name) || !bulkyTypes.includes(type))
  const output = read.map(({ name, type }): Column => ({ table: from, name, type }))
  const rows = await firstRows(source, { from, where: always, output })
  const cellsOf = (index: number): Cell[] => (index < 0 ? [] : rows.map((row) => row[index] ?? null))
  const columns = named.map((column) => sampled(column, cellsOf(read.indexOf(column))))
  const found = keyed.flatMap((name) => columns.find((column) => column.name === name) ?? [])
  const key = found.length === keyed.length ? found : []
  return { source, info, label: labelOf(source.name, info.name), columns, key, sampleRows: rows.length }
}

async function firstRows(source: Source, select: Select): Promise<Row[]> {
  const statement = source.compile({ ...select, limit: literal(sampleRowsMax) }) ?? must(source.compile(select))
  const rows: Row[] = []
  for await (const batch of source.stream(statement, [])) {
    rows.push(...batch.slice(0, sampleRowsMax - rows.length).map((row) => row.map(shortened)))
    if (rows.length === sampleRowsMax) break
  }
  return rows
}

const shortened = (cell: Cell): Cell =>
  typeof cell === 'string' && cell.length > textLengthMax ? createHash('sha256').update(cell).digest('hex') : cell

function sampled(column: ColumnInfo, cells: readonly Cell[]): SampledColumn {
  const type = typeHolding(column.type, cells)
  const retyped = (cell: Cell): Cell => readStored(type, cell instanceof BadValue ? cell.stored : cell)
  const held = type === column.type ? cells : cells.map(retyped)
  return { ...column, type, cells: held, values: new Set(held.filter(isGood)) }
}

/** Some engines do not keep to declared types. A few bad values are mistakes, but if all are bad, the type is. */
function typeHolding(declared: TypeName, cells: readonly Cell[]): TypeName {
  const bad = cells.flatMap((cell) => (cell instanceof BadValue && cell.stored !== '' ? cell.stored : []))
  if (declared === 'int' && bad.some((stored) => isGood(readStored('bigint', stored)))) return 'bigint'
  if (bad.length === 0 || cells.some(isGood)) return declared
  return declared === 'string' ? 'bytes' : 'string'
}

function keyNames({ primaryKey, indexes, columns }: TableInfo): readonly string[] {
  if (primaryKey.length > 0) return primaryKey
  const isRequired = (name: string): boolean => columns.some((column) => column.name === name && !column.nullable)
  return indexes.find((index) => index.unique && index.columns.every(isRequired))?.columns ?? []
}

/** Whether the source keeps two rows from agreeing in these columns. */
export function isUnique({ info }: SampledTable, columns: readonly SampledColumn[]): boolean {
  return isUniqueIn(
    info,
    columns.map(({ name }) => name),
  )
}

/** Whether every row of the sample has values of its own in these columns. */
export function looksUnique({ sampleRows }: SampledTable, columns: readonly SampledColumn[]): boolean {
  const tuples = Array.from({ length: sampleRows }, (_, row) => columns.map(({ cells }) => cells[row] ?? null))
  return new Set(tuples.filter((tuple) => tuple.every(isGood)).map(keyOf)).size === sampleRows
}

/** How many of one column's sampled values another table holds, in its sample or beyond. */
export async function countFound(sought: SampledColumn, table: SampledTable, column: SampledColumn): Promise<number> {
  const values = [...sought.values].map((value) => readStored(column.type, value)).filter(isGood)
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
