/** From a query to a plan, without I/O. */
export { leadsToKey, severalMatches } from './bind/cardinality.ts'
export { translateQuery, translateRows } from './bind/selections.ts'
export { CostModel, type Knowledge } from './cost/cost-model.ts'
export { factsOf, sameLink } from './fragments.ts'
export { localise } from './passes/localise.ts'
export { pruneColumns } from './passes/prune-columns.ts'
export { pruneFragments, type Remaining } from './passes/prune-fragments.ts'
export { describeNode, pairsText, whereText } from './plan/describe.ts'
export { boundKeys, inKeys, type JoinKey, withKeys } from './plan/keys.ts'
export { placeOf, tableText } from './plan/places.ts'
export type {
  AggregateCall,
  Attr,
  Bind,
  Empty,
  FilterNode,
  GivenRows,
  GroupNode,
  InTuples,
  JoinNode,
  KeySet,
  LockNode,
  Pairs,
  Plan,
  PlanFilter,
  Project,
  Scan,
  ScanKeys,
  SortKey,
  SortLimit,
  Speculate,
  UnionNode,
  ValueList,
  WhereLeaf,
  WholeTies,
} from './plan/plan.ts'
export { columnOf, selectOf } from './plan/scan.ts'
export type { AnswerShape, Block, QueryPlan, ValueOrigin, ValueShape } from './plan/shape.ts'
export { attrsIn, bottomUp, filter, innerOf, nodesOf, outerOf, outputOf, yields } from './plan/tree.ts'
export { planQuery, planRows } from './planner.ts'
export { type PassName, type Planning, passNames } from './planning.ts'
