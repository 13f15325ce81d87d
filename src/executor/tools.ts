import { Estimates } from '../planner/estimates.ts'
import type { Planning } from '../planner/planning.ts'
import type { Tools } from './operators/build.ts'
import type { World } from './survey.ts'

export function toolsOf({ sources, statistics }: World, planning: Pick<Planning, 'params' | 'statistics'>): Tools {
  const estimates = new Estimates(planning)
  return {
    source: (name) => sources.get(name),
    expectedRows: (plan) => estimates.rows(plan),
    surprised: (source, table) => statistics.doubt(source, table),
  }
}
