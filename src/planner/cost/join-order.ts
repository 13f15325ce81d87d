/** The cheapest way to apply several semijoins and anti-joins to one set of rows. */

export interface Semijoin {
  /** The share of the rows that pass. */
  readonly share: number
  /** The cost of testing so many rows by sending their keys, or by reading the other side whole. */
  inward(rows: number): number
  /** The cost of sending the other side's keys to the rows' source instead, and of finding the rows by them. */
  readonly outward: { readonly cost: number; readonly outerCost: number } | undefined
}

export interface JoinOrder<T> {
  readonly outward: readonly T[]
  readonly inward: readonly T[]
  readonly cost: number
}

/** Dynamic programming looks at every subset, so past this many joins the order is greedy. */
const exhaustiveJoinsMax = 10
/** The most key sets sent to one statement, which runs once for each combination of their batches. */
const outwardMax = 3

export function cheapestOrder<T extends Semijoin>(rows: number, cost: number, joins: readonly T[]): JoinOrder<T> {
  const after = (applied: readonly T[]): number => applied.reduce((count, { share }) => count * share, rows)
  const start = (outward: readonly T[]): number => {
    const finding = Math.min(Math.max(0, cost - rows), ...outward.map((join) => join.outward?.outerCost ?? Infinity))
    return outward.reduce((sum, join) => sum + (join.outward?.cost ?? Infinity), finding + after(outward))
  }
  return joins.length > exhaustiveJoinsMax ? greedy(joins, after, start) : exhaustive(joins, after, start)
}

type Measure<T> = (applied: readonly T[]) => number

function exhaustive<T extends Semijoin>(joins: readonly T[], after: Measure<T>, start: Measure<T>): JoinOrder<T> {
  // `best[subset]` is the cheapest way to have applied just those joins; the count of rows left is the same for all ways.
  const best: JoinOrder<T>[] = []
  for (let subset = 0; subset < 1 << joins.length; subset++) {
    const applied = joins.filter((_, index) => subset & (1 << index))
    let cheapest: JoinOrder<T> = {
      outward: applied,
      inward: [],
      cost: applied.length > outwardMax ? Infinity : start(applied),
    }
    joins.forEach((last, index) => {
      const before = subset & (1 << index) ? best[subset ^ (1 << index)] : undefined
      if (!before) return
      const cost = before.cost + last.inward(after(applied.filter((join) => join !== last)))
      if (cost <= cheapest.cost) cheapest = { outward: before.outward, inward: [...before.inward, last], cost }
    })
    best.push(cheapest)
  }
  return best.at(-1) as JoinOrder<T>
}

/** The most selective first, sent outward if that is cheaper. */
function greedy<T extends Semijoin>(joins: readonly T[], after: Measure<T>, start: Measure<T>): JoinOrder<T> {
  const sorted = joins.toSorted((a, b) => a.share - b.share)
  const [inward, outward] = [0, 1].map((count): JoinOrder<T> => {
    const costs = sorted.map((join, index) => (index < count ? 0 : join.inward(after(sorted.slice(0, index)))))
    const cost = costs.reduce((sum, one) => sum + one, start(sorted.slice(0, count)))
    return { outward: sorted.slice(0, count), inward: sorted.slice(count), cost }
  }) as [JoinOrder<T>, JoinOrder<T>]
  return outward.cost < inward.cost ? outward : inward
}
