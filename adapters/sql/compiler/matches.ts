/**
 * A write may name its rows by a value that the engine cannot compare, such as JSON, or a time that is kept as text.
 * Those rows are read first, and then matched by what they store.
 */

import { chunksOf } from '../../../src/runtime/collections.ts'
import type { Column, LocalFilter, Select } from '../../../src/source/select.ts'
import type { Delete, RowMatch, Update } from '../../../src/source/write.ts'
import { among, and } from '../../../src/values/filter.ts'
import { keyOf, type Row, type Value } from '../../../src/values/types.ts'
import type { SqlCompiler } from './contract.ts'

const tuplesPerRead = 500

export const isComparable = (compiler: SqlCompiler, { columns }: RowMatch): boolean =>
  columns.every((column) => asStored(compiler, column) === column)

/** The same rows, by columns that the language's writes can compare. */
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
