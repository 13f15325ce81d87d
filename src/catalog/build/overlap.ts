/**
 * Proves that two fragments of a union overlap, by finding a row that satisfies both predicates.
 *
 * To avoid trying every pair, the predicates are first sorted into small groups. The values that they name for a field
 * cut its range into cells: the gap below the first value, that value, the next gap, and so on, with null at the end.
 * The predicates that cover one cell are a group, which the other fields divide further.
 */
import { groupBy, must, sum } from '../../runtime/index.ts'
import {
  addDecimals,
  and,
  type Condition,
  comparatorOf,
  dayMs,
  equals,
  isAlways,
  isGood,
  isJunction,
  isNumeric,
  isTemporal,
  leavesOf,
  likePrefix,
  multiplyDecimals,
  type NamedRow,
  or,
  type RowFilter,
  readStored,
  resolve,
  rowTest,
  satisfiable,
  type Typed,
  temporalFromMs,
  temporalToMs,
  type Value,
} from '../../values/index.ts'
import type { Field, Placement } from '../model.ts'

const rowsTriedMax = 20_000

/** What every row of the placement satisfies, by its own predicates and constants. */
export function declaredOf(placement: Placement): RowFilter<Field> {
  if (placement.kind === 'part') {
    const constants = [...placement.mappings].flatMap(([field, { expression }]) =>
      expression.kind === 'literal' ? [equals(field, expression.value)] : [],
    )
    return and([placement.where, ...constants])
  }
  const deciding =
    placement.kind === 'union' || placement.kind === 'merge' ? placement.members : placement.members.slice(0, 1)
  return and([placement.where, or(deciding.map(declaredOf))])
}

export interface FragmentOverlap {
  readonly earlier: Placement
  readonly later: Placement
  readonly row: NamedRow
}

/**
 * Finds two members of a union and a row that fits both, given the `facts` of the enclosing forms. It skips members
 * without a `where`, and pairs that follow different fragments, which is when their entries in `follows` differ.
 */
export function findOverlap(
  members: readonly Placement[],
  follows: readonly string[],
  facts: RowFilter<Field>,
): FragmentOverlap | undefined {
  const fragments = members
    .map((member, index) => ({ member, index, filter: declaredOf(member) }))
    .filter(({ member }) => !isAlways(member.where))
  const tried = new Set<string>()
  for (const rivals of groupBy(fragments, ({ index }) => follows[index]).values()) {
    for (const [earlier, later] of pairsIn(mayMeet(rivals))) {
      const pair = `${earlier.index} ${later.index}`
      if (tried.has(pair)) continue
      tried.add(pair)
      const row = witnessOf(and([facts, later.filter, earlier.filter]))
      if (row) return { earlier: earlier.member, later: later.member, row }
    }
  }
  return undefined
}

function* pairsIn<T>(groups: Iterable<readonly T[]>): Iterable<[T, T]> {
  for (const group of groups) {
    for (const [index, later] of group.entries()) for (const earlier of group.slice(0, index)) yield [earlier, later]
  }
}

/** Values for the filter's fields that satisfy it; `undefined` if none were found. */
function witnessOf(filter: RowFilter<Field>): NamedRow | undefined {
  if (!satisfiable(filter)) return undefined
  const conditions = leavesOf<Condition<Field>>(filter)
  const choices = [...new Set(conditions.map(({ ref }) => ref))].map((field) => {
    const mentioned = conditions.filter(({ ref }) => ref === field).flatMap(samplesFor)
    return { name: field.name, candidates: candidatesOf(field, mentioned) }
  })
  const mayFit = rowTest(filter)
  let triesLeft = rowsTriedMax

  function extend(row: NamedRow, index: number): NamedRow | undefined {
    const choice = choices[index]
    if (triesLeft-- <= 0 || !mayFit(row)) return undefined
    if (!choice) return row
    for (const value of choice.candidates) {
      const found = extend({ ...row, [choice.name]: value }, index + 1)
      if (found) return found
    }
    return undefined
  }
  return extend({}, 0)
}

function samplesFor(condition: Condition<Field>): readonly Value[] {
  if (condition.kind === 'null') return []
  if (condition.kind === 'in') return resolve(condition.operand, [])
  if (condition.kind === 'compare') return [resolve(condition.operand, [])]
  return condition.syntax === 'regex' ? [] : [likePrefix(resolve(condition.operand, []))]
}

function candidatesOf(field: Field, mentioned: readonly Value[]): Value[] {
  const near = field.values ?? [...mentioned, ...mentioned.flatMap((value) => neighboursOf(field, value)), 0, 1]
  const cells = near.map((value) =>
    field.type === 'bytes' && typeof value === 'string' ? value : readStored(field.type, value),
  )
  const values = cells.filter(isGood)
  return [...new Set(values), ...(field.nullable ? [null] : [])]
}

function neighboursOf({ type, scale }: Field, value: Value): Value[] {
  if (value === null) return []
  if (type === 'string') return [`${value}a`, `${value} `, '']
  if (isTemporal(type)) {
    const { ms } = temporalToMs(String(value))
    return [dayMs, -dayMs, 1, -1].map((step) => temporalFromMs(type, ms + step) ?? null)
  }
  if (!isNumeric(type)) return []
  const steps = ['1', `1e-${scale ?? 6}`].flatMap((step) => [step, multiplyDecimals(step, '-1')])
  return steps.map((step) => addDecimals(String(value), step))
}

interface Filtered {
  readonly filter: RowFilter
}

/** The cells from `start` up to `end`, exclusive. */
type Run = readonly [start: number, end: number]

/** Each group has two items or more. A pair may be in several. */
export function* mayMeet<T extends Filtered>(
  items: readonly T[],
  used: readonly string[] = [],
): Iterable<readonly T[]> {
  if (items.length < 2) return
  const conditions = items.flatMap(({ filter }) => leavesOf<Condition<Typed>>(filter))
  const cuts = [...groupBy(conditions, ({ ref }) => ref.name)]
    .filter(([name]) => !used.includes(name))
    .map(([name, onField]) => {
      const cells = new Cells(onField)
      const covers = items.map(({ filter }) => cells.coveredBy(filter))
      return { name, covers, size: sum(covers.flat().map(([start, end]) => end - start)) }
    })
  const [best] = cuts.sort((a, b) => a.size - b.size)
  if (!best) return yield items
  for (const { covering } of sweep(best.covers)) {
    const group = [...covering].sort((a, b) => a - b).map((index) => must(items[index]))
    yield* mayMeet(group, [...used, best.name])
  }
}

class Cells {
  readonly #field: Typed
  readonly #byValue: ReadonlyMap<Value, number>
  readonly #ofNull: number

  /** The conditions are all on one field. */
  constructor(conditions: readonly Condition<Typed>[]) {
    this.#field = must(conditions[0]).ref
    const values = [...new Set(conditions.flatMap(valuesIn))].sort(comparatorOf(this.#field.type))
    this.#byValue = new Map(values.map((value, index) => [value, 2 * index + 1]))
    this.#ofNull = 2 * values.length + 1
  }

  /** Runs that do not overlap, and hold every value with which a row may satisfy the filter. */
  coveredBy(filter: RowFilter): Run[] {
    if (!isJunction(filter)) return filter.ref.name === this.#field.name ? this.#admittedBy(filter) : this.#all()
    if (filter.kind === 'and' && filter.filters.length === 0) return this.#all()
    const needed = filter.kind === 'and' ? filter.filters.length : 1
    const runs: Run[] = []
    for (const { run, covering } of sweep(filter.filters.map((inner) => this.coveredBy(inner)))) {
      if (covering.size >= needed) runs.push(run)
    }
    return runs
  }

  #all(): Run[] {
    return [[0, this.#ofNull + 1]]
  }

  #admittedBy(condition: Condition<Typed>): Run[] {
    const cells = [...new Set(valuesIn(condition))].map((value) => must(this.#byValue.get(value))).sort((a, b) => a - b)
    const listed = cells.map((cell): Run => [cell, cell + 1])
    const unlisted = [-1, ...cells].map((cell, index): Run => [cell + 1, cells[index] ?? this.#ofNull])
    const [first = 0, last = this.#ofNull] = cells
    switch (condition.kind) {
      case 'null':
        return condition.negated ? unlisted : [[this.#ofNull, this.#ofNull + 1]]
      case 'in':
        if (!condition.negated) return listed
        return cells.length === 0 ? this.#all() : unlisted
      case 'match':
        return [[first, last]]
      case 'compare': {
        const runs: Record<typeof condition.op, Run[]> = {
          eq: listed,
          neq: unlisted,
          lt: [[0, first]],
          lte: [[0, first + 1]],
          gt: [[first + 1, this.#ofNull]],
          gte: [[first, this.#ofNull]],
        }
        return runs[condition.op]
      }
    }
  }
}

/** The values that a condition names. For a `_like`, those between which its prefix puts every match. */
function valuesIn(condition: Condition<Typed>): readonly Value[] {
  if (condition.kind === 'null') return []
  if (condition.kind === 'in') return resolve(condition.operand, [])
  if (condition.kind === 'compare') return [resolve(condition.operand, [])]
  if (condition.syntax !== 'like' || condition.negated) return []
  const prefix = likePrefix(resolve(condition.operand, []))
  return [prefix, `${prefix}\u{10ffff}`]
}

/** Yields each run of cells with the indexes of the covers that include it. The set is reused between yields. */
function* sweep(covers: readonly (readonly Run[])[]): Iterable<{ run: Run; covering: ReadonlySet<number> }> {
  const edges = covers.flatMap((runs, index) => runs.flat().map((cell) => ({ cell, index })))
  const covering = new Set<number>()
  let start = 0
  for (const { cell, index } of edges.sort((a, b) => a.cell - b.cell)) {
    if (cell > start) yield { run: [start, cell], covering }
    start = cell
    if (!covering.delete(index)) covering.add(index)
  }
}
