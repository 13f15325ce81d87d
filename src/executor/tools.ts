import { Estimates, type Knowledge } from '../planner/estimates.ts'
import type { Tools } from './operators/build.ts'
import type { World } from './survey.ts'

export function toolsOf({ sources, statistics }: World, knowledge: Knowledge): Tools {
  const estimates = new Estimates(knowledge)
  return {
    source: (name) => sources.get(name),
    expectedRows: (plan) => estimates.rows(plan),
    surprised: (source, table) => statistics.doubt(source, table),
  }
}
