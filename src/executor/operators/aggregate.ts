import type { GroupNode } from '../../planner/plan/plan.ts'
import { outputOf } from '../../planner/plan/tree.ts'
import type { Row, Value } from '../../values/types.ts'
import { MemoryAccount, sizeOf } from '../execution.ts'
import { type Accumulator, accumulatorOf } from './folds.ts'
import { groupKey } from './keys.ts'
import { type Operator, type OperatorBuilder, positionsOf } from './operator.ts'

const accumulatorBytes = 160

interface Gathering {
  readonly cells: Row
  readonly accumulators: readonly Accumulator[]
}

export function groupOperator(plan: GroupNode, builder: OperatorBuilder): Operator {
  const input = builder.input(plan.input)
  const keys = positionsOf(input.layout, plan.keys)
  const keyOf = groupKey(keys)
  const folds = plan.folds.map((fold) => accumulatorOf(fold, positionsOf(input.layout, fold.of)))

  function finish({ cells, accumulators }: Gathering): Row {
    return cells.concat(accumulators.map((accumulator) => accumulator.result()))
  }

  return {
    layout: outputOf(plan),
    async run(run, params, sink) {
      const memory = new MemoryAccount(run)
      const groups = new Map<Value, Gathering>()
      const open = (row: Row): Gathering => {
        const group = {
          cells: keys.map((index) => row[index] ?? null),
          accumulators: folds.map((start) => start(memory)),
        }
        memory.add(sizeOf(group.cells) + folds.length * accumulatorBytes)
        groups.set(keyOf(row), group)
        return group
      }
      if (keys.length === 0) open([])
      await input.run(run, params, (rows) => {
        for (const row of rows) {
          for (const accumulator of (groups.get(keyOf(row)) ?? open(row)).accumulators) accumulator.add(row)
        }
      })
      const rows = Array.from(groups.values(), finish)
      groups.clear()
      memory.free()
      return sink(rows)
    },
  }
}
