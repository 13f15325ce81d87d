/** Sorting and paging. With a limit, only the rows that may still be on the page are held. */
import type { Attr, Physical, SortKey } from '../../planner/index.ts'
import {
  BadValue,
  byKeys,
  type Cell,
  type Comparator,
  cellComparator,
  type Row,
  resolve,
  type Value,
} from '../../values/index.ts'
import { MemoryAccount, Misordered, sizeOf } from '../execution.ts'
import {
  collect,
  groupKey,
  type Operator,
  type OperatorBuilder,
  positionOf,
  positionsOf,
  runUntil,
} from './operator.ts'

/** Bad values come last in either direction, so that a page on which none was fetched is not shifted by them. */
function comparatorFor(key: SortKey): Comparator<Cell> {
  const compare = cellComparator(key.by.type, key)
  return (a, b) => Number(a instanceof BadValue) - Number(b instanceof BadValue) || compare(a, b)
}

function rowComparator(order: readonly SortKey[], layout: readonly Attr[]): Comparator<Row> {
  return byKeys(order.map((key) => ({ index: positionOf(layout, key.by), compare: comparatorFor(key) })))
}

interface Candidates {
  readonly rows: Row[]
  /** A row that does not sort before this one is past the page. */
  last?: Row | undefined
}

export function sortLimitOperator(plan: Physical<'sortLimit'>, builder: OperatorBuilder): Operator {
  const input = builder.input(plan.input)
  const compare = rowComparator(plan.order, input.layout)
  const keyOf = groupKey(positionsOf(input.layout, plan.per))
  const sortedBy = plan.finishes ? plan.order.map(({ by }) => positionOf(input.layout, by)) : []
  const anyWillDo = plan.order.length === 0 && plan.per.length === 0
  return {
    layout: input.layout,
    async run(run, params, sink) {
      const start = plan.offset ? resolve(plan.offset, params) : 0
      const end = start + (plan.limit ? resolve(plan.limit, params) : Infinity)
      if (end === start) return
      const memory = new MemoryAccount(run)
      const groups = new Map<Value, Candidates>()

      function offer(row: Row): number {
        for (const index of sortedBy) if (row[index] instanceof BadValue) throw new Misordered()
        const key = keyOf(row)
        let group = groups.get(key)
        if (!group) {
          group = { rows: [] }
          groups.set(key, group)
        }
        if (group.last && compare(row, group.last) >= 0) return group.rows.length
        memory.add(sizeOf(row))
        if (group.rows.push(row) >= 2 * end) {
          for (const dropped of group.rows.sort(compare).splice(end)) memory.add(-sizeOf(dropped))
          group.last = group.rows.at(-1)
        }
        return group.rows.length
      }

      await runUntil(input, run, params, (rows, stop) => {
        for (const row of rows) if (offer(row) >= end && anyWillDo) stop()
      })
      memory.free()
      return sink([...groups.values()].flatMap(({ rows }) => rows.sort(compare).slice(start, end)))
    },
  }
}

export function tiesOperator(plan: Physical<'ties'>, builder: OperatorBuilder): Operator {
  const input = builder.input(plan.input)
  const compare = rowComparator(plan.order, input.layout)
  return {
    layout: input.layout,
    async run(run, params, sink) {
      const rows = await collect(input, run, params)
      const last = rows.length < resolve(plan.limit, params) ? undefined : rows.at(-1)
      return sink(last ? rows.filter((row) => compare(row, last) !== 0) : rows)
    },
  }
}
