/** What `init` learns from the databases: each table's description, and a sample of its rows. */
import { createHash } from 'node:crypto'
import { hasCode, messageOf, must } from '../../runtime/index.ts'
import {
  type Column,
  type ColumnInfo,
  isUniqueIn,
  type Select,
  type Source,
  type TableInfo,
  type TableName,
  type TableRef,
} from '../../source/index.ts'
import {
  always,
  among,
  BadValue,
  type Cell,
  cast,
  isGood,
  keyOf,
  literal,
  type Row,
  readStored,
  type TypeName,
  type Value,
} from '../../values/index.ts'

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

function referencesTo({ info }: SampledTable, columns: readonly SampledColumn[]): [TableRef, Column[]] {
  const table = { info }
  return [table, columns.map(({ name, type }) => ({ table, name, type }))]
}

const isWhole = ({ sampleRows }: SampledTable): boolean => sampleRows < sampleRowsMax

/** The rows, in the sample or beyond, whose first column has one of the sampled values of `sought`. */
export async function* rowsWith(
  sought: SampledColumn,
  table: SampledTable,
  columns: readonly SampledColumn[],
): AsyncIterable<Row> {
  const { type } = must(columns[0])
  const values = new Set([...sought.values].map((value) => cast(sought.type, type, value)).filter(isGood))
  const isSought = ([cell = null]: Row): boolean => isGood(cell) && values.has(cell)
  if (isWhole(table)) {
    const sample = Array.from({ length: table.sampleRows }, (_, row) => columns.map(({ cells }) => cells[row] ?? null))
    yield* sample.filter(isSought)
  } else if (values.size > 0) {
    const [from, output] = referencesTo(table, columns)
    const statement = must(table.source.compile({ from, where: among(must(output[0]), [...values]), output }))
    for await (const rows of table.source.stream(statement, []))
      yield* rows.map((row) => row.map(shortened)).filter(isSought)
  }
}

/** Whether every row of the table, not only of its sample, has a value in the column that passes the test. */
export async function holdsThroughout(
  table: SampledTable,
  column: SampledColumn,
  test: (cell: Cell) => boolean,
): Promise<boolean> {
  const [from, output] = referencesTo(table, [column])
  const select: Select = { from, where: always, output }
  const statement = table.source.compile({ ...select, groupBy: output }) ?? must(table.source.compile(select))
  for await (const rows of table.source.stream(statement, [])) {
    if (!rows.every(([cell = null]) => test(cell))) return false
  }
  return true
}

/** Undefined if the table is larger than its sample, and its source cannot count. */
export async function countRows(table: SampledTable): Promise<number | undefined> {
  if (isWhole(table)) return table.sampleRows
  const { source, info } = table
  const statement = source.compile({ from: { info }, where: always, output: [{ fn: 'count' }], groupBy: [] })
  return statement && Number((await source.read(statement, []))[0]?.[0])
}
