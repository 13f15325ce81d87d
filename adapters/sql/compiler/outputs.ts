/** What a select gives and sorts by: columns, the keys of groups, and aggregates. */
import type { Aggregate, Column } from '../../../src/source/select.ts'
import { BadValue, type Row, type TypeName } from '../../../src/values/types.ts'
import { asIs, type ColumnCodec, type ComparableTerm, type Decode, isNotNullSql } from '../codecs/codec.ts'
import type { RawRow } from './contract.ts'
import type { StatementScope } from './scope.ts'

export interface SelectedOutput {
  readonly sql: string
  readonly decode: Decode
  /** A second expression, which gives the stored text where the result is bad, and else null. */
  readonly bad?: { readonly sql: string; readonly type: TypeName } | undefined
}

/** The term, and null for what reads as null. */
export const termSql = (codec: ColumnCodec, term: ComparableTerm): string =>
  codec.blank ? `case when not (${codec.blank}) then ${term.sql} end` : term.sql

function badText(scope: StatementScope, codec: ColumnCodec): string | undefined {
  if (!codec.good) return undefined
  return `case when ${isNotNullSql(codec)} and (${codec.good}) is not true then ${scope.dialect.asText(codec.sql)} end`
}

/** What rows are grouped by. Bad values are told apart by their text. */
export function groupKey(scope: StatementScope, column: Column): SelectedOutput | undefined {
  const codec = scope.codec(column)
  const term = codec.equal
  if (!term || term.lacks === 'sorting' || codec.good === false) return undefined
  const bad = badText(scope, codec)
  return { sql: termSql(codec, term), decode: term.decode, bad: bad ? { sql: bad, type: column.type } : undefined }
}

export function aggregateOf(scope: StatementScope, { fn, column, distinct }: Aggregate): SelectedOutput | undefined {
  if (!column) return { sql: 'count(*)', decode: String }
  const codec = scope.codec(column)
  if (fn === 'count' && !distinct) {
    return { sql: `count(${codec.blank ? `case when ${isNotNullSql(codec)} then 1 end` : codec.sql})`, decode: String }
  }
  if (codec.good === false) return undefined
  const text = badText(scope, codec)
  if (fn === 'count') {
    const term = codec.equal
    if (!term || term.lacks === 'sorting') return undefined
    const uncounted = term.screened && text ? ` + count(distinct ${text})` : ''
    return { sql: `count(distinct ${termSql(codec, term)})${uncounted}`, decode: String }
  }
  const bad = text ? { sql: `min(${text})`, type: column.type } : undefined
  if (fn === 'sum')
    return codec.sum && !distinct ? { ...codec.sum, bad: codec.sum.showsBad ? undefined : bad } : undefined
  const term = codec.ordered
  if (!term || term.lacks === 'extremes') return undefined
  return { sql: `${fn}(${termSql(codec, term)})`, decode: term.decode, bad }
}

/** The expressions to select: the cells in order, then those that tell of bad values. */
export function expressionsOf(selected: readonly SelectedOutput[]): string[] {
  const all = [...selected.map(({ sql }) => sql), ...selected.flatMap(({ bad }) => bad?.sql ?? [])]
  return all.length > 0 ? all : ['1']
}

/** A driver may refuse a result column that is named like one of JavaScript's own properties, such as `__proto__`. */
export const resultList = (expressions: readonly string[]): string =>
  expressions.map((sql, index) => (/__\W$/.test(sql) ? `${sql} as c${index}` : sql)).join(', ')

/** Decodes in place, a column at a time, and passes over the columns that need nothing. */
export function rowDecoder(selected: readonly SelectedOutput[]): (rows: RawRow[]) => Row[] {
  const steps = selected.flatMap(({ decode }, index) => (decode === asIs ? [] : [{ decode, index }]))
  const probes = selected.flatMap(({ bad }, index) =>
    bad ? [{ index, reason: `does not fit the type ${bad.type}` }] : [],
  )
  const width = selected.length
  const trimmed = probes.length > 0 || width === 0
  return (rows) => {
    for (const { decode, index } of steps) {
      for (const row of rows) {
        const cell = row[index]
        if (cell !== null) row[index] = decode(cell)
      }
    }
    if (trimmed) {
      for (const row of rows) {
        for (const [position, { index, reason }] of probes.entries()) {
          const stored = row[width + position]
          if (stored !== null) row[index] = new BadValue(storedText(stored), reason)
        }
        row.length = width
      }
    }
    return rows as Row[]
  }
}

const storedText = (cell: unknown): string => String(cell instanceof Uint8Array ? Buffer.from(cell) : cell)
