/** What one source cannot prepare, although its server prepares other work. */
import type { Clock } from '../../runtime/clock.ts'
import type { TableInfo } from '../../source/table.ts'
import { unpreparableMs } from '../bounds.ts'

/** Far more than can be running at a time. */
const transactionsMax = 10_000
const tableSetsMax = 1_000

/** The ids of some tables, among which is the cause of a refusal. */
interface TableSet {
  readonly ids: readonly string[]
  readonly untilMs: number
}

export class PrepareRefusals {
  /** The ages of the transactions that were refused. A transaction keeps its age when it runs again. */
  readonly #transactions = new Set<number>()
  /** Oldest first. */
  #tableSets: TableSet[] = []

  constructor(private readonly clock: Clock) {}

  /** Whether some transaction is likely to find that the source does not prepare. */
  get isExpected(): boolean {
    return this.#current().length > 0
  }

  hasRefused(age: number): boolean {
    return this.#transactions.has(age)
  }

  /** Whether a branch that has used these tables should not try to prepare. */
  covers(used: ReadonlyMap<string, TableInfo>): boolean {
    return this.#current().some(({ ids }) => ids.every((id) => used.has(id)))
  }

  addTransaction(age: number): void {
    this.#transactions.add(age)
    const [oldest = age] = this.#transactions
    if (this.#transactions.size > transactionsMax) this.#transactions.delete(oldest)
  }

  /** The server does not say which table was the cause. One with a trigger, or a view, is the likeliest. */
  addTables(used: readonly TableInfo[]): void {
    const suspects = used.filter(({ capturable, view }) => !capturable || view)
    const ids = (suspects.length > 0 ? suspects : used).map(({ id }) => id).sort()
    if (ids.length === 0) return
    const others = this.#current().filter((known) => known.ids.join() !== ids.join())
    this.#tableSets = [...others, { ids, untilMs: this.clock.now() + unpreparableMs }].slice(-tableSetsMax)
  }

  forgetTables(): void {
    this.#tableSets = []
  }

  #current(): readonly TableSet[] {
    const [oldest] = this.#tableSets
    const nowMs = oldest ? this.clock.now() : 0
    if (oldest && oldest.untilMs <= nowMs) this.#tableSets = this.#tableSets.filter(({ untilMs }) => untilMs > nowMs)
    return this.#tableSets
  }
}
