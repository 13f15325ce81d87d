import { type Entity, type Part, partsOf } from '../catalog/model.ts'
import { entry } from '../runtime/collections.ts'
import type { Sources, TableKey } from '../source/sources.ts'
import { PartTable } from './part-table.ts'

/** Describes a part's table when a write first needs it, so that a source which is down stops no other. */
export class PartTables {
  readonly #sources: Sources
  readonly #tables = new Map<Part, PartTable>()

  constructor(sources: Sources) {
    this.#sources = sources
  }

  isDescribed(part: Part): boolean {
    return this.#sources.known(part.source, part.table) !== undefined
  }

  /** For a table that may have been altered. */
  async refresh(part: Part): Promise<void> {
    await this.#sources.redescribe(part.source, part.table)
  }

  /** The part with its table's latest description. */
  async of(entity: Entity, part: Part): Promise<PartTable> {
    const source = this.#sources.get(part.source)
    const info = this.#sources.known(part.source, part.table) ?? (await this.#sources.table(part.source, part.table))
    const locks = (await source.capabilities()).rowLocks && info.transactional && info.rowLocks !== false
    const known = this.#tables.get(part)
    if (known?.info === info && known.locks === locks) return known
    const table = new PartTable(entity, part, source, info, locks)
    this.#tables.set(part, table)
    return table
  }
}

/** The parts as one attempt sees them: each keeps the description that it had at its first use. */
export class PinnedPartTables {
  readonly #shared: PartTables
  readonly #tables = new Map<Part, PartTable>()

  constructor(shared: PartTables) {
    this.#shared = shared
  }

  get keys(): TableKey[] {
    return [...this.#tables.values()].flatMap(({ keysRead }) => keysRead)
  }

  /** The sources at which a trigger may yet change the entity's rows that were written. */
  deferringSources(entity: Entity): string[] {
    return partsOf(entity.from).flatMap((part) => (this.#tables.get(part)?.info.deferredTriggers ? part.source : []))
  }

  async of(entity: Entity, part: Part): Promise<PartTable> {
    const table = this.#tables.get(part) ?? (await this.#shared.of(entity, part))
    return entry(this.#tables, part, () => table)
  }

  /** Whether some part of the entity that has been read keeps no local application away from its rows. */
  async lacksLocks(entity: Entity): Promise<boolean> {
    for (const part of partsOf(entity.from)) {
      const isDescribed = this.#tables.has(part) || this.#shared.isDescribed(part)
      if (isDescribed && !(await this.of(entity, part)).locks) return true
    }
    return false
  }
}
