/**
 * An operator is a plan node made ready to run, once for all runs. It pushes batches of rows into a sink, and
 * waits for a sink that answers with a promise, so a slow consumer slows the cursor that feeds it.
 */
import type { Attr, Plan } from '../../planner/plan/plan.ts'
import { must } from '../../runtime/errors.ts'
import type { Source } from '../../source/source.ts'
import type { TableInfo } from '../../source/table.ts'
import type { Params } from '../../values/operand.ts'
import type { Row } from '../../values/types.ts'
import { type Execution, MemoryAccount } from '../execution.ts'

/** The rows become the sink's own. Inputs that run side by side may call it while an earlier call still waits. */
export type RowSink = (rows: Row[]) => Promise<void> | void

export interface Operator {
  /** The attribute in each cell of a row. */
  readonly layout: readonly Attr[]
  run(run: Execution, params: Params, sink: RowSink): Promise<void>
}

/** What making one operator needs. */
export interface OperatorBuilder {
  /** Makes an input's operator. `role` labels it in an explanation. */
  input(plan: Plan, role?: string): Operator
  source(name: string): Source
  expectedRows(plan: Plan): number
  /** The table has far more rows than its statistics say. */
  surprised(source: string, table: TableInfo): void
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
