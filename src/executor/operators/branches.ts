/** The operators that choose among their inputs, or run one several times. */
import type { Physical } from '../../planner/index.ts'
import { resolve } from '../../values/index.ts'
import {
  collect,
  keyCollector,
  keySender,
  type Operator,
  type OperatorBuilder,
  positionsOf,
  projected,
} from './operator.ts'

export function unionOperator({ inputs: plans, output }: Physical<'union'>, builder: OperatorBuilder): Operator {
  const inputs = plans.map((plan) => projected(builder.input(plan), output))
  return {
    layout: output,
    async run(run, params, sink) {
      await Promise.all(inputs.map((input) => input.run(run, params, sink)))
    },
  }
}

export function bindOperator(plan: Physical<'bind'>, builder: OperatorBuilder): Operator {
  const { set, output, fallback } = plan
  const keys = builder.input(plan.keys, 'keys')
  const keysOf = keyCollector(positionsOf(keys.layout, set.attrs))
  const send = keySender(plan.input, projected(builder.input(plan.input), output), set, builder)
  const otherwise = fallback && projected(builder.input(fallback.plan, 'otherwise'), output)
  const keysMax = fallback?.keysMax ?? Infinity
  const { observer } = builder
  return {
    layout: output,
    async run(run, params, sink) {
      const rows = await collect(keys, run, params)
      // The rows are counted and not their keys, because it is the rows that were cut off at the limit.
      if (!otherwise || rows.length <= keysMax) return send(run, params, [...keysOf(rows).values()], sink)
      observer?.note(`switched: more than ${keysMax} keys`)
      return otherwise.run(run, params, sink)
    },
  }
}

export function speculateOperator(plan: Physical<'speculate'>, builder: OperatorBuilder): Operator {
  const cheap = projected(builder.input(plan.input), plan.output)
  const otherwise = projected(builder.input(plan.otherwise, 'otherwise'), plan.output)
  const { observer } = builder
  return {
    layout: plan.output,
    async run(run, params, sink) {
      const rows = await collect(cheap, run, params)
      if (rows.length >= resolve(plan.enough, params)) return sink(rows)
      observer?.note('switched: too few rows were left')
      return otherwise.run(run, params, sink)
    },
  }
}
