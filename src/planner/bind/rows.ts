/** Binds a row set, with its filter, order and page, to a logical plan. */
import type { Entity, Field, Predicate, PredicateLeaf, Related, RelatedCount, Relation } from '../../catalog/index.ts'
import { callTo, castAs, columnRef, countOrZero } from '../../expression/index.ts'
import { countOf, type FieldTerm, type Hop, type RelatedMeasure, type RowSet } from '../../query/index.ts'
import { EntenteError, must } from '../../runtime/index.ts'
import {
  always,
  and,
  ascending,
  type Condition,
  conjunctsOf,
  type Filter,
  literal,
  mapLeaves,
  not,
  or,
  rowTest,
} from '../../values/index.ts'
import type { AggregateCall, Attr, EntityUse, LogicalLeaf, LogicalPlan, Pairs, SortKey } from '../plan/plan.ts'
import { filter, freshAttr, innerOf, project, unique } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import {
  ambiguousLeaves,
  assertSingle,
  isMonotone,
  leadsToKey,
  type MatchCount,
  mayBeAmbiguous,
} from './cardinality.ts'
import { Measures } from './measures.ts'

export const attrOf = (use: EntityUse, field: Field): Attr => must(use.attrs.get(field), `the field ${field.name}`)

export function useOf(entity: Entity, via?: EntityUse['via']): EntityUse {
  return { entity, attrs: new Map([...entity.fields.values()].map((field) => [field, freshAttr(field)])), via }
}

/** Relations that one list's filter and order may pass through. Ordering joins costs more than in proportion. */
const relationsMax = 100

/**
 * What becomes of a row whose filter meets several matches of a `one` relation: it fails the run; it is kept, with the
 * counts, for the rows that it is related to; or it is tested with all the matches, because another step checks them.
 */
type OnAmbiguity = 'fail' | 'count' | 'ignore'

interface RowsOptions {
  readonly given?: boolean
  readonly followed?: { count: number }
  readonly onAmbiguity?: OnAmbiguity
}

/** Builds the plan for one use of an entity, adding joins and projections as the query asks for them. */
export class RowPlanBuilder {
  readonly use: EntityUse
  plan: LogicalPlan
  readonly #planning: Planning
  /** Shared with the related rows that are joined to these. */
  readonly #followed: { count: number }
  readonly #hops = new Map<EntityUse, Map<Relation, { readonly use: EntityUse; readonly present: Attr }>>()
  /** Those of the filter's `one` relations that may have several matches. */
  readonly #matchCounts: MatchCount[] = []

  constructor(planning: Planning, use: EntityUse, where: Predicate, options: RowsOptions = {}) {
    const { given = false, followed = { count: 0 }, onAmbiguity = 'fail' } = options
    this.#followed = followed
    this.#planning = planning
    this.use = use
    const output = [...use.attrs.values()]
    const rows: LogicalPlan = given
      ? { kind: 'given', output }
      : { kind: 'entity', use, where: always, output, without: new Set() }
    this.plan = rows
    const conjuncts = conjunctsOf<PredicateLeaf>(where)
    const checked = new Set(
      onAmbiguity === 'ignore' ? [] : conjuncts.filter((one) => ambiguousLeaves(one, planning).length > 0),
    )
    const unchecked = checked.size > 0 ? and(conjuncts.filter((one) => !checked.has(one))) : where
    const test = mapLeaves(unchecked, (leaf: PredicateLeaf) => this.#test(leaf))
    this.plan = this.plan.kind === 'entity' ? { ...this.plan, where: test } : filter(this.plan, test)
    if (checked.size > 0) this.#filterCounting(and([...checked]))
    if (onAmbiguity === 'fail') for (const count of this.#matchCounts) this.#assertSingle(count, use)
  }

  get relationsFollowed(): number {
    return this.#followed.count
  }

  /** The pairs that relate these rows (or those of `owner`, which is joined to them) to a use of the relation's target. */
  link(relation: Relation, target: EntityUse, owner = this.use): Pairs {
    return relation.on.map(([mine, theirs]) => {
      const attr = attrOf(owner, mine)
      if (mine.type === theirs.type) return [attr, attrOf(target, theirs)]
      const converted = { name: mine.name, type: theirs.type }
      this.plan = project(this.plan, converted, castAs(theirs.type, columnRef(attr)))
      return [converted, attrOf(target, theirs)]
    })
  }

  /** Joins the row that a `one` relation leads to. */
  follow(hop: Hop, owner = this.use): { readonly use: EntityUse; readonly present: Attr } {
    const { rows, on } = this.#related(hop, owner)
    // Where there may be several matches all are joined, so that a filter which is pushed down cannot hide any.
    const single = !mayBeAmbiguous(hop.relation, this.#planning)
    if (single && !leadsToKey(hop.relation)) rows.page({ order: [], distinctOn: [], limit: literal(1) }, innerOf(on))
    this.plan = { kind: 'join', type: 'left', left: this.plan, right: rows.plan, on, single }
    this.checkSingle(hop, owner)
    return { use: rows.use, present: must(on[0])[1] }
  }

  /** Makes the run fail at a row for which a `one` relation has several matches. */
  checkSingle(hop: Hop, owner = this.use): void {
    if (mayBeAmbiguous(hop.relation, this.#planning)) this.#assertSingle(this.#countMatches(hop, owner), owner)
  }

  term(term: FieldTerm | RelatedMeasure): Attr {
    const end = term.path.reduce<{ use: EntityUse; present?: Attr }>(
      (from, hop) => this.#followOnce(hop, from.use),
      this,
    )
    if (term.kind === 'field') return attrOf(end.use, term.field)
    const { rows, on } = this.#related(term.over, end.use)
    const measures = new Measures((field) => attrOf(rows.use, field))
    const measured = measures.attr(term.measure)
    const right = measures.over(rows.plan, unique(innerOf(on)))
    this.plan = { kind: 'join', type: 'left', left: this.plan, right, on, single: true }
    if (term.measure.fn !== 'count') return measured
    const count = freshAttr(measured)
    const from = end.present ? [measured, end.present] : [measured]
    this.plan = project(this.plan, count, callTo(countOrZero, from.map(columnRef), {}))
    return count
  }

  /** Applies `distinct_on`, the order and the page, among the rows that agree in `parent`. */
  page(
    { order, distinctOn, limit, offset }: Omit<RowSet, 'entity' | 'origin' | 'where'>,
    parent: readonly Attr[],
  ): void {
    if (order.length === 0 && distinctOn.length === 0 && !limit && !offset) return
    const keys = breakTies(
      order.map(({ by, descending, nullsFirst }) => ({ by: this.term(by), descending, nullsFirst })),
      this.use.entity.key.map((field) => attrOf(this.use, field)),
    )
    if (distinctOn.length > 0) {
      const per = unique([...parent, ...distinctOn.map((field) => attrOf(this.use, field))])
      this.plan = { kind: 'sortLimit', input: this.plan, order: keys, per, limit: literal(1) }
    }
    this.plan = { kind: 'sortLimit', input: this.plan, order: keys, per: unique(parent), limit, offset }
  }

  #followOnce(hop: Hop, owner: EntityUse): { readonly use: EntityUse; readonly present: Attr } {
    const known = this.#hops.get(owner) ?? new Map()
    const end = known.get(hop.relation) ?? this.follow(hop, owner)
    this.#hops.set(owner, known.set(hop.relation, end))
    return end
  }

  /** Keeps the rows that pass the filter, and those that might pass it with another choice among several matches. */
  #filterCounting(where: Predicate): void {
    const test = mapLeaves(where, (leaf: PredicateLeaf): Filter<LogicalLeaf> => {
      const [ambiguous] = ambiguousLeaves(leaf, this.#planning)
      if (!ambiguous) return this.#test(leaf)
      const counts = this.#countsBehind(ambiguous)
      this.#matchCounts.push(...counts)
      const several = counts.map(
        ({ attr }): Filter<LogicalLeaf> => ({ kind: 'compare', ref: attr, op: 'gt', operand: literal('1') }),
      )
      return isMonotone(ambiguous, this.#planning) ? this.#test(leaf) : or([this.#test(leaf), ...several])
    })
    this.plan = filter(this.plan, test)
  }

  /** Joins the counts of the leaf's own relation, and of those in its filter. */
  #countsBehind(leaf: Related | RelatedCount): MatchCount[] {
    const own =
      leaf.kind === 'related' && mayBeAmbiguous(leaf.relation, this.#planning)
        ? [this.#countMatches({ relation: leaf.relation, where: leaf.visible ?? always }, this.use)]
        : []
    if (ambiguousLeaves(leaf.where, this.#planning).length === 0) return own
    const { rows, on } = this.#related(leaf, this.use, 'count')
    const inner = rows.#matchCounts.map(({ relation, attr }) => ({ relation, attr: freshAttr(attr), of: [attr] }))
    this.#joinGroups(
      rows,
      on,
      inner.map(({ attr, of }) => ({ attr, fn: 'max', of })),
    )
    return [...own, ...inner]
  }

  #countMatches(hop: Hop, owner: EntityUse): MatchCount {
    const { rows, on } = this.#related(hop, owner, 'ignore')
    const attr: Attr = { name: `count(${hop.relation.name})`, type: 'numeric' }
    this.#joinGroups(rows, on, [{ attr, fn: 'count', of: [] }])
    return { relation: hop.relation, attr }
  }

  #joinGroups(related: RowPlanBuilder, on: Pairs, aggregates: readonly AggregateCall[]): void {
    const right: LogicalPlan = { kind: 'group', input: related.plan, keys: unique(innerOf(on)), aggregates }
    this.plan = { kind: 'join', type: 'left', left: this.plan, right, on, single: true }
  }

  #assertSingle(count: MatchCount, owner: EntityUse): void {
    const { name, key } = owner.entity
    this.plan = assertSingle(
      this.plan,
      count,
      name,
      key.map((field) => attrOf(owner, field)),
    )
  }

  #related(
    { relation, where }: Hop,
    parent: EntityUse,
    onAmbiguity: OnAmbiguity = 'fail',
  ): { rows: RowPlanBuilder; on: Pairs } {
    if (++this.#followed.count > relationsMax) {
      throw new EntenteError(
        'LIMIT_EXCEEDED',
        `one list's filter and order pass through more than ${relationsMax} relations`,
      )
    }
    const use = useOf(relation.target, { relation, parent })
    const rows = new RowPlanBuilder(this.#planning, use, where, { followed: this.#followed, onAmbiguity })
    return { rows, on: this.link(relation, rows.use, parent) }
  }

  #test(leaf: PredicateLeaf): Filter<LogicalLeaf> {
    if (leaf.kind === 'count') return this.#countTest(leaf)
    if (leaf.kind !== 'related') return { ...leaf, ref: attrOf(this.use, leaf.ref) }
    const { rows, on } = this.#related(leaf, this.use, 'ignore')
    return { kind: 'exists', negated: leaf.negated, plan: rows.plan, on, single: leadsToKey(leaf.relation) }
  }

  /** A parent with no related rows has no group. If 0 passes the test, we look for a group that fails it instead. */
  #countTest(leaf: RelatedCount): Filter<LogicalLeaf> {
    const { rows, on } = this.#related(leaf, this.use, 'ignore')
    const measures = new Measures((field) => attrOf(rows.use, field))
    const ref = measures.attr(countOf(leaf.fields, leaf.distinct))
    const test = mapLeaves(leaf.test, (condition: Condition<Attr>): Condition<Attr> => ({ ...condition, ref }))
    const zeroPasses = this.#planning.decide((params) => rowTest(test, params)({ [ref.name]: 0 }))
    const plan = filter(measures.over(rows.plan, unique(innerOf(on))), zeroPasses ? not<Condition<Attr>>(test) : test)
    return { kind: 'exists', negated: zeroPasses !== leaf.negated, plan, on, single: true }
  }
}

export function breakTies(order: readonly SortKey[], key: readonly Attr[]): SortKey[] {
  const rest = key.filter((attr) => !order.some(({ by }) => by === attr))
  return [...order, ...rest.map((by) => ({ by, ...ascending }))]
}
