/** The sources' statistics of the tables that plans have asked about, refreshed in the background while in use. */
import { type Logger, messageOf } from '../../runtime/index.ts'
import type { Sources, TableInfo, TableStatistics } from '../../source/index.ts'

/** Statistics older than this are fetched again when a plan next uses them. */
const statisticsAgeMsMax = 60_000
/** A first plan waits this long for statistics. After that it uses default estimates, and is replaced when they arrive. */
const statisticsWaitMs = 2_000
/** The least time between two fetches of statistics that a run has found wrong. */
const recheckMs = 1_000
/** Plans are made again when a table has grown or shrunk by this factor. */
const changeFactor = 1.5

interface Entry {
  /** Replaced only by a significant change, because cached plans compare it by identity. */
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

  /** The cached statistics. If they are missing or old, they are fetched in the background. */
  of(source: string, table: TableInfo): TableStatistics | undefined {
    return this.#refreshed(source, table, statisticsAgeMsMax).known
  }

  /** A run found far more rows than the statistics say, so they are fetched again early. */
  markStale(source: string, table: TableInfo): void {
    this.#refreshed(source, table, recheckMs)
  }

  /** Resolves when the table's first statistics have arrived or are overdue. `undefined` if there is nothing to wait for. */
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
