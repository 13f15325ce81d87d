/** From a plan to rows and response text. */
export {
  type BlockFetcher,
  type BlockRows,
  dataWriter,
  detectorOf,
  errorsIn,
  fetchQuery,
  type ParentRows,
  queryRow,
  textWriter,
} from './answer.ts'
export type {
  Answer,
  Explanation,
  OnProgress,
  PlanStep,
  PreparedQuery,
  Queries,
  QueryProgress,
  RunContext,
} from './contract.ts'
export { Execution, OverBudget, sizeOf } from './execution.ts'
export { renderPlan } from './explain.ts'
export { addTo, joinKey, positionsOf } from './operators/operator.ts'
export { createQueries } from './queries.ts'
