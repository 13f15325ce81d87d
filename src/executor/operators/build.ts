/** Turns each node of a physical plan into its operator. */
import type { PhysicalPlan } from '../../planner/index.ts'
import { groupOperator } from './aggregate.ts'
import { bindOperator, speculateOperator, unionOperator } from './branches.ts'
import { joinOperator } from './hash-join.ts'
import type { Operator, OperatorBuilder } from './operator.ts'
import { emptyOperator, filterOperator, givenOperator, listOperator, lockOperator, projectOperator } from './rowwise.ts'
import { scanOperator } from './scan.ts'
import { sortLimitOperator, tiesOperator } from './sort-limit.ts'

export function operatorOf(plan: PhysicalPlan, builder: OperatorBuilder): Operator {
  switch (plan.kind) {
    case 'scan':
      return scanOperator(plan, builder)
    case 'empty':
      return emptyOperator(plan)
    case 'given':
      return givenOperator(plan)
    case 'list':
      return listOperator(plan)
    case 'filter':
      return filterOperator(plan, builder)
    case 'project':
      return projectOperator(plan, builder)
    case 'union':
      return unionOperator(plan, builder)
    case 'join':
      return joinOperator(plan, builder)
    case 'bind':
      return bindOperator(plan, builder)
    case 'group':
      return groupOperator(plan, builder)
    case 'sortLimit':
      return sortLimitOperator(plan, builder)
    case 'ties':
      return tiesOperator(plan, builder)
    case 'speculate':
      return speculateOperator(plan, builder)
    case 'lock':
      return lockOperator(plan, builder)
  }
}

export type OperatorDeps = Omit<OperatorBuilder, 'input' | 'observer'>

export function plainBuilder(deps: OperatorDeps): OperatorBuilder {
  const builder: OperatorBuilder = { ...deps, input: (plan) => operatorOf(plan, builder) }
  return builder
}
