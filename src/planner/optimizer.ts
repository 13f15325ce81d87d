/**
 * The optimiser: from a logical plan to a physical one. Each block goes through `passes` in order, a parent before its
 * children, because a child is planned for the keys and the fragments that its parent's plan will yield.
 */
import { invariant } from '../runtime/index.ts'
import { CostModel } from './cost/cost-model.ts'
import { batchLists } from './passes/batch-lists.ts'
import { delayJoins } from './passes/delay-joins.ts'
import { guardEstimates } from './passes/guard-estimates.ts'
import { insertLocks } from './passes/insert-locks.ts'
import { localise } from './passes/localise.ts'
import { chooseJoinStrategies } from './passes/order-joins.ts'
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
import type { Attr, LogicalPlan, PhysicalPlan, Plan } from './plan/plan.ts'
import type { Block, PhysicalBlock } from './plan/shape.ts'
import { filter, hasExists, inKeys, innerOf, nodesOf, outerOf, yields } from './plan/tree.ts'
import type { PassName, Planning } from './planning.ts'

interface Pass {
  /** The name that switches the pass off. A pass without one is needed for any plan to run. */
  readonly name?: PassName
  readonly run: (plan: Plan, planning: Planning, block: { output: readonly Attr[]; remaining: Remaining }) => Plan
}

const pruneToOutput: Pass = { run: (plan, _, { output }) => pruneColumns(plan, output) }

const passes: readonly Pass[] = [
  { name: 'simplify', run: simplify },
  pruneToOutput,
  { name: 'prune-fragments', run: (plan, planning, { remaining }) => pruneFragments(plan, planning, remaining) },
  { name: 'pair-fragments', run: pairFragments },
  { run: insertLocks },
  { run: localise },
  { name: 'batch-lists', run: batchLists },
  { name: 'push-filters', run: pushFilters },
  { name: 'push-joins', run: pushJoins },
  { name: 'guard-estimates', run: guardEstimates },
  { name: 'delay-joins', run: delayJoins },
  { name: 'try-top', run: tryTop },
  // `try-top` adds limits of its own, and joins can be delayed past those too.
  { name: 'delay-joins', run: delayJoins },
  // Every join needs a strategy, so this always runs. With `order-joins` off, it chooses without regard to cost.
  { run: chooseJoinStrategies },
  { name: 'push-aggregates', run: pushAggregates },
  { name: 'push-top', run: pushTop },
  { name: 'try-tail', run: tryTail },
  pruneToOutput,
]

/** The entry point for every front end. A single statement is a block with no children. */
export const optimize = (logical: Block<LogicalPlan>, planning: Planning): PhysicalBlock =>
  optimizeBlock(logical, undefined, planning, new Map())

function optimizeBlock(
  block: Block<LogicalPlan>,
  parent: Plan | undefined,
  planning: Planning,
  remaining: Remaining,
): PhysicalBlock {
  const { on, output } = block
  const keys = parent && on.length > 0 ? { of: parent, attrs: outerOf(on) } : undefined
  const plan = passes.reduce<Plan>(
    (input, { name, run }) => (!name || planning.enabled(name) ? run(input, planning, { output, remaining }) : input),
    keys ? filter(block.plan, inKeys(keys, innerOf(on))) : block.plan,
  )
  assertPhysical(plan)
  invariant(yields(plan, output), 'the passes keep the attributes that the block outputs')
  const mayReadWhole = keys && planning.enabled('order-joins') && planning.mayReadExtraRows
  const keysMax = mayReadWhole ? new CostModel(planning, keys).keysWorthSending(plan, innerOf(on)) : undefined
  const children = block.children.map((child) => optimizeBlock(child, plan, planning, remaining))
  return { ...block, plan, keys, keysMax, children }
}

function assertPhysical(plan: Plan): asserts plan is PhysicalPlan {
  for (const node of nodesOf(plan)) {
    invariant(node.kind !== 'entity', 'every entity is replaced by its tables')
    invariant(node.kind !== 'filter' || !hasExists(node.where), 'every filter through a relation becomes a join')
  }
}
