/** From a query to a logical plan, and from that to a physical one. Only `cache/` does I/O. */
export { leadsToKey, severalMatches } from './bind/cardinality.ts'
export { bindQuery, bindRows } from './bind/selections.ts'
export { fingerprinter, PlanCache, type Planned, type QueryFingerprint } from './cache/plan-cache.ts'
export type { PlannerDeps, PlanOptions } from './cache/planning-context.ts'
export { StatisticsCache } from './cache/statistics.ts'
export { CostModel, type Knowledge } from './cost/cost-model.ts'
export { factsOf, sameLink } from './fragments.ts'
export { optimize } from './optimizer.ts'
export { localise } from './passes/localise.ts'
export { pruneColumns } from './passes/prune-columns.ts'
export { pruneFragments, type Remaining } from './passes/prune-fragments.ts'
export { describeNode, pairsText, placeOf, tableText, whereText } from './plan/describe.ts'
export type {
  AggregateCall,
  Attr,
  Empty,
  GivenRows,
  GroupNode,
  InTuples,
  JoinNode,
  KeySet,
  LogicalPlan,
  Pairs,
  Physical,
  PhysicalLeaf,
  PhysicalPlan,
  Plan,
  PlanFilter,
  Project,
  Scan,
  ScanKeys,
  SortKey,
  SortLimit,
  ValueList,
} from './plan/plan.ts'
export { columnOf, selectOf } from './plan/scan.ts'
export type { AnswerShape, Block, PhysicalBlock, QueryPlan, ValueOrigin, ValueShape } from './plan/shape.ts'
export { attrsIn, bottomUp, filter, inKeys, innerOf, nodesOf, outerOf, outputOf, yields } from './plan/tree.ts'
export { type Planning, passNames } from './planning.ts'
