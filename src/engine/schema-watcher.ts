/**
 * Keeps the descriptions of tables true while their owners alter them, and knows which entities no longer fit theirs.
 * Queries rely on it. Transactions do not wait for it: each checks the descriptions that it uses.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { type Catalog, driftOf, type Part, partsBehind } from '../catalog/index.ts'
import { tableText } from '../planner/index.ts'
import { groupBy, hasCode, ignore, type Logger, messageOf } from '../runtime/index.ts'
import type { Sources, TableInfo } from '../source/index.ts'
import type { SchemaProblem } from './contract.ts'

/** Between two rounds at one source. */
const pauseMs = 2000
/** How long one round may spend on tables that have no description: those that nobody has used, or that are gone. */
const describingMsMax = 250

interface WatchedPart {
  readonly entity: string
  readonly part: Part
  /** The description that `problems` were found in. */
  info?: TableInfo | undefined
  problems: readonly string[]
  askedAtMs: number
}

export class SchemaWatcher {
  readonly #sources: Sources
  readonly #logger: Logger
  readonly #parts: readonly WatchedPart[]
  readonly #closing = new AbortController()

  constructor({ entities }: Catalog, sources: Sources, logger: Logger) {
    this.#sources = sources
    this.#logger = logger
    this.#parts = [...entities.values()].flatMap(({ name, from }) =>
      partsBehind(from).map((part) => ({ entity: name, part, problems: [], askedAtMs: 0 })),
    )
    for (const [source, parts] of groupBy(this.#parts, ({ part }) => part.source))
      this.#watch(source, parts).catch(ignore)
  }

  problems(): SchemaProblem[] {
    for (const watched of this.#parts) this.#compare(watched)
    return this.#parts.flatMap((watched) => watched.problems.map((error) => ({ ...placeOf(watched), error })))
  }

  close(): void {
    this.#closing.abort()
  }

  /** Each source has its own rounds, so that a silent one delays no other. It ends by rejecting, once closed. */
  async #watch(source: string, parts: readonly WatchedPart[]): Promise<never> {
    for (;;) {
      await sleep(pauseMs, undefined, { signal: this.#closing.signal, ref: false })
      await this.#round(source, parts).catch((error: unknown) => {
        // An outage has its own report.
        if (this.#closing.signal.aborted || hasCode(error, 'SOURCE_UNAVAILABLE', 'CONFLICT')) return
        this.#logger.warn({ source, error: messageOf(error) }, 'could not check whether tables were altered')
      })
    }
  }

  async #round(source: string, parts: readonly WatchedPart[]): Promise<void> {
    await Promise.all([this.#sources.refresh(source), this.#sources.get(source).capabilities()])
    for (const watched of parts) this.#compare(watched)
    const undescribed = parts.filter(({ part }) => !this.#sources.known(source, part.table))
    const endMs = performance.now() + describingMsMax
    for (const watched of undescribed.sort((a, b) => a.askedAtMs - b.askedAtMs)) {
      if (performance.now() > endMs || this.#closing.signal.aborted) return
      await this.#describe(watched)
    }
  }

  async #describe(watched: WatchedPart): Promise<void> {
    watched.askedAtMs = performance.now()
    try {
      await this.#sources.table(watched.part.source, watched.part.table)
      this.#compare(watched)
    } catch (error) {
      if (!hasCode(error, 'BAD_CONFIG', 'SOURCE_ERROR')) throw error
      this.#report(watched, undefined, [error.message])
    }
  }

  #compare(watched: WatchedPart): void {
    const info = this.#sources.known(watched.part.source, watched.part.table)
    if (!info || info === watched.info) return
    if (watched.info) this.#logger.info(placeOf(watched), 'a table was altered')
    const problems = driftOf(watched.part, info).flatMap(({ problem, certain }) => (certain ? problem : []))
    this.#report(watched, info, problems)
  }

  #report(watched: WatchedPart, info: TableInfo | undefined, problems: readonly string[]): void {
    const fields = placeOf(watched)
    for (const error of problems) {
      if (!watched.problems.includes(error))
        this.#logger.error({ ...fields, error }, 'an entity does not fit its table')
    }
    if (problems.length === 0 && watched.problems.length > 0)
      this.#logger.info(fields, 'an entity fits its table again')
    watched.info = info
    watched.problems = problems
  }
}

const placeOf = ({ entity, part }: WatchedPart): Omit<SchemaProblem, 'error'> => ({
  entity,
  source: part.source,
  table: tableText(part.table),
})
