/**
 * Decides how to run each join that no source could take. There are three ways: read the outer rows and send
 * their keys to the inner side; read both sides whole; or, for a semijoin, read the inner keys first and send
 * them outward, so that the outer source filters its rows before it ships, sorts or sums them.
 *
 * Each choice rests on estimates, so each carries a row count past which the run switches to another strategy.
 */
import { must } from '../../runtime/index.ts'
import { conjunctsOf, literal, mapLeaves } from '../../values/index.ts'
import { CostModel, keysMin } from '../cost/cost-model.ts'
import { cheapestOrder, type Semijoin } from '../cost/join-order.ts'
import type { Attr, ExistsTest, FilterNode, JoinNode, KeySet, Plan, PlanFilter, WhereLeaf } from '../plan/plan.ts'
import {
  filter,
  hasExists,
  inKeys,
  innerOf,
  isExists,
  mapInputs,
  nodesOf,
  outerOf,
  outputOf,
  unique,
} from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { pushConjuncts } from './push-filters.ts'

/** More keys than this are never sent outward, since they must all be held first. */
const outwardKeysMax = 200_000
/** The most rows that are held while another side is read at the same time. */
const overlapRowsMax = 50_000
/** If too many keys are expected anyway, the run switches strategy after seeing this share of the threshold. */
const confirmingShare = 1 / 16
/** Sending keys outward needs a fallback plan. A larger fallback may not do so itself, or plans would grow exponentially. */
const fallbackNodesMax = 10

export const chooseJoinStrategies = (plan: Plan, planning: Planning): Plan =>
  new JoinOrderer(planning, new CostModel(planning), true).order(plan)

class JoinOrderer {
  readonly #planning: Planning
  readonly #estimates: CostModel
  readonly #byCost: boolean
  readonly #sendsOutward: boolean

  constructor(planning: Planning, estimates: CostModel, sendsOutward: boolean) {
    this.#sendsOutward = sendsOutward
    this.#planning = planning
    this.#estimates = estimates
    this.#byCost = planning.enabled('order-joins')
  }

  order(plan: Plan): Plan {
    if (plan.kind === 'filter' && hasExists(plan.where)) return this.#filter(plan)
    if (plan.kind !== 'join') return mapInputs(plan, (input) => this.order(input))
    const join = this.#byCost && plan.type === 'inner' && plan.reversible ? this.#cheaperWayRound(plan) : plan
    return this.#inward({ ...join, left: this.order(join.left) })
  }

  #cheaperWayRound(join: JoinNode): JoinNode {
    const { left, right, on } = join
    const cost = (first: Plan, second: Plan, attrs: readonly Attr[]): number =>
      this.#estimates.cost(first) +
      Math.min(this.#estimates.cost(second), this.#estimates.probeCost(second, attrs, this.#estimates.rows(first)))
    if (cost(left, right, innerOf(on)) <= cost(right, left, outerOf(on))) return join
    return { ...join, left: right, right: left, on: on.map(([outer, inner]) => [inner, outer]), single: false }
  }

  /** The outer side, already ordered, goes first. `large`: the inner side is known to have more rows than expected. */
  #inward(join: JoinNode, large = false): JoinNode {
    const { left, right, on } = join
    const set: KeySet = { of: left, attrs: outerOf(on) }
    const probed = this.#byCost ? this.#restricted(right, set, innerOf(on)) : undefined
    if (probed && (large || !this.#planning.mayReadExtraRows)) {
      return { ...join, right: this.order(probed), probe: { set, keysMax: Infinity } }
    }
    const keysMax = probed ? this.#estimates.keysWorthSending(right, innerOf(on)) : 0
    const tooMany = this.#estimates.distinct(left, set.attrs) > keysMax
    if (probed && !(tooMany && this.#estimates.rows(right) <= overlapRowsMax)) {
      const probe = { set, keysMax: tooMany ? Math.ceil(confirmingShare * keysMax) : keysMax }
      return { ...join, right: this.order(probed), probe }
    }
    return { ...join, right: this.order(right), overlap: this.#estimates.rows(left) <= overlapRowsMax }
  }

  /** The plan's rows that have one of the keys; `undefined` if no statement would be narrowed by them. */
  #restricted(plan: Plan, set: KeySet, attrs: readonly Attr[]): Plan | undefined {
    if (!this.#planning.enabled('push-filters')) return undefined
    const restricted = pushConjuncts(plan, [inKeys(set, attrs)], this.#planning)
    const narrows = (node: Plan): boolean => node.kind === 'scan' && node.keys.some((keys) => keys.set === set)
    return nodesOf(restricted).some(narrows) ? restricted : undefined
  }

  #filter(node: FilterNode): Plan {
    const conjuncts = conjunctsOf(node.where)
    const rows = filter(node.input, ...conjuncts.filter((conjunct) => !hasExists(conjunct)))
    const tests = conjuncts.filter(isExists)
    const mixed = conjuncts.filter((conjunct) => hasExists(conjunct) && !isExists(conjunct))
    if (!this.#byCost) return this.#tested(rows, tests, mixed)

    const candidates = tests.map((test) => this.#candidate(rows, test))
    const outerRows = this.#estimates.rows(rows)
    const best = cheapestOrder(outerRows, this.#estimates.cost(rows), candidates)
    const [first, later] = [best.outward.map(({ test }) => test), best.inward.map(({ test }) => test)]
    if (first.length === 0) return this.#tested(rows, later, mixed)

    const fallback = new JoinOrderer(this.#planning, this.#estimates, nodesOf(node).length <= fallbackNodesMax)
    const plan = fallback.#tested(rows, [...first, ...later], mixed, first)
    const outward = first.map((test) => ({ test, set: { of: test.plan, attrs: innerOf(test.on) } }))
    const narrowed = outward.reduce(
      (outer, { test, set }) => must(this.#restricted(outer, set, outerOf(test.on))),
      rows,
    )
    return outward.reduceRight<Plan>(
      (input, { test, set }) => {
        const expected = this.#estimates.distinct(test.plan, set.attrs)
        const keysMax = Math.ceil(Math.min(outwardKeysMax, Math.max(keysMin, outerRows, 2 * expected)))
        const keys: Plan = {
          kind: 'sortLimit',
          input: this.order(keysOf(test)),
          order: [],
          per: [],
          limit: literal(keysMax + 1),
        }
        return { kind: 'bind', set, keys, input, output: outputOf(rows), fallback: { keysMax, plan } }
      },
      this.#tested(narrowed, later, mixed),
    )
  }

  /** The rows that pass the tests, in this order, and then the filters that have tests under an `or`. */
  #tested(
    rows: Plan,
    tests: readonly ExistsTest[],
    mixed: readonly PlanFilter[],
    large: readonly ExistsTest[] = [],
  ): Plan {
    const passed = tests.reduce((left, test) => {
      const type = test.negated ? 'anti' : 'semi'
      return this.#inward(
        { kind: 'join', type, left, right: keysOf(test), on: test.on, single: true },
        large.includes(test),
      )
    }, this.order(rows))
    return mixed.reduce((plan, where) => this.#markJoin(plan, where), passed)
  }

  #candidate(rows: Plan, test: ExistsTest): Semijoin & { readonly test: ExistsTest } {
    const estimates = this.#estimates
    const [outer, inner] = [outerOf(test.on), innerOf(test.on)]
    const whole = estimates.cost(keysOf(test))
    const innerKeys = estimates.distinct(test.plan, inner)
    const outerKeys = estimates.distinct(rows, outer)
    const sendable =
      this.#sendsOutward &&
      !test.negated &&
      innerKeys <= outwardKeysMax &&
      this.#restricted(rows, { of: test.plan, attrs: inner }, outer)
    return {
      test,
      share: estimates.share(rows, test),
      outward: sendable
        ? { cost: whole + estimates.sendCost(innerKeys), outerCost: estimates.readCost(rows, outer, innerKeys) }
        : undefined,
      inward: (count) => Math.min(whole, estimates.probeCost(keysOf(test), inner, Math.min(count, outerKeys))),
    }
  }

  /** A test under an `or` drops no row by itself: an outer join notes whether it found a key, and the filter reads that. */
  #markJoin(input: Plan, where: PlanFilter): Plan {
    let left = input
    const test = mapLeaves(where, (leaf: WhereLeaf): PlanFilter => {
      if (leaf.kind !== 'exists') return leaf
      left = this.#inward({ kind: 'join', type: 'left', left, right: keysOf(leaf), on: leaf.on, single: true })
      return { kind: 'null', ref: must(leaf.on[0])[1], negated: !leaf.negated }
    })
    return filter(left, test)
  }
}

const keysOf = ({ plan, on, single }: ExistsTest): Plan =>
  single ? plan : { kind: 'group', input: plan, keys: unique(innerOf(on)), aggregates: [] }
