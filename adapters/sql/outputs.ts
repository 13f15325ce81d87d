/** What a select gives and sorts by: columns, the keys of groups, and aggregates. */
import type { Aggregate, Column } from '../../src/source/select.ts'
import { BadValue, type Row, type TypeName } from '../../src/values/types.ts'
import type { RawRow } from './language.ts'
import { asIs, type Decode, isNotNull, type Lens, type Term } from './lens.ts'
import type { Scope } from './scope.ts'

export interface Selected {
  readonly sql: string
  readonly decode: Decode
  /** A second expression, which gives the stored text where the result is bad, and else null. */
  readonly bad?: { readonly sql: string; readonly type: TypeName } | undefined
}

/** The term, and null for what reads as null. */
export const termSql = (lens: Lens, term: Term): string =>
  lens.blank ? `case when not (${lens.blank}) then ${term.sql} end` : term.sql

function badText(scope: Scope, lens: Lens): string | undefined {
  if (!lens.good) return undefined
  return `case when ${isNotNull(lens)} and (${lens.good}) is not true then ${scope.dialect.asText(lens.sql)} end`
}

/** What rows are grouped by. Bad values are told apart by their text. */
export function groupKey(scope: Scope, column: Column): Selected | undefined {
  const lens = scope.lens(column)
  const term = lens.equal
  if (!term || term.lacks === 'sorting' || lens.good === false) return undefined
  const bad = badText(scope, lens)
  return { sql: termSql(lens, term), decode: term.decode, bad: bad ? { sql: bad, type: column.type } : undefined }
}

export function aggregateOf(scope: Scope, { fn, column, distinct }: Aggregate): Selected | undefined {
  if (!column) return { sql: 'count(*)', decode: String }
  const lens = scope.lens(column)
  if (fn === 'count' && !distinct) {
    return { sql: `count(${lens.blank ? `case when ${isNotNull(lens)} then 1 end` : lens.sql})`, decode: String }
  }
  if (lens.good === false) return undefined
  const text = badText(scope, lens)
  if (fn === 'count') {
    const term = lens.equal
    if (!term || term.lacks === 'sorting') return undefined
    const uncounted = term.screened && text ? ` + count(distinct ${text})` : ''
    return { sql: `count(distinct ${termSql(lens, term)})${uncounted}`, decode: String }
  }
  const bad = text ? { sql: `min(${text})`, type: column.type } : undefined
  if (fn === 'sum') return lens.sum && !distinct ? { ...lens.sum, bad: lens.sum.showsBad ? undefined : bad } : undefined
  const term = lens.ordered
  if (!term || term.lacks === 'extremes') return undefined
  return { sql: `${fn}(${termSql(lens, term)})`, decode: term.decode, bad }
}

/** The expressions to select: the cells in order, then those that tell of bad values. */
export function expressionsOf(selected: readonly Selected[]): string[] {
  const all = [...selected.map(({ sql }) => sql), ...selected.flatMap(({ bad }) => bad?.sql ?? [])]
  return all.length > 0 ? all : ['1']
}

/** A driver may refuse a result column that is named like one of JavaScript's own properties, such as `__proto__`. */
export const resultList = (expressions: readonly string[]): string =>
  expressions.map((sql, index) => (/__\W$/.test(sql) ? `${sql} as c${index}` : sql)).join(', ')

/** Decodes in place, a column at a time, and passes over the columns that need nothing. */
export function rowDecoder(selected: readonly Selected[]): (rows: RawRow[]) => Row[] {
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
