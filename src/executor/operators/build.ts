import type { Plan } from '../../planner/index.ts'
import { EntenteError } from '../../runtime/index.ts'
import { groupOperator } from './aggregate.ts'
import { bindOperator, speculateOperator, unionOperator } from './branches.ts'
import { joinOperator } from './hash-join.ts'
import type { Operator, OperatorBuilder } from './operator.ts'
import {
  announceOperator,
  emptyOperator,
  filterOperator,
  givenOperator,
  listOperator,
  projectOperator,
} from './rowwise.ts'
import { scanOperator } from './scan.ts'
import { sortLimitOperator, tiesOperator } from './sort-limit.ts'

export function operatorOf(plan: Plan, builder: OperatorBuilder): Operator {
  switch (plan.kind) {
    case 'entity':
      throw new EntenteError('INTERNAL', `${plan.use.entity.name} was not replaced by its tables`)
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
    case 'top':
      return sortLimitOperator(plan, builder)
    case 'ties':
      return tiesOperator(plan, builder)
    case 'attempt':
      return speculateOperator(plan, builder)
    case 'announce':
      return announceOperator(plan, builder)
  }
}

export type OperatorDeps = Omit<OperatorBuilder, 'input' | 'observer'>

export function plainBuilder(tools: OperatorDeps): OperatorBuilder {
  const builder: OperatorBuilder = { ...tools, input: (plan) => operatorOf(plan, builder) }
  return builder
}
