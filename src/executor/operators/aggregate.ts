/** Hash aggregation: the operator, and the accumulators that hold the running state of one aggregate in one group. */
import { type AggregateCall, outputOf, type Physical } from '../../planner/index.ts'
import { must } from '../../runtime/index.ts'
import {
  addDecimals,
  BadValue,
  type Cell,
  comparatorOf,
  parseDecimal,
  type Row,
  type Value,
} from '../../values/index.ts'
import { MemoryAccount, sizeOf } from '../execution.ts'
import { groupKey, type Operator, type OperatorBuilder, positionsOf } from './operator.ts'

const accumulatorBytes = 160

interface Gathering {
  readonly cells: Row
  readonly accumulators: readonly Accumulator[]
}

export function groupOperator(plan: Physical<'group'>, builder: OperatorBuilder): Operator {
  const input = builder.input(plan.input)
  const keys = positionsOf(input.layout, plan.keys)
  const keyOf = groupKey(keys)
  const aggregates = plan.aggregates.map((call) => accumulatorOf(call, positionsOf(input.layout, call.of)))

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
          accumulators: aggregates.map((start) => start(memory)),
        }
        memory.add(sizeOf(group.cells) + aggregates.length * accumulatorBytes)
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

export interface Accumulator {
  add(row: Row): void
  result(): Cell
}

type Good = NonNullable<Value>

/** Digits that a double always holds exactly. */
const exactDigits = 15

/** Adds decimals exactly: as whole multiples of their last digit while a double holds that, else as text. */
class DecimalSum {
  /** By the number of digits after the point. */
  readonly #units: number[] = []
  #rest = '0'

  add(value: Good): void {
    const text = String(value)
    const point = text.indexOf('.')
    const scale = point < 0 ? 0 : text.length - point - 1
    const units =
      text.length > exactDigits ? Number.NaN : Math.round(Number(value) * 10 ** scale) + (this.#units[scale] ?? 0)
    if (Number.isSafeInteger(units)) this.#units[scale] = units
    else this.#rest = addDecimals(this.#rest, text)
  }

  result(): string {
    return this.#units.reduce(
      (sum, units, scale) => addDecimals(sum, must(parseDecimal(`${units}e-${scale}`))),
      this.#rest,
    )
  }
}

class FloatSum {
  #sum = 0

  add(value: Good): void {
    this.#sum += Number(value)
  }

  result(): Cell {
    return Number.isFinite(this.#sum) ? this.#sum : new BadValue(String(this.#sum), 'is too large for a float')
  }
}

class Extreme {
  #best: Value = null

  constructor(readonly beats: (value: Value, best: Value) => boolean) {}

  add(value: Good): void {
    if (this.#best === null || this.beats(value, this.#best)) this.#best = value
  }

  result(): Cell {
    return this.#best
  }
}

/** Passes over nulls, and is bad if any value is. */
class OverValues implements Accumulator {
  #seen = false
  #bad: BadValue | undefined

  constructor(
    readonly index: number,
    readonly values: { add(value: Good): void; result(): Cell },
    readonly ofNone: Value,
  ) {}

  add(row: Row): void {
    const cell = row[this.index] ?? null
    if (typeof cell !== 'object') {
      this.#seen = true
      this.values.add(cell)
    } else if (cell) this.#bad ??= cell
  }

  result(): Cell {
    return this.#bad ?? (this.#seen ? this.values.result() : this.ofNone)
  }
}

class Count implements Accumulator {
  #count = 0

  constructor(readonly counts: (row: Row) => boolean) {}

  add(row: Row): void {
    if (this.counts(row)) this.#count++
  }

  result(): Cell {
    return String(this.#count)
  }
}

class Any implements Accumulator {
  #cell: Cell = null

  constructor(readonly index: number) {}

  add(row: Row): void {
    this.#cell ??= row[this.index] ?? null
  }

  result(): Cell {
    return this.#cell
  }
}

/** `indexes` are the cells of the call's arguments. */
function accumulatorOf(
  { fn, attr, distinct }: AggregateCall,
  indexes: readonly number[],
): (memory: MemoryAccount) => Accumulator {
  const [index = 0] = indexes
  switch (fn) {
    case 'count':
      return counter(indexes, distinct)
    case 'any':
      return () => new Any(index)
    case 'total':
      return () => new OverValues(index, new DecimalSum(), '0')
    case 'sum':
      return () => new OverValues(index, attr.type === 'float' ? new FloatSum() : new DecimalSum(), null)
    default: {
      const [compare, sign] = [comparatorOf(attr.type), fn === 'max' ? 1 : -1]
      const beats = (value: Value, best: Value): boolean => sign * compare(value, best) > 0
      return () => new OverValues(index, new Extreme(beats), null)
    }
  }
}

function counter(indexes: readonly number[], distinct = false): (memory: MemoryAccount) => Accumulator {
  const complete = (row: Row): boolean => indexes.every((index) => row[index] !== null)
  if (!distinct) return () => new Count(complete)
  const keyOf = groupKey(indexes)
  return (memory) => {
    const seen = new Set<Value>()
    return new Count((row) => {
      const key = keyOf(row)
      if (!complete(row) || seen.has(key)) return false
      seen.add(key)
      memory.add(sizeOf([key]) / 2)
      return true
    })
  }
}
