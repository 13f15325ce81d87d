/** The share of a table's rows that a filter is expected to keep, from the source's statistics. */

import type { ColumnStatistics } from '../../source/index.ts'
import {
  type Condition,
  type Filter,
  isJunction,
  isTemporal,
  type Leaf,
  type Params,
  resolve,
  type Typed,
  type TypeName,
  type Value,
} from '../../values/index.ts'

/** For what the statistics do not say. */
const assumed = { distinct: 20, range: 0.3, pattern: 0.1, nulls: 0.05 }

export function filterShare<L extends Leaf>(filter: Filter<L>, leafShare: (leaf: L) => number): number {
  if (!isJunction(filter)) return Math.min(1, Math.max(0, leafShare(filter)))
  const shares = filter.filters.map((inner) => filterShare(inner, leafShare))
  return filter.kind === 'and'
    ? shares.reduce((all, share) => all * share, 1)
    : 1 - shares.reduce((none, share) => none * (1 - share), 1)
}

export function conditionShare(condition: Condition<Typed>, column: ColumnStatistics, params: Params): number {
  const each = 1 / Math.max(1, column.distinct ?? assumed.distinct)
  const either = (share: number, negated: boolean): number => (negated ? 1 - share : share)
  switch (condition.kind) {
    case 'null':
      return either(column.nullFraction ?? assumed.nulls, condition.negated)
    case 'in':
      return either(Math.min(1, resolve(condition.operand, params).length * each), condition.negated)
    case 'match':
      return either(assumed.pattern, condition.negated)
    case 'compare': {
      const { op, ref, operand } = condition
      if (op === 'eq' || op === 'neq') return either(each, op === 'neq')
      const below = shareBelow(ref.type, resolve(operand, params), column)
      return below === undefined ? assumed.range : Math.max(each, either(below, op === 'gt' || op === 'gte'))
    }
  }
}

/** Two bounds on one column are not independent: this is the factor that corrects the product of their shares. */
export function betweenCorrection(
  conditions: readonly Condition<Typed>[],
  column: ColumnStatistics,
  params: Params,
): number {
  const bound = (...ops: string[]): number | undefined => {
    const condition = conditions.find((test) => test.kind === 'compare' && ops.includes(test.op))
    return condition && conditionShare(condition, column, params)
  }
  const [above, below] = [bound('gt', 'gte'), bound('lt', 'lte')]
  if (!column.range || !above || !below) return 1
  return Math.max(above + below - 1, 1 / Math.max(assumed.distinct, column.distinct ?? 0)) / (above * below)
}

function shareBelow(type: TypeName, value: Value, { range }: ColumnStatistics): number | undefined {
  if (!range || value === null) return undefined
  const place = (of: Value): number => (isTemporal(type) ? Date.parse(String(of)) : Number(of))
  const share = (place(value) - place(range[0])) / (place(range[1]) - place(range[0]))
  return Number.isNaN(share) ? undefined : Math.min(1, Math.max(0, share))
}
