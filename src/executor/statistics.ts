/** The sources' statistics of the tables that plans have asked about, refreshed in the background while in use. */

import { type Logger, messageOf } from '../runtime/index.ts'
import type { Sources, TableInfo, TableStatistics } from '../source/index.ts'
import { recheckMs, statisticsAgeMsMax, statisticsWaitMs } from './bounds.ts'

/** Plans are made again when a table has grown or shrunk by this factor. */
const changeFactor = 1.5

interface Entry {
  /** The same object for as long as the plans that were made from it are good. */
  known: TableStatistics | undefined
  askedAt: number
  asking: Promise<void> | undefined
}

export class StatisticsCache {
  /** Changes whenever a plan should look at its statistics again. */
  epoch = 0
  readonly #sources: Sources
  readonly #logger: Logger
  readonly #entries = new WeakMap<TableInfo, Entry>()
  readonly #timer = setInterval(() => this.epoch++, statisticsAgeMsMax).unref()
  #closed = false

  constructor(sources: Sources, logger: Logger) {
    this.#sources = sources
    this.#logger = logger
  }

  /** What is known now. If that is nothing, or old, the source is asked meanwhile. */
  of(source: string, table: TableInfo): TableStatistics | undefined {
    return this.#refreshed(source, table, statisticsAgeMsMax).known
  }

  doubt(source: string, table: TableInfo): void {
    this.#refreshed(source, table, recheckMs)
  }

  /** Resolves when the table's first statistics have come, or are late. Nothing if that is already so. */
  arrival(table: TableInfo): Promise<void> | undefined {
    const { known, asking, askedAt = 0 } = this.#entries.get(table) ?? {}
    const patienceMs = askedAt + statisticsWaitMs - performance.now()
    if (known || !asking || patienceMs <= 0) return undefined
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, patienceMs + 1)
      void asking.then(() => resolve(clearTimeout(timer)))
    })
  }

  close(): void {
    this.#closed = true
    clearInterval(this.#timer)
  }

  #refreshed(source: string, table: TableInfo, ageMsMax: number): Entry {
    const entry = this.#entries.get(table) ?? { known: undefined, askedAt: -Infinity, asking: undefined }
    this.#entries.set(table, entry)
    if (!entry.asking && !this.#closed && performance.now() - entry.askedAt >= ageMsMax) {
      entry.askedAt = performance.now()
      entry.asking = this.#ask(source, table, entry).finally(() => {
        entry.asking = undefined
      })
    }
    return entry
  }

  async #ask(source: string, table: TableInfo, entry: Entry): Promise<void> {
    try {
      const fresh = await this.#sources.get(source).statistics(table)
      if (entry.known && !differ(entry.known, fresh)) return
      entry.known = fresh
      this.epoch++
    } catch (error) {
      if (!this.#closed)
        this.#logger.warn({ source, table: table.name.table, error: messageOf(error) }, 'could not read statistics')
    }
  }
}

function differ(old: TableStatistics, fresh: TableStatistics): boolean {
  const apart = (a = 0, b = 0): boolean => Math.max(a, b) + 1 > changeFactor * (Math.min(a, b) + 1)
  return (
    apart(old.rows, fresh.rows) ||
    [...fresh.columns].some(([name, { distinct }]) => apart(old.columns.get(name)?.distinct, distinct))
  )
}
