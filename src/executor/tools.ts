import { CostModel, type Knowledge } from '../planner/cost/cost-model.ts'
import type { OperatorDeps } from './operators/build.ts'
import type { PlannerDeps } from './planning-context.ts'

export function operatorDepsOf({ sources, statistics }: PlannerDeps, knowledge: Knowledge): OperatorDeps {
  const estimates = new CostModel(knowledge)
  return {
    source: (name) => sources.get(name),
    expectedRows: (plan) => estimates.rows(plan),
    surprised: (source, table) => statistics.doubt(source, table),
  }
}
