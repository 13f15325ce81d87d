/** The state of one execution of a plan, and the memory that it may use. */
import { EntenteError, type Limits, limitExceeded } from '../runtime/index.ts'
import type { Row } from '../values/index.ts'
import type { RunContext } from './contract.ts'

/** Roughly what V8 spends, with the row's place in a list or a hash table. */
const bytes = { row: 96, cell: 16, text: 24 }

export function sizeOf(row: Row): number {
  let size = bytes.row + row.length * bytes.cell
  for (const cell of row) if (typeof cell === 'string') size += bytes.text + cell.length
  return size
}

/** A source may sort a bad value anywhere, so one in its limited result may have displaced a row of the page. */
export class Misordered extends EntenteError {
  constructor() {
    super('BAD_SOURCE_VALUE', 'rows could not be put in order, because a stored value does not fit its field')
  }
}

/** The rows that the request must hold at once exceed `limits.memoryBytes`. */
export class OverBudget extends EntenteError {
  constructor(limits: Limits) {
    const { code, message } = limitExceeded(
      limits,
      'memoryBytes',
      'the request must hold too many rows in memory at once',
    )
    super(code, message)
  }
}

/** One run of one plan. */
export class Execution {
  /** Rows have been handed to the consumer, so a rerun would repeat them. */
  delivered = false
  #failure: { readonly error: unknown } | undefined
  #heldBytes = 0

  constructor(
    readonly context: RunContext,
    readonly limits: Limits,
  ) {}

  /** Makes the work that is still under way stop at its next step. */
  fail(error: unknown): void {
    this.#failure ??= { error }
  }

  check(): void {
    if (this.#failure) throw this.#failure.error
    this.context.signal?.throwIfAborted()
  }

  charge(size: number): void {
    this.#heldBytes += size
    if (this.#heldBytes > this.limits.memoryBytes) {
      throw new OverBudget(this.limits)
    }
  }
}

/** What one operator holds of its run's memory. */
export class MemoryAccount {
  bytes = 0

  constructor(readonly run: Execution) {}

  add(size: number): void {
    this.bytes += size
    this.run.charge(size)
  }

  hold(rows: readonly Row[]): void {
    let size = 0
    for (const row of rows) size += sizeOf(row)
    this.add(size)
  }

  free(): void {
    this.add(-this.bytes)
  }
}
