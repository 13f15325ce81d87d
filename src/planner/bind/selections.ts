/** Binds a query's selections to blocks of logical plans, and to the shape that assembles their rows into an answer. */
import { type Entity, type Field, partsOf, type Relation } from '../../catalog/index.ts'
import type { FieldTerm, GroupCondition, Measure, Query, RowSet, Selection } from '../../query/index.ts'
import { must } from '../../runtime/index.ts'
import { type Filter, literal, mapLeaves } from '../../values/index.ts'
import type { Attr, EntityUse, LogicalLeaf, LogicalPlan, Pairs } from '../plan/plan.ts'
import { joinsMax } from '../plan/scan.ts'
import type { AnswerShape, Block, QueryPlan, ValueShape } from '../plan/shape.ts'
import { filter, innerOf, outerOf, unique } from '../plan/tree.ts'
import type { Planning } from '../planning.ts'
import { leadsToKey } from './cardinality.ts'
import { Measures } from './measures.ts'
import { attrOf, breakTies, RowPlanBuilder, useOf } from './rows.ts'

type Of<Kind extends Selection['kind']> = Extract<Selection, { kind: Kind }>

/** A block that is still being built. */
interface Draft {
  readonly rows?: RowPlanBuilder
  readonly output: Attr[]
  readonly children: Block<LogicalPlan>[]
}

/** What the members of one object are read from. */
interface Place {
  readonly draft: Draft
  readonly use?: EntityUse
  readonly value?: (term: FieldTerm) => AnswerShape
  readonly measure?: (measure: Measure) => AnswerShape
  readonly nodes?: (select: readonly Selection[]) => AnswerShape
}

export function bindQuery(query: Query, planning: Planning): QueryPlan<Block<LogicalPlan>> {
  const draft: Draft = { output: [], children: [] }
  return { shape: new SelectionBinder(planning).object(query.select, { draft }), blocks: draft.children }
}

export function bindRows(set: RowSet, fields: readonly Field[], planning: Planning): Block<LogicalPlan> {
  const rows = new RowPlanBuilder(planning, useOf(set.entity), set.where, { given: set.origin === 'given' })
  rows.page(set, [])
  const output = fields.map((field) => attrOf(rows.use, field))
  return { name: set.entity.name, plan: rows.plan, output, on: [], children: [] }
}

class SelectionBinder {
  readonly #planning: Planning

  constructor(planning: Planning) {
    this.#planning = planning
  }

  object(select: readonly Selection[], place: Place, present?: Attr): AnswerShape {
    return { kind: 'object', present, members: select.map((member) => [member.as, this.#member(member, place)]) }
  }

  #member(selection: Selection, place: Place): AnswerShape {
    switch (selection.kind) {
      case 'constant':
        return selection
      case 'value':
        return must(place.value, 'a row')(selection.term)
      case 'measure':
        return must(place.measure, 'a summary or a group')(selection.measure)
      case 'nodes':
        return must(place.nodes, 'a summary')(selection.select)
      case 'object':
        return this.object(selection.select, place)
      case 'rows':
        return this.#inline(selection, place) ?? this.#rows(selection, place)
      case 'summary':
        return this.#summary(selection, place)
      case 'groups':
        return this.#groups(selection, place)
    }
  }

  #open({ entity, origin, where }: RowSet, place: Place): { rows: RowPlanBuilder; on: Pairs } {
    const relation = typeof origin === 'string' ? undefined : origin
    const use = useOf(entity, relation && { relation, parent: must(place.use, 'a parent row') })
    const rows = new RowPlanBuilder(this.#planning, use, where, { given: origin === 'given' })
    const on = relation ? must(place.draft.rows).link(relation, use, place.use) : []
    place.draft.output.push(...outerOf(on))
    return { rows, on }
  }

  #rowPlace(draft: Draft, use: EntityUse): Place {
    const key = this.#planning.withKeys ? use.entity.key.map((field) => attrOf(use, field)) : []
    draft.output.push(...key)
    return {
      draft,
      use,
      value: ({ field }) => ({
        ...value(draft, attrOf(use, field), field, use.entity, field, key),
        required: !field.nullable,
      }),
    }
  }

  #rows({ as, rows: set, single, select }: Omit<Of<'rows'>, 'kind'>, parent: Place): AnswerShape {
    const { rows, on } = this.#open(set, parent)
    const relation = single && typeof set.origin !== 'string' ? set.origin : undefined
    if (relation) must(parent.draft.rows).checkSingle({ relation, where: set.where }, parent.use)
    rows.page(relation && !leadsToKey(relation) ? { ...set, limit: set.limit ?? literal(1) } : set, innerOf(on))
    const draft: Draft = { rows, output: [], children: [] }
    const of = this.object(select, this.#rowPlace(draft, rows.use))
    const block = parent.draft.children.push(finish(as, rows.plan, on, draft)) - 1
    return single ? { kind: 'first', block, of, absent: null } : { kind: 'list', block, of }
  }

  /** Joins a `one` relation into its parent's block where one statement can read both, which saves a round trip. */
  #inline({ rows: set, single, select }: Of<'rows'>, { draft, use }: Place): AnswerShape | undefined {
    const { origin: relation, where, limit, offset } = set
    if (!single || typeof relation === 'string' || limit || offset || !draft.rows) return undefined
    if (!this.#planning.mayReadExtraRows || !this.#planning.enabled('push-joins') || !joinsAtSource(relation))
      return undefined
    if (draft.rows.relationsFollowed >= joinsMax) return undefined
    const joined = draft.rows.follow({ relation, where }, use)
    draft.output.push(joined.present)
    return this.object(select, this.#rowPlace(draft, joined.use), joined.present)
  }

  #summary({ as, rows: set, select }: Of<'summary'>, parent: Place): AnswerShape {
    const nodes = (members: readonly Selection[]): AnswerShape =>
      this.#rows({ as: `${as}.nodes`, rows: set, single: false, select: members }, parent)
    const wanted = measuresIn(select)
    if (wanted.length === 0) return this.object(select, { ...parent, nodes })
    const { rows, on } = this.#open(set, parent)
    if (set.limit || set.offset || set.distinctOn.length > 0) rows.page(set, innerOf(on))
    const measures = new Measures((field) => attrOf(rows.use, field))
    const draft: Draft = { output: wanted.map((measure) => measures.attr(measure)), children: [] }
    const block = parent.draft.children.push(finish(as, measures.over(rows.plan, unique(innerOf(on))), on, draft)) - 1
    const measure = (wanted: Measure): AnswerShape => {
      const of = measured(draft, measures, wanted, set.entity)
      return { kind: 'first', block, of, absent: wanted.fn === 'count' ? 0 : null }
    }
    return this.object(select, { ...parent, nodes, measure })
  }

  #groups({ as, rows: set, grouping, select }: Of<'groups'>, parent: Place): AnswerShape {
    const { rows, on } = this.#open(set, parent)
    if (set.limit || set.offset || set.distinctOn.length > 0) rows.page(set, innerOf(on))
    const keys = grouping.keys.map((term) => rows.term(term))
    const measures = new Measures((field) => attrOf(rows.use, field))
    const attr = (term: FieldTerm | Measure): Attr => (term.kind === 'field' ? rows.term(term) : measures.attr(term))
    const draft: Draft = { output: [], children: [] }
    const of = this.object(select, {
      draft,
      value: (term) =>
        value(draft, attr(term), term.field, term.path.at(-1)?.relation.target ?? set.entity, term.field),
      measure: (measure) => measured(draft, measures, measure, set.entity),
    })
    const having: Filter<LogicalLeaf>[] = [
      mapLeaves(grouping.having, (test: GroupCondition): Filter<LogicalLeaf> => ({ ...test, ref: attr(test.ref) })),
    ]
    if (keys.length === 0) having.push({ kind: 'compare', ref: measures.count(), op: 'gt', operand: literal('0') })
    const order = grouping.order.map(({ by, descending, nullsFirst }) => ({ by: attr(by), descending, nullsFirst }))
    const per = unique(innerOf(on))
    const input = filter(measures.over(rows.plan, unique([...per, ...keys])), ...having)
    const { limit, offset } = grouping
    const sorted = order.length > 0 || limit || offset
    const plan: LogicalPlan = sorted
      ? { kind: 'sortLimit', input, order: breakTies(order, keys), per, limit, offset }
      : input
    return { kind: 'list', block: parent.draft.children.push(finish(as, plan, on, draft)) - 1, of }
  }
}

function finish(name: string, plan: LogicalPlan, on: Pairs, { output, children }: Draft): Block<LogicalPlan> {
  return { name, plan, on, output: unique([...output, ...innerOf(on)]), children }
}

function value(
  draft: Draft,
  attr: Attr,
  domain: ValueShape['domain'],
  entity: Entity,
  field?: Field,
  key: readonly Attr[] = [],
): ValueShape {
  draft.output.push(attr)
  return { kind: 'value', attr, domain, required: false, subject: { entity, field, key } }
}

function measured(draft: Draft, measures: Measures, measure: Measure, entity: Entity): AnswerShape {
  const [field] = measure.fields
  return value(draft, measures.attr(measure), { type: measure.type, scale: field?.scale }, entity, field)
}

function measuresIn(select: readonly Selection[]): Measure[] {
  return select.flatMap((member) => {
    if (member.kind === 'object') return measuresIn(member.select)
    return member.kind === 'measure' ? [member.measure] : []
  })
}

function joinsAtSource(relation: Relation): boolean {
  const { owner, target, on } = relation
  if (target.from.kind !== 'part' || !leadsToKey(relation)) return false
  const { source } = target.from
  return (
    on.every(([mine, theirs]) => mine.type === theirs.type) &&
    partsOf(owner.from).every((part) => part.source === source)
  )
}
