/**
 * What all operators share: their interface, and the reading and sending of keys. An operator is a plan node compiled
 * once for all runs. It pushes batches of rows into a sink, and waits if the sink returns a promise (back pressure).
 */
import { type Attr, type KeySet, nodesOf, type PhysicalPlan } from '../../planner/index.ts'
import { must } from '../../runtime/index.ts'
import type { Source, TableInfo } from '../../source/index.ts'
import { type JoinKey, keyOf, type Params, type Row, type Value, withKeys } from '../../values/index.ts'
import { batchesAtOnce } from '../bounds.ts'
import { type Execution, MemoryAccount } from '../execution.ts'

/** The sink may keep and modify the rows. Inputs that run side by side may call it while an earlier call still waits. */
export type RowSink = (rows: Row[]) => Promise<void> | void

export interface Operator {
  /** The attribute in each cell of a row. */
  readonly layout: readonly Attr[]
  run(run: Execution, params: Params, sink: RowSink): Promise<void>
}

/** What making one operator needs. */
export interface OperatorBuilder {
  /** Makes an input's operator. `role` labels it in an explanation. */
  input(plan: PhysicalPlan, role?: string): Operator
  source(name: string): Source
  expectedRows(plan: PhysicalPlan): number
  /** The table has far more rows than its statistics say. */
  onMisestimate(source: string, table: TableInfo): void
  /** Present when the run is measured. */
  readonly observer?: OperatorObserver | undefined
}

export interface OperatorObserver {
  /** A choice that was made while running. */
  note(text: string): void
  statement(text: string): void
  fetched(rows: number): void
}

export function positionOf(layout: readonly Attr[], attr: Attr): number {
  const index = layout.indexOf(attr)
  return must(index < 0 ? undefined : index, `a cell for ${attr.name}`)
}

export const positionsOf = (layout: readonly Attr[], attrs: readonly Attr[]): number[] =>
  attrs.map((attr) => positionOf(layout, attr))

/** The same rows with just these cells. */
export function projected(input: Operator, layout: readonly Attr[]): Operator {
  if (layout.length === input.layout.length && layout.every((attr, index) => attr === input.layout[index])) return input
  const indexes = positionsOf(input.layout, layout)
  const project = (row: Row): Row => indexes.map((index) => row[index] ?? null)
  return { layout, run: (run, params, sink) => input.run(run, params, (rows) => sink(rows.map(project))) }
}

export function append(list: Row[], rows: readonly Row[]): void {
  for (const row of rows) list.push(row)
}

/** All the input's rows. They count against the run's memory until the last has come. */
export async function collect(input: Operator, run: Execution, params: Params): Promise<Row[]> {
  const memory = new MemoryAccount(run)
  const all: Row[] = []
  await input.run(run, params, (rows) => {
    memory.hold(rows)
    append(all, rows)
  })
  memory.free()
  return all
}

/** Runs an input until it ends, or until the sink calls `stop`. Answers whether it ended. */
export async function runUntil(
  input: Operator,
  run: Execution,
  params: Params,
  sink: (rows: Row[], stop: () => never) => ReturnType<RowSink>,
): Promise<boolean> {
  const stopped = Symbol('stopped')
  let open = true
  const stop = (): never => {
    open = false
    throw stopped
  }
  try {
    await input.run(run, params, (rows) => (open ? sink(rows, stop) : stop()))
  } catch (error) {
    if (error !== stopped) throw error
  }
  return open
}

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
  plan: PhysicalPlan,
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
