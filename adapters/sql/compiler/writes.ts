/**
 * Compiles inserts, updates and deletes to batches of SQL. It also rewrites a match on columns that the engine cannot
 * compare into one that it can.
 */
import { chunksOf, EntenteError, groupBy, perObject } from '../../../src/runtime/index.ts'
import type { Column, Delete, LocalFilter, RowMatch, Select, Update } from '../../../src/source/index.ts'
import { among, and, keyOf, type Row, subtractDecimals, type TypeName, type Value } from '../../../src/values/index.ts'
import { cannotAdd } from '../codecs/capacity.ts'
import { type ColumnUse, type ComparableTerm, columnUseOf, comparison, isNullSql } from '../codecs/codec.ts'
import { decimalOf, int32, int64, isWithin, type NumberRange } from '../codecs/numbers.ts'
import { type KeyColumn, membership } from './conditions.ts'
import type { Parameter, SqlCompiler, SqlTable, WriteBatch } from './contract.ts'
import type { Dialect } from './dialect.ts'
import type { InsertNode, SqlNode, TableNode } from './sql-node.ts'
import { alwaysTrue, conjunction, fragment, noCast, parameter, parameterRows, singleUseIf } from './sql-node.ts'

const batchRowsMax = 1000
const batchParametersMax = 16_384
/** Well under the smallest packet that a server takes by default. */
const batchBytesMax = 1024 * 1024
/** Longer inserts vary too much in length to be kept prepared, unless they are full batches. */
const preparedRowsMax = 8

type Tuples = RowMatch['tuples']
type Writes = Pick<SqlCompiler, 'encode' | 'insert' | 'assignments' | 'update' | 'delete' | 'matching'>

export function writesOf(dialect: Dialect): Writes {
  const useOf = perObject((column: Column) => columnUseOf(dialect, column))

  const batch = (statement: SqlNode, size: number): WriteBatch => {
    const { sql, params, once = false } = dialect.printer.print(statement)
    return { sql, params, once, size }
  }

  const batchesFor = (match: RowMatch, statement: (where: SqlNode) => SqlNode): WriteBatch[] => {
    const uses = match.columns.map(useOf)
    return tupleBatches(match).map((tuples) => batch(statement(matchSql(dialect, uses, tuples)), tuples.length))
  }

  const encode = (column: Column, value: Value): Parameter =>
    value === null ? null : dialect.encode(useOf(column), value)

  const assignments: Writes['assignments'] = (write) =>
    write.assignments.map(({ column, op, value }) => [
      useOf(column).sql,
      op === 'add' && value !== null ? additionSql(dialect, useOf(column), value) : parameter(encode(column, value)),
    ])

  return {
    encode,
    assignments,

    insert(write, returning) {
      const { sql: table, needsOverriding } = write.table.info as SqlTable
      const uses = write.columns.map(useOf)
      const columns = uses.map(({ sql }) => sql)
      const overriding = write.overriding && needsOverriding
      const insert = (values?: SqlNode): InsertNode => ({
        kind: 'insert',
        table,
        columns,
        values,
        overriding,
        returning,
      })
      if (uses.length === 0) return write.rows.map(() => batch(insert(), 1))
      const encoded = write.rows.map((row) =>
        uses.map((use, index) => {
          const value = row[index] ?? null
          return value === null ? null : dialect.encode(use, value)
        }),
      )
      const casts = uses.map(() => noCast)
      return packed(encoded).map((rows) => {
        const isRareLength = rows.length > preparedRowsMax && rows.length < batchRowsMax
        return batch(insert(singleUseIf(isRareLength, parameterRows(casts, rows))), rows.length)
      })
    },

    update(write, returning) {
      const table = (write.table.info as SqlTable).sql
      const settings = assignments(write)
      return batchesFor(write.match, (where) => ({ kind: 'update', table, assignments: settings, where, returning }))
    },

    delete(write, returning) {
      const table = (write.table.info as SqlTable).sql
      return batchesFor(write.match, (where) => ({ kind: 'delete', table, where, returning }))
    },

    matching(write, columns) {
      const from: TableNode = { kind: 'table', table: write.table.info as SqlTable, alias: 't0' }
      const lock = { mode: 'update', wait: true, tables: [from] } as const
      return batchesFor(write.match, (where) => ({ kind: 'select', columns, from, where, lock }))
    },
  }
}

/** Splits rows into groups that are each small enough for one statement. */
function packed<T extends readonly unknown[]>(rows: readonly T[]): T[][] {
  const chunks: T[][] = []
  let chunk: T[] = []
  let bytes = Infinity
  for (const row of rows) {
    let size = 0
    for (const cell of row) size += typeof cell === 'string' || cell instanceof Buffer ? cell.length : 8
    const full = chunk.length === batchRowsMax || (chunk.length + 1) * row.length > batchParametersMax
    if (full || bytes + size > batchBytesMax) {
      chunk = []
      bytes = 0
      chunks.push(chunk)
    }
    chunk.push(row)
    bytes += size
  }
  return chunks
}

/** Removes duplicate tuples, and batches the rest so that a batch's tuples have their nulls in the same columns. */
function tupleBatches({ tuples }: RowMatch): Tuples[] {
  if (tuples.length === 1) return [tuples]
  const distinct = new Map(tuples.map((tuple) => [keyOf(tuple), tuple])).values()
  const byNulls = groupBy(distinct, (tuple) => tuple.map((value) => Number(value === null)).join(''))
  return [...byNulls.values()].flatMap(packed)
}

function matchSql(dialect: Dialect, uses: readonly ColumnUse[], tuples: Tuples): SqlNode {
  const conditions: SqlNode[] = []
  const keys: KeyColumn[] = []
  for (const [index, use] of uses.entries()) {
    const codec = dialect.codec(use)
    if (tuples[0]?.[index] === null) conditions.push(isNullSql(codec))
    else if (codec.equal) keys.push({ codec, term: codec.equal, type: use.type })
    else {
      const message = `rows cannot be found by the column ${use.label} (${use.column.nativeType}) as ${use.type}`
      throw new EntenteError('READ_ONLY', `${message}: give that field the column's own type, or choose another key`)
    }
  }
  const present = conditions.length > 0 ? tuples.map((tuple) => tuple.filter((value) => value !== null)) : tuples
  if (keys.length > 0) conditions.push(membership(keys, present))
  return conjunction(...conditions) ?? alwaysTrue
}

/** The message with which a dialect's `refusal` fails a statement. */
export const unaddable = (type: TypeName): string => `the stored value or its sum does not fit the type ${type}`

const ranges: Partial<Record<TypeName, NumberRange>> = { int: int32, bigint: int64 }

/** The engine enforces the column's own range. The range of the type that it is read as has to be checked here. */
function additionSql(dialect: Dialect, use: ColumnUse, amount: NonNullable<Value>): SqlNode {
  if (!dialect.refusal) return dialect.add(use, amount)
  const { type, column, label } = use
  const { good, ordered } = dialect.codec(use)
  const limits = type === column.type ? undefined : ranges[type]
  if (limits && !ordered) throw cannotAdd(label, column.nativeType, type)
  const safe = conjunction(good, limits && ordered && staysWithin(limits, ordered, decimalOf(amount)))
  const sum = dialect.add(use, amount)
  return safe ? fragment`case when ${safe} then ${sum} else ${dialect.refusal(use)} end` : sum
}

/** The condition that the term plus `amount` is within the limits. */
function staysWithin(limits: NumberRange, term: ComparableTerm, amount: string): SqlNode | undefined {
  const falling = amount.startsWith('-')
  const last = subtractDecimals(limits[falling ? 0 : 1], amount)
  const place = isWithin(last, int64) ? term.place(last) : undefined
  if (!place) return undefined
  const strictly = falling ? place.side > 0 : place.side < 0
  return comparison(term, `${falling ? '>' : '<'}${strictly ? '' : '='}`, place.parameter)
}

const tuplesPerRead = 500

export const isComparable = (compiler: SqlCompiler, { columns }: RowMatch): boolean =>
  columns.every((column) => asStored(compiler, column) === column)

/**
 * A write may identify its rows by a value that the engine cannot compare, such as JSON or a time stored as text. This
 * reads and locks those rows, and returns a match on their stored values instead.
 */
export async function comparableMatch(
  compiler: SqlCompiler,
  { table, match }: Update | Delete,
  read: (select: Select) => Promise<Row[]>,
): Promise<RowMatch> {
  if (isComparable(compiler, match)) return match
  const { columns } = match
  const stored = columns.map((column) => asStored(compiler, column))
  const tuples: Value[][] = []
  for (const chunk of chunksOf(match.tuples, tuplesPerRead)) {
    const wanted = new Set(chunk.map(keyOf))
    const where = candidates(columns, chunk)
    for (const row of await read({
      from: table,
      where,
      output: [...columns, ...stored],
      lock: { mode: 'update', wait: true },
    })) {
      if (wanted.has(keyOf(row.slice(0, columns.length)))) tuples.push(row.slice(columns.length) as Value[])
    }
  }
  return { columns: stored, tuples }
}

function asStored(compiler: SqlCompiler, column: Column): Column {
  const own = column.table.info.columns.find(({ name }) => name === column.name)?.type
  if (own === undefined || (own === column.type && own !== 'json')) return column
  const views: Column[] = [column, { ...column, type: own }, { ...column, type: 'string' }]
  return views.find((view) => compiler.grade(among(view, [])) === 'exact') ?? column
}

function candidates(columns: readonly Column[], tuples: RowMatch['tuples']): LocalFilter {
  return and(
    columns.flatMap((column, index) => {
      const values = new Set(tuples.map((tuple) => tuple[index] ?? null))
      return values.has(null) ? [] : among(column, [...values])
    }),
  )
}
