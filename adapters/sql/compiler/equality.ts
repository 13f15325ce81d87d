/** "These columns have one of these values": the exact comparison, and before it one that an index serves. */

import { must } from '../../../src/runtime/errors.ts'
import { comparatorOf } from '../../../src/values/compare.ts'
import type { TypeName, Value } from '../../../src/values/types.ts'
import { allOf, type ColumnCodec, type ComparableTerm, type Comparand } from '../codecs/codec.ts'
import type { Parameter } from './contract.ts'
import type { Dialect } from './dialect.ts'
import type { CommandBuilder } from './template.ts'

export const no = '1 = 0'
export const yes = '1 = 1'

export interface KeyColumn {
  readonly codec: ColumnCodec
  readonly term: ComparableTerm
  readonly type: TypeName
}

type Tuple = readonly Value[]

/** The tuples that can be stored at all, and their parameters. */
export interface Candidates {
  readonly tuples: readonly Tuple[]
  readonly rows: readonly (readonly Parameter[])[]
}

export function candidatesOf(keys: readonly KeyColumn[], given: readonly Tuple[]): Candidates {
  const tuples: Tuple[] = []
  const rows: Parameter[][] = []
  for (const tuple of given) {
    const row: Parameter[] = []
    for (const { term } of keys) {
      const value = tuple[row.length] ?? null
      const place = value === null ? undefined : term.place(value)
      if (place?.side !== 0) break
      row.push(place.parameter)
    }
    if (row.length < keys.length) continue
    tuples.push(tuple)
    rows.push(row)
  }
  return { tuples, rows }
}

export function amongSql(
  dialect: Dialect,
  sides: readonly Comparand[],
  rows: Candidates['rows'],
  draft: CommandBuilder,
): string {
  const [first] = rows
  if (!first) return no
  if (rows.length > 1) return dialect.among(sides, rows, draft)
  draft.params.push(...first)
  return sides.map(({ sql, slot }) => `${sql} = ${slot}`).join(' and ')
}

export function membership(
  dialect: Dialect,
  keys: readonly KeyColumn[],
  given: readonly Tuple[],
  draft: CommandBuilder,
): string {
  const candidates = candidatesOf(keys, given)
  if (candidates.rows.length === 0) return no
  const found = keys.some(({ codec }) => codec.lookup) && lookedUp(dialect, keys, candidates, draft)
  if (found === no) return no
  const spans = keys.map(
    ({ codec, type }, index) =>
      codec.span &&
      spanning(
        codec,
        type,
        candidates.tuples.map((tuple) => tuple[index] ?? null),
        draft,
      ),
  )
  const terms = keys.map(({ term }) => term)
  return must(allOf(found, ...spans, amongSql(dialect, terms, candidates.rows, draft)))
}

/** An indexed condition that holds at least for these values. */
export function spanning(
  codec: ColumnCodec,
  type: TypeName,
  values: readonly Value[],
  draft: CommandBuilder,
): string | undefined {
  const sorted = values.toSorted(comparatorOf(type))
  return codec.span?.(sorted[0] ?? null, sorted.at(-1) ?? null, draft)
}

function lookedUp(
  dialect: Dialect,
  keys: readonly KeyColumn[],
  candidates: Candidates,
  draft: CommandBuilder,
): string | undefined {
  // Spellings multiply, so only the first column that has several takes part.
  const varied = keys.findIndex(({ codec }) => codec.lookup?.several)
  const parts = [...keys.entries()].filter(([index, { codec }]) =>
    codec.lookup ? !codec.lookup.several || index === varied : !codec.span,
  )
  const spelled: Parameter[][] = []
  for (const [position, tuple] of candidates.tuples.entries()) {
    let rows: Parameter[][] = [[]]
    for (const [index, { codec }] of parts) {
      const spellings = codec.lookup
        ? codec.lookup.spellings(must(tuple[index]))
        : [must(candidates.rows[position]?.[index])]
      if (!spellings) return undefined
      rows = rows.flatMap((row) => spellings.map((spelling) => [...row, spelling]))
    }
    spelled.push(...rows)
  }
  const sides = parts.map(([, { codec, term }]) => codec.lookup ?? term)
  return amongSql(dialect, sides, spelled, draft)
}

/** Two columns are equal, and good; `undefined` if the engine cannot tell that well. */
export function equalColumns(left: ColumnCodec, right: ColumnCodec): string | undefined {
  const agree = (a: Comparand | undefined, b: Comparand | undefined): string | undefined =>
    a?.domain !== undefined && a.domain === b?.domain ? `${a.sql} = ${b.sql}` : undefined
  const exact = agree(left.equal, right.equal) ?? agree(left.ordered, right.ordered)
  if (!exact || left.good === false || right.good === false) return undefined
  // What equals a good value is good, so one side's guard is enough, and none if either side needs none.
  const guard = left.good && right.good
  return [agree(left.lookup, right.lookup), exact, guard].filter(Boolean).join(' and ')
}
