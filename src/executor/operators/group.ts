import type { Group } from '../../planner/plan.ts'
import { outputOf } from '../../planner/tree.ts'
import type { Row, Value } from '../../values/types.ts'
import { Memory, sizeOf } from '../run.ts'
import { type Accumulator, accumulatorOf } from './folds.ts'
import { groupKey } from './keys.ts'
import { indexesOf, type Operator, type Workshop } from './operator.ts'

const accumulatorBytes = 160

interface Gathering {
  readonly cells: Row
  readonly accumulators: readonly Accumulator[]
}

export function groupOperator(plan: Group, workshop: Workshop): Operator {
  const input = workshop.input(plan.input)
  const keys = indexesOf(input.layout, plan.keys)
  const keyOf = groupKey(keys)
  const folds = plan.folds.map((fold) => accumulatorOf(fold, indexesOf(input.layout, fold.of)))

  function finish({ cells, accumulators }: Gathering): Row {
    return cells.concat(accumulators.map((accumulator) => accumulator.result()))
  }

  return {
    layout: outputOf(plan),
    async run(run, params, sink) {
      const memory = new Memory(run)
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
