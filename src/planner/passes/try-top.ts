/**
 * A page of rows whose filter or order lies at another source would need all the rows. Instead, read a few
 * times the page from the side that decides the order, and join just those. If enough survive, they are
 * the true first rows, since every row that was not read sorts after them. If not, the full plan runs.
 */
import { columnsRead, isZeroForNull, monotonicityOf } from '../../expression/index.ts'
import { must } from '../../runtime/index.ts'
import { conjunctsOf, derive, type Operand, resolve } from '../../values/index.ts'
import { CostModel } from '../cost/cost-model.ts'
import type { JoinNode, Plan, Project, SortKey, SortLimit } from '../plan/plan.ts'
import {
  bottomUp,
  filter,
  hasExists,
  innerOf,
  isExists,
  nodesOf,
  outerOf,
  outputOf,
  sortedBy,
  yields,
} from '../plan/tree.ts'
import { decideOn, type Planning } from '../planning.ts'
import { pageEnd } from './push-top.ts'

/** The longest page that is worth speculating on. */
const pageMax = 1000
/** How many more rows are read than are expected to be needed, as a factor and as a number. */
const margin = { factor: 2, rows: 8 }
/** The most rows that a speculative read may be expected to hold. */
const speculatedRowsMax = 50_000
/** The speculative plan must be expected to cost at most this share of the full plan. */
const worthwhileShare = 0.25

export function tryTop(plan: Plan, planning: Planning): Plan {
  return bottomUp(plan, (node) => {
    if (node.kind !== 'sortLimit' || !node.limit || node.per.length > 0 || !planning.mayReadExtraRows) return node
    const limited = new SpeculativeLimit(pageEnd(node.limit, node.offset), planning).rewrite(node.input, node.order)
    if (!limited) return node
    return {
      kind: 'speculate',
      input: { ...node, input: limited, finishes: true },
      enough: node.limit,
      otherwise: node,
      output: outputOf(node),
    }
  })
}

class SpeculativeLimit {
  readonly #estimates: CostModel

  constructor(
    readonly wanted: Operand<number>,
    readonly planning: Planning,
  ) {
    this.#estimates = new CostModel(planning)
  }

  /** A plan that yields a prefix of this plan's rows in this order. */
  rewrite(plan: Plan, order: readonly SortKey[]): Plan | undefined {
    const [first] = order
    if (!first) return undefined
    if (plan.kind === 'project') {
      const below = first.by === plan.attr ? storedOrder(plan, first) : first
      const input = below && this.rewrite(plan.input, [below, ...order.slice(1)])
      return input && { ...plan, input }
    }
    if (plan.kind === 'filter') {
      if (!hasExists(plan.where)) return undefined
      const inner = conjunctsOf(plan.where)
        .filter(isExists)
        .filter(({ negated }) => !negated)
      const otherWay = Math.min(
        this.#estimates.rows(plan.input),
        ...inner.map((test) => 4 * this.#estimates.rows(test.plan)),
      )
      const input = this.#first(plan.input, order, this.#estimates.rows(plan), otherWay)
      return input && filter(input, plan.where)
    }
    if (plan.kind !== 'join' || !plan.single) return undefined
    if (!yields(plan.left, [first.by])) return this.#fromRight(plan, order)
    const left =
      plan.type === 'left'
        ? (this.rewrite(plan.left, order) ?? this.#beforeTies(plan, order))
        : this.#first(plan.left, order, this.#estimates.rows(plan))
    return left && { ...plan, left }
  }

  /** The order starts on the left side, and only its ties are broken by the right. */
  #beforeTies({ left }: JoinNode, order: readonly SortKey[]): Plan | undefined {
    return yields(left, sortedBy(order)) ? undefined : this.#first(left, order, this.#estimates.rows(left))
  }

  /** Rows with no match have nulls on the right, so they can be left for later only if nulls come last. */
  #fromRight(join: JoinNode, order: readonly SortKey[]): Plan | undefined {
    const first = must(order[0])
    if (join.type === 'left' && first.nullsFirst) return undefined
    if (this.#fewGroupsWanted(join)) return undefined
    const onRight = order.map((key) => ({ ...key, by: join.on.find(([outer]) => outer === key.by)?.[1] ?? key.by }))
    const survivors = Math.min(this.#estimates.rows(join.right), this.#estimates.rows(join.left))
    const left = this.#first(
      join.right,
      onRight,
      survivors,
      this.#estimates.rows(join.left) + this.#estimates.rows(join.right),
    )
    const rowsEach = this.#estimates.rows(join.left) / Math.max(1, this.#estimates.rows(join.right))
    if (!left || this.#estimates.rows(left) * rowsEach > speculatedRowsMax) return undefined
    const present = filter(
      left,
      ...(join.type === 'left' ? [{ kind: 'null', ref: first.by, negated: true } as const] : []),
    )
    return {
      kind: 'join',
      type: 'inner',
      left: present,
      right: join.left,
      on: join.on.map(([outer, inner]) => [inner, outer]),
      single: false,
    }
  }

  /** The first groups are known only when all have been made, which may cost more than making the wanted ones. */
  #fewGroupsWanted({ left, right, on }: JoinNode): boolean {
    if (!nodesOf(right).some(({ kind }) => kind === 'group')) return false
    const estimates = this.#estimates
    const fullCost =
      estimates.cost(left) + estimates.probeCost(right, innerOf(on), estimates.distinct(left, outerOf(on)))
    return fullCost < estimates.cost(right) - estimates.rows(right)
  }

  #first(
    input: Plan,
    order: readonly SortKey[],
    survivors: number,
    otherWay = this.#estimates.rows(input),
  ): Plan | undefined {
    const foreign = order.findIndex(({ by }) => !yields(input, [by]))
    const own = foreign < 0 ? order : order.slice(0, foreign)
    if (own.length === 0 || !decideOn(this.planning, this.wanted, (count) => count <= pageMax)) return undefined
    const rowsEach = Math.max(1, this.#estimates.rows(input) / Math.max(1, survivors))
    const limit = derive(this.wanted, (count) => Math.ceil((count * margin.factor + margin.rows) * rowsEach))
    if (resolve(limit, this.planning.params) > Math.min(speculatedRowsMax, worthwhileShare * otherWay)) return undefined
    const top: SortLimit = { kind: 'sortLimit', input, order: own, per: [], limit }
    return foreign < 0 ? top : { kind: 'ties', input: top, order: own, limit }
  }
}

/** A count of related rows is 0 where there are none, so in descending order those rows come last. */
function storedOrder({ expression }: Project, key: SortKey): SortKey | undefined {
  const [by] = columnsRead(expression)
  const order = monotonicityOf(expression)
  if (by && isZeroForNull(expression) && key.descending) return { by, descending: true, nullsFirst: false }
  return by && order !== 'none' ? { ...key, by, descending: key.descending !== (order === 'reversed') } : undefined
}
