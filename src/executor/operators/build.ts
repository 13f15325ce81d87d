import type { Plan } from '../../planner/plan.ts'
import { EntenteError } from '../../values/errors.ts'
import { attemptOperator, bindOperator, unionOperator } from './branches.ts'
import { groupOperator } from './group.ts'
import { joinOperator } from './join.ts'
import type { Operator, Workshop } from './operator.ts'
import {
  announceOperator,
  computeOperator,
  emptyOperator,
  filterOperator,
  givenOperator,
  listOperator,
} from './rowwise.ts'
import { scanOperator } from './scan.ts'
import { tiesOperator, topOperator } from './top.ts'

export function operatorOf(plan: Plan, workshop: Workshop): Operator {
  switch (plan.kind) {
    case 'entity':
      throw new EntenteError('INTERNAL', `${plan.use.entity.name} was not replaced by its tables`)
    case 'scan':
      return scanOperator(plan, workshop)
    case 'empty':
      return emptyOperator(plan)
    case 'given':
      return givenOperator(plan)
    case 'list':
      return listOperator(plan)
    case 'filter':
      return filterOperator(plan, workshop)
    case 'compute':
      return computeOperator(plan, workshop)
    case 'union':
      return unionOperator(plan, workshop)
    case 'join':
      return joinOperator(plan, workshop)
    case 'bind':
      return bindOperator(plan, workshop)
    case 'group':
      return groupOperator(plan, workshop)
    case 'top':
      return topOperator(plan, workshop)
    case 'ties':
      return tiesOperator(plan, workshop)
    case 'attempt':
      return attemptOperator(plan, workshop)
    case 'announce':
      return announceOperator(plan, workshop)
  }
}

export type Tools = Omit<Workshop, 'input' | 'observer'>

export function plainWorkshop(tools: Tools): Workshop {
  const workshop: Workshop = { ...tools, input: (plan) => operatorOf(plan, workshop) }
  return workshop
}
