/** Plan nodes, filters and tables in words, for `explain` and for messages. No parameter's value is shown. */
import { columnsRead } from '../../expression/index.ts'
import { quote } from '../../runtime/index.ts'
import { type TableName, tablesOf } from '../../source/index.ts'
import { type Condition, type Filter, isJunction, type Operand, type Typed } from '../../values/index.ts'
import type { Attr, JoinNode, Pairs, Plan, PlanFilter, SortKey, SortLimit } from './plan.ts'

export interface NodeDescription {
  readonly operation: string
  readonly detail?: string
}

export function describeNode(plan: Plan): NodeDescription {
  switch (plan.kind) {
    case 'entity':
      return { operation: 'entity', detail: plan.use.entity.name }
    case 'scan':
      return {
        operation: 'read',
        detail: tablesOf(plan.select)
          .map(({ info }) => tableText(info.name))
          .join(', '),
      }
    case 'empty':
      return plan.error ? { operation: 'fail', detail: plan.error.message } : { operation: 'no rows' }
    case 'given':
      return { operation: 'given rows' }
    case 'list':
      return { operation: 'list', detail: `of ${plan.attr.name}` }
    case 'filter':
      return { operation: 'filter', detail: whereText(plan.where) }
    case 'project': {
      const from = columnsRead(plan.expression)
      const renamed = from.some(({ name }) => name !== plan.attr.name)
      return { operation: 'compute', detail: renamed ? `${plan.attr.name} from ${names(from)}` : plan.attr.name }
    }
    case 'union':
      return { operation: 'union' }
    case 'join':
      return { operation: `${plan.type} join`, detail: `on ${pairsText(plan.on)}, ${strategyText(plan)}` }
    case 'bind':
      return { operation: 'send keys', detail: names(plan.set.attrs) }
    case 'group': {
      const by = plan.keys.length > 0 ? [`by ${names(plan.keys)}`] : []
      const aggregates = plan.aggregates.length > 0 ? [`into ${names(plan.aggregates.map(({ attr }) => attr))}`] : []
      return { operation: 'group', detail: [...by, ...aggregates].join(' ') }
    }
    case 'sortLimit':
      return { operation: plan.limit ? 'top' : 'sort', detail: topText(plan) }
    case 'ties':
      return { operation: 'drop the last ties', detail: `in ${orderText(plan.order)}` }
    case 'speculate':
      return { operation: 'try the first rows' }
    case 'lock':
      return { operation: 'lock', detail: plan.use.entity.name }
  }
}

const names = (attrs: readonly Attr[]): string => attrs.map(({ name }) => name).join(', ')

export const pairsText = (on: Pairs): string =>
  on.map(([outer, inner]) => `${outer.name} = ${inner.name}`).join(' and ')

function strategyText({ alike, probe }: JoinNode): string {
  if (alike) return 'telling the left side which keys are alike'
  return probe ? 'sending keys' : 'reading both sides whole'
}

const operandText = (operand: Operand<unknown>): string => (operand.kind === 'literal' ? quote(operand.value) : '?')

function orderText(order: readonly SortKey[]): string {
  const text = ({ by, descending, nullsFirst }: SortKey): string => {
    const key = descending ? `${by.name} desc` : by.name
    return nullsFirst === descending ? key : `${key} nulls ${nullsFirst ? 'first' : 'last'}`
  }
  return order.map(text).join(', ')
}

function topText({ limit, offset, order, per }: SortLimit): string {
  return [
    limit ? operandText(limit) : [],
    offset ? `after ${operandText(offset)}` : [],
    order.length > 0 ? `by ${orderText(order)}` : [],
    per.length > 0 ? `for each ${names(per)}` : [],
  ]
    .flat()
    .join(' ')
}

type Named = Pick<Attr, 'name'>

const signs = { eq: '=', neq: '<>', gt: '>', gte: '>=', lt: '<', lte: '<=' }

function conditionText(condition: Condition<Named>): string {
  const { name } = condition.ref
  if (condition.kind === 'compare') return `${name} ${signs[condition.op]} ${operandText(condition.operand)}`
  const not = condition.negated ? 'not ' : ''
  if (condition.kind === 'null') return `${name} is ${not}null`
  return `${name} ${not}${condition.kind === 'in' ? 'in' : condition.syntax} ${operandText(condition.operand)}`
}

export function whereText(where: PlanFilter | Filter<Condition<Named>>): string {
  if (isJunction(where))
    return where.filters
      .map((inner) => (isJunction(inner) ? `(${whereText(inner)})` : whereText(inner)))
      .join(` ${where.kind} `)
  if (where.kind === 'keys') return `${names(where.refs)} among the keys`
  return where.kind === 'exists'
    ? `${where.negated ? 'no' : 'some'} row with ${pairsText(where.on)}`
    : conditionText(where)
}

export const tableText = ({ schema, table }: TableName): string => (schema ? `${schema}.${table}` : table)

export const placeOf = (source: string, table: TableName, columns: readonly Typed[]): string =>
  `source ${source}, table ${tableText(table)}, column ${columns.map(({ name }) => name).join(' and ')}`
