/** "These columns have one of these values": the exact comparison, and before it one that an index serves. */
import { comparatorOf } from '../../src/values/compare.ts'
import { must } from '../../src/values/errors.ts'
import type { TypeName, Value } from '../../src/values/types.ts'
import type { Dialect } from './dialect.ts'
import type { Parameter } from './language.ts'
import { allOf, type Comparand, type Lens, type Term } from './lens.ts'
import type { Draft } from './template.ts'

export const no = '1 = 0'
export const yes = '1 = 1'

export interface Key {
  readonly lens: Lens
  readonly term: Term
  readonly type: TypeName
}

type Tuple = readonly Value[]

/** The tuples that can be stored at all, and their parameters. */
export interface Candidates {
  readonly tuples: readonly Tuple[]
  readonly rows: readonly (readonly Parameter[])[]
}

export function candidatesOf(keys: readonly Key[], given: readonly Tuple[]): Candidates {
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

export function among(dialect: Dialect, sides: readonly Comparand[], rows: Candidates['rows'], draft: Draft): string {
  const [first] = rows
  if (!first) return no
  if (rows.length > 1) return dialect.among(sides, rows, draft)
  draft.params.push(...first)
  return sides.map(({ sql, slot }) => `${sql} = ${slot}`).join(' and ')
}

export function membership(dialect: Dialect, keys: readonly Key[], given: readonly Tuple[], draft: Draft): string {
  const candidates = candidatesOf(keys, given)
  if (candidates.rows.length === 0) return no
  const found = keys.some(({ lens }) => lens.lookup) && lookedUp(dialect, keys, candidates, draft)
  if (found === no) return no
  const spans = keys.map(
    ({ lens, type }, index) =>
      lens.span &&
      spanning(
        lens,
        type,
        candidates.tuples.map((tuple) => tuple[index] ?? null),
        draft,
      ),
  )
  const terms = keys.map(({ term }) => term)
  return must(allOf(found, ...spans, among(dialect, terms, candidates.rows, draft)))
}

/** An indexed condition that holds at least for these values. */
export function spanning(lens: Lens, type: TypeName, values: readonly Value[], draft: Draft): string | undefined {
  const sorted = values.toSorted(comparatorOf(type))
  return lens.span?.(sorted[0] ?? null, sorted.at(-1) ?? null, draft)
}

function lookedUp(dialect: Dialect, keys: readonly Key[], candidates: Candidates, draft: Draft): string | undefined {
  // Spellings multiply, so only the first column that has several takes part.
  const varied = keys.findIndex(({ lens }) => lens.lookup?.several)
  const parts = [...keys.entries()].filter(([index, { lens }]) =>
    lens.lookup ? !lens.lookup.several || index === varied : !lens.span,
  )
  const spelled: Parameter[][] = []
  for (const [position, tuple] of candidates.tuples.entries()) {
    let rows: Parameter[][] = [[]]
    for (const [index, { lens }] of parts) {
      const spellings = lens.lookup
        ? lens.lookup.spellings(must(tuple[index]))
        : [must(candidates.rows[position]?.[index])]
      if (!spellings) return undefined
      rows = rows.flatMap((row) => spellings.map((spelling) => [...row, spelling]))
    }
    spelled.push(...rows)
  }
  const sides = parts.map(([, { lens, term }]) => lens.lookup ?? term)
  return among(dialect, sides, spelled, draft)
}

/** Two columns are equal, and good; `undefined` if the engine cannot tell that well. */
export function equalColumns(left: Lens, right: Lens): string | undefined {
  const agree = (a: Comparand | undefined, b: Comparand | undefined): string | undefined =>
    a?.domain !== undefined && a.domain === b?.domain ? `${a.sql} = ${b.sql}` : undefined
  const exact = agree(left.equal, right.equal) ?? agree(left.ordered, right.ordered)
  if (!exact || left.good === false || right.good === false) return undefined
  // What equals a good value is good, so one side's guard is enough, and none if either side needs none.
  const guard = left.good && right.good
  return [agree(left.lookup, right.lookup), exact, guard].filter(Boolean).join(' and ')
}
