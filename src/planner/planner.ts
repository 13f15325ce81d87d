/** Query to plan. The passes run in the order of `passes` on each block, a parent before its children. */
import type { Field } from '../catalog/index.ts'
import type { Query, RowSet } from '../query/index.ts'
import { translateQuery, translateRows } from './bind/selections.ts'
import { CostModel } from './cost/cost-model.ts'
import { batchLists } from './passes/batch-lists.ts'
import { delayJoins } from './passes/delay-joins.ts'
import { localise } from './passes/localise.ts'
import { orderJoins } from './passes/order-joins.ts'
import { pairFragments } from './passes/pair-fragments.ts'
import { pruneColumns } from './passes/prune-columns.ts'
import { pruneFragments, type Remaining } from './passes/prune-fragments.ts'
import { pushAggregates } from './passes/push-aggregates.ts'
import { pushFilters } from './passes/push-filters.ts'
import { pushJoins } from './passes/push-joins.ts'
import { pushTop } from './passes/push-top.ts'
import { simplify } from './passes/simplify.ts'
import { tryTail } from './passes/try-tail.ts'
import { tryTop } from './passes/try-top.ts'
import { watchSizes } from './passes/watch-sizes.ts'
import { inKeys } from './plan/keys.ts'
import type { Attr, Plan } from './plan/plan.ts'
import type { Block, QueryPlan } from './plan/shape.ts'
import { filter, innerOf, outerOf } from './plan/tree.ts'
import type { PassName, Planning } from './planning.ts'

interface Pass {
  /** A pass without a name is needed for any plan to run. */
  readonly name?: PassName
  readonly run: (plan: Plan, planning: Planning, block: { output: readonly Attr[]; remaining: Remaining }) => Plan
}

const onlyWanted: Pass = { run: (plan, _, { output }) => pruneColumns(plan, output) }

const passes: readonly Pass[] = [
  { name: 'simplify', run: simplify },
  onlyWanted,
  { name: 'prune-fragments', run: (plan, planning, { remaining }) => pruneFragments(plan, planning, remaining) },
  { name: 'pair-fragments', run: pairFragments },
  { run: localise },
  { name: 'push-filters', run: (plan, planning) => pushFilters(batchLists(plan, planning), planning) },
  { name: 'push-joins', run: pushJoins },
  { name: 'order-joins', run: watchSizes },
  { name: 'delay-joins', run: delayJoins },
  { name: 'try-top', run: tryTop },
  // A guess is a page too.
  { name: 'delay-joins', run: delayJoins },
  { run: orderJoins },
  { name: 'push-aggregates', run: pushAggregates },
  { name: 'push-top', run: pushTop },
  { name: 'try-top', run: tryTail },
  onlyWanted,
]

export function planQuery(query: Query, planning: Planning): QueryPlan {
  const { blocks, shape } = translateQuery(query, planning)
  const remaining: Remaining = new Map()
  return { shape, blocks: blocks.map((block) => optimise(block, undefined, planning, remaining)) }
}

export function planRows(rows: RowSet, fields: readonly Field[], planning: Planning): Block {
  return optimise(translateRows(rows, fields, planning), undefined, planning, new Map())
}

function optimise(block: Block, parent: Plan | undefined, planning: Planning, remaining: Remaining): Block {
  const { on, output } = block
  const keys = parent && on.length > 0 ? { of: parent, attrs: outerOf(on) } : undefined
  const plan = passes.reduce(
    (input, { name, run }) => (!name || planning.enabled(name) ? run(input, planning, { output, remaining }) : input),
    keys ? filter(block.plan, inKeys(keys, innerOf(on))) : block.plan,
  )
  const mayReadWhole = keys && planning.enabled('order-joins') && !planning.announces && !planning.lock
  const keysMax = mayReadWhole ? new CostModel(planning, keys).keysWorthSending(plan, innerOf(on)) : undefined
  return {
    ...block,
    plan,
    keys,
    keysMax,
    children: block.children.map((child) => optimise(child, plan, planning, remaining)),
  }
}
