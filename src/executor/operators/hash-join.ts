/**
 * A hash join. The right side becomes the table, and the left rows pass through it in their order.
 *
 * With a probe, the left rows wait in chunks while the right rows with their keys are fetched; once too many keys
 * have been sent, the right side is read whole instead. So the left side may be of any size.
 */
import { innerOf, type KeySet, outerOf, type Physical } from '../../planner/index.ts'
import { entry } from '../../runtime/index.ts'
import { type Params, type Row, type Value, withKeys } from '../../values/index.ts'
import { waitingRowsMax, waitingShare, wholeShare } from '../bounds.ts'
import { type Execution, MemoryAccount } from '../execution.ts'
import {
  addTo,
  append,
  groupKey,
  joinKey,
  type KeyReader,
  keyCollector,
  keySender,
  type Operator,
  type OperatorBuilder,
  positionsOf,
  type RowSink,
  runUntil,
} from './operator.ts'

type Strategy = (memory: MemoryAccount, params: Params, sink: RowSink) => Promise<void>

export function joinOperator(plan: Physical<'join'>, builder: OperatorBuilder): Operator {
  const { type, on, probe, overlap, alike } = plan
  const { observer } = builder
  const [left, right] = [builder.input(plan.left), builder.input(plan.right)]
  const outer = positionsOf(left.layout, outerOf(on))
  const [leftKey, keysOf] = [joinKey(outer), keyCollector(outer)]
  const rightKey = joinKey(positionsOf(right.layout, innerOf(on)))
  const absent = type === 'left' ? right.layout.map(() => null) : undefined

  async function build(memory: MemoryAccount, read: (sink: RowSink) => Promise<void>): Promise<JoinTable> {
    const table = new JoinTable(plan, rightKey)
    await read((rows) => {
      memory.hold(rows)
      table.add(rows)
    })
    return table
  }

  const buildWhole = (memory: MemoryAccount, params: Params): Promise<JoinTable> =>
    build(memory, (sink) => right.run(memory.run, params, sink))

  async function emit(rows: readonly Row[], { first, later }: JoinTable, sink: RowSink): Promise<void> {
    if (!widens(plan)) return sink(rows.filter((row) => first.has(leftKey(row)) === (type === 'semi')))
    let joined: Row[] = []
    for (const row of rows) {
      const key = leftKey(row)
      const match = first.get(key) ?? absent
      if (match) joined.push(row.concat(match))
      if (later.size > 0) for (const other of later.get(key) ?? []) joined.push(row.concat(other))
      if (joined.length < waitingRowsMax) continue
      await sink(joined)
      joined = []
    }
    return sink(joined)
  }

  async function rightFirst(memory: MemoryAccount, params: Params, sink: RowSink): Promise<void> {
    const table = await buildWhole(memory, params)
    if (table.first.size > 0 || type === 'left' || type === 'anti')
      await left.run(memory.run, params, (rows) => emit(rows, table, sink))
  }

  /** Reads the left rows, and hands them to `flush` in chunks; or as they come, once there is nothing to wait for. */
  async function inChunks(
    run: Execution,
    params: Params,
    ready: () => unknown,
    flush: (rows: Row[]) => Promise<void>,
  ): Promise<void> {
    const memory = new MemoryAccount(run)
    let waiting: Row[] = []
    const handOver = (): Promise<void> => {
      const rows = waiting
      waiting = []
      memory.free()
      return flush(rows)
    }
    await left.run(run, params, (rows) => {
      memory.hold(rows)
      append(waiting, rows)
      const full = waiting.length >= waitingRowsMax || memory.bytes >= waitingShare * run.limits.memoryBytes
      return full || ready() ? handOver() : undefined
    })
    if (waiting.length > 0) await handOver()
  }

  async function sideBySide(memory: MemoryAccount, params: Params, sink: RowSink): Promise<void> {
    let whole: JoinTable | undefined
    const building = buildWhole(memory, params).then((table) => {
      whole = table
      return table
    })
    const flush = async (rows: Row[]): Promise<void> => emit(rows, await building, sink)
    await Promise.all([inChunks(memory.run, params, () => whole, flush), building])
  }

  /** Reads the whole right side; `undefined` if it is so much larger than expected that sending keys is better after all. */
  async function tryWhole(memory: MemoryAccount, params: Params): Promise<JoinTable | undefined> {
    const { run } = memory
    let fits = true
    const table = await build(memory, async (into) => {
      fits = await runUntil(right, run, params, (rows, stop) =>
        memory.bytes > wholeShare * run.limits.memoryBytes ? stop() : into(rows),
      )
    })
    if (fits) return table
    observer?.note('the right side was too large to be read whole')
    memory.free()
    return undefined
  }

  function probing({ set, keysMax }: NonNullable<Physical<'join'>['probe']>): Strategy {
    const send = keySender(plan.right, right, set, builder)
    return (memory, params, sink) => {
      const { run } = memory
      let keysSent = 0
      let switching: Promise<JoinTable | undefined> | undefined
      let whole: JoinTable | undefined
      const flush = async (rows: Row[]): Promise<void> => {
        const keys = whole ? [] : [...keysOf(rows).values()]
        keysSent += keys.length
        if (keysSent > keysMax) {
          switching ??= tryWhole(memory, params)
          whole = await switching
          if (whole) observer?.note('switched: too many keys, so the right side was read whole')
        }
        if (whole) return emit(rows, whole, sink)
        const chunk = new MemoryAccount(run)
        const table = await build(chunk, (into) => send(run, params, keys, into))
        await emit(rows, table, sink).finally(() => chunk.free())
      }
      return inChunks(run, params, () => whole, flush)
    }
  }

  function tellingAlike(set: KeySet, otherwise: Strategy): Strategy {
    const likeness = groupKey(positionsOf(right.layout, set.attrs))
    return async (memory, params, sink) => {
      const table = await tryWhole(memory, params)
      if (!table) return otherwise(memory, params, sink)
      const sets = new Map<Value, Value[]>()
      for (const [key, row] of table.first) entry(sets, likeness(row), () => []).push(key)
      return left.run(memory.run, withKeys(params, set, [...sets.values()]), (rows) => emit(rows, table, sink))
    }
  }

  const unprobed = overlap ? sideBySide : rightFirst
  const usual = probe ? probing(probe) : unprobed
  const strategy = alike ? tellingAlike(alike, usual) : usual
  return {
    layout: widens(plan) ? [...left.layout, ...right.layout] : left.layout,
    run(run, params, sink) {
      const memory = new MemoryAccount(run)
      return strategy(memory, params, sink).finally(() => memory.free())
    },
  }
}

const noCells: Row = []

const widens = ({ type }: Physical<'join'>): boolean => type === 'inner' || type === 'left'

/** The right side of the join, by key. Most keys have one row, so a list is allocated only for the others. */
class JoinTable {
  /** The first row of each key. It has no cells if the join only asks whether there is one. */
  readonly first = new Map<Value, Row>()
  readonly later = new Map<Value, Row[]>()
  readonly #join: Physical<'join'>
  readonly #keyOf: KeyReader

  constructor(join: Physical<'join'>, keyOf: KeyReader) {
    this.#join = join
    this.#keyOf = keyOf
  }

  add(rows: readonly Row[]): void {
    const keepsCells = widens(this.#join)
    for (const row of rows) {
      const key = this.#keyOf(row)
      if (key === null) continue
      if (!keepsCells) this.first.set(key, noCells)
      else if (!this.first.has(key)) this.first.set(key, row)
      else if (!this.#join.single) addTo(this.later, key, row)
    }
  }
}
