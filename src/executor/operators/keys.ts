/** Reading keys from rows, and sending them into a plan in batches. */
import { type JoinKey, withKeys } from '../../planner/plan/keys.ts'
import type { KeySet, Plan } from '../../planner/plan/plan.ts'
import { nodesOf } from '../../planner/plan/tree.ts'
import type { Params } from '../../values/operand.ts'
import { keyOf, type Row, type Value } from '../../values/types.ts'
import { batchesAtOnce } from '../bounds.ts'
import type { Execution } from '../execution.ts'
import type { Operator, OperatorBuilder, RowSink } from './operator.ts'

export type KeyReader = (row: Row) => Value

/** Null where a cell is null or bad, since those join nothing. */
export function joinKey(indexes: readonly number[]): KeyReader {
  const [only] = indexes
  if (only !== undefined && indexes.length === 1) {
    return (row) => {
      const cell = row[only] as Value
      return typeof cell === 'object' ? null : cell
    }
  }
  return (row) => {
    const cells = indexes.map((index) => row[index])
    return cells.some((cell) => typeof cell === 'object') ? null : JSON.stringify(cells)
  }
}

/** In grouping, nulls are equal. */
export function groupKey(indexes: readonly number[]): KeyReader {
  const [only] = indexes
  if (only === undefined) return () => null
  const ofAll: KeyReader = (row) => keyOf(indexes.map((index) => row[index] ?? null))
  return indexes.length > 1 ? ofAll : (row) => (typeof row[only] === 'object' ? ofAll(row) : (row[only] as Value))
}

/** The distinct keys of some rows, by their `joinKey`. */
export function keyCollector(indexes: readonly number[]): (rows: readonly Row[]) => Map<Value, JoinKey> {
  const read = joinKey(indexes)
  return (rows) => {
    const keys = new Map<Value, JoinKey>()
    for (const row of rows) {
      const key = read(row)
      if (key !== null && !keys.has(key))
        keys.set(key, indexes.length === 1 ? key : indexes.map((index) => row[index] as Value))
    }
    return keys
  }
}

export function addTo(groups: Map<Value, Row[]>, key: Value, row: Row): void {
  const group = groups.get(key)
  if (group) group.push(row)
  else groups.set(key, [row])
}

export type KeySender = (run: Execution, params: Params, keys: readonly JoinKey[], sink: RowSink) => Promise<void>

/** Runs the plan's operator for each batch of keys, none longer than the sources that get them can take. */
export function keySender(
  plan: Plan,
  input: Operator,
  set: KeySet,
  builder: Pick<OperatorBuilder, 'source'>,
): KeySender {
  const receivers = nodesOf(plan).flatMap((node) =>
    node.kind === 'scan' && node.keys.some((keys) => keys.set === set) ? [node.source] : [],
  )
  const lengthMax = Math.min(...receivers.map((source) => builder.source(source).listLengthMax))

  async function inBatches(run: Execution, params: Params, keys: readonly JoinKey[], sink: RowSink): Promise<void> {
    const length = Math.ceil(keys.length / Math.ceil(keys.length / lengthMax))
    let next = 0
    const work = async (): Promise<void> => {
      while (next < keys.length) {
        next += length
        await input.run(run, withKeys(params, set, keys.slice(next - length, next)), sink)
      }
    }
    await Promise.all(Array.from({ length: batchesAtOnce }, work))
  }

  return (run, params, keys, sink) => {
    if (keys.length === 0) return Promise.resolve()
    return keys.length <= lengthMax
      ? input.run(run, withKeys(params, set, keys), sink)
      : inBatches(run, params, keys, sink)
  }
}
