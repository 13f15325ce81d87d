import type { Statement } from '../../source/select.ts'
import type { Branch, UndoObstacle } from '../../source/source.ts'
import type { TableInfo } from '../../source/table.ts'
import type { Change, Image, Journal, Write, Written } from '../../source/write.ts'
import type { Params } from '../../values/operand.ts'
import type { Row } from '../../values/types.ts'

/** Notes that a call is pending until it settles, and answers the same promise. */
export type Watch = <T>(call: Promise<T>) => Promise<T>

/** A branch that shows every call which may wait for a lock to a watcher. */
export class WatchedBranch implements Branch {
  readonly #branch: Branch
  readonly #watch: Watch

  constructor(branch: Branch, watch: Watch) {
    this.#branch = branch
    this.#watch = watch
  }

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return this.#watch(this.#branch.read(statement, params, signal))
  }

  async *stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    const batches = this.#branch.stream(statement, params, signal)[Symbol.asyncIterator]()
    try {
      for (;;) {
        const batch = await this.#watch(batches.next())
        if (batch.done) return
        yield batch.value
      }
    } finally {
      await batches.return?.()
    }
  }

  write(write: Write, journal?: Journal): Promise<Written> {
    return this.#watch(this.#branch.write(write, journal))
  }

  image(table: TableInfo, identity: Image): Promise<Image | null> {
    return this.#watch(this.#branch.image(table, identity))
  }

  swap(table: TableInfo, expected: Image | null, next: Image | null, deferring?: boolean): Promise<boolean> {
    return this.#watch(this.#branch.swap(table, expected, next, deferring))
  }

  async runDeferredTriggers(): Promise<void> {
    if (this.#branch.runDeferredTriggers) await this.#watch(this.#branch.runDeferredTriggers())
  }

  async checkUndo(changes: readonly Change[]): Promise<UndoObstacle | undefined> {
    return this.#branch.checkUndo && this.#watch(this.#branch.checkUndo(changes))
  }

  mark(key: string, note?: string): Promise<void> {
    return this.#watch(this.#branch.mark(key, note))
  }

  takeTicket(): Promise<void> {
    return this.#watch(this.#branch.takeTicket())
  }

  prepare(suffix?: string): Promise<void> {
    return this.#watch(this.#branch.prepare(suffix))
  }

  commit(): Promise<void> {
    return this.#watch(this.#branch.commit())
  }

  rollback(): Promise<void> {
    return this.#branch.rollback()
  }

  abandon(): void {
    this.#branch.abandon()
  }
}
