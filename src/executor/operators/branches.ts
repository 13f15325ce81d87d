/** The operators that choose among their inputs, or run one several times. */
import type { Attempt, Bind, Union } from '../../planner/plan.ts'
import { resolve } from '../../values/operand.ts'
import { keyCollector, keySender } from './keys.ts'
import { collect, indexesOf, type Operator, projected, type Workshop } from './operator.ts'

export function unionOperator({ inputs: plans, output }: Union, workshop: Workshop): Operator {
  const inputs = plans.map((plan) => projected(workshop.input(plan), output))
  return {
    layout: output,
    async run(run, params, sink) {
      await Promise.all(inputs.map((input) => input.run(run, params, sink)))
    },
  }
}

export function bindOperator(plan: Bind, workshop: Workshop): Operator {
  const { set, output, fallback } = plan
  const keys = workshop.input(plan.keys, 'keys')
  const keysOf = keyCollector(indexesOf(keys.layout, set.attrs))
  const send = keySender(plan.input, projected(workshop.input(plan.input), output), set, workshop)
  const otherwise = fallback && projected(workshop.input(fallback.plan, 'otherwise'), output)
  const keysMax = fallback?.keysMax ?? Infinity
  const { observer } = workshop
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

export function attemptOperator(plan: Attempt, workshop: Workshop): Operator {
  const guess = projected(workshop.input(plan.input), plan.output)
  const otherwise = projected(workshop.input(plan.otherwise, 'otherwise'), plan.output)
  const { observer } = workshop
  return {
    layout: plan.output,
    async run(run, params, sink) {
      const rows = await collect(guess, run, params)
      if (rows.length >= resolve(plan.enough, params)) return sink(rows)
      observer?.note('switched: too few rows were left')
      return otherwise.run(run, params, sink)
    },
  }
}
