import { type Entity, type Part, partsOf } from '../catalog/model.ts'
import type { Sources } from '../source/sources.ts'
import { entry } from '../values/collections.ts'
import { PartTable } from './part-table.ts'

/** Describes a part's table when a write first needs it, so that a source which is down stops no other. */
export class PartTables {
  readonly #sources: Sources
  readonly #tables = new Map<Part, PartTable>()

  constructor(sources: Sources) {
    this.#sources = sources
  }

  /** Whether some part of the entity that has been read keeps no local application away from its rows. */
  async lacksLocks(entity: Entity): Promise<boolean> {
    for (const part of partsOf(entity.from)) {
      const isDescribed = this.#tables.has(part) || this.#sources.known(part.source, part.table)
      if (isDescribed && !(await this.of(entity, part)).locks) return true
    }
    return false
  }

  /** For a table that may have been altered, and that no transaction is writing. */
  async refresh(part: Part): Promise<void> {
    await this.#sources.redescribe(part.source, part.table)
    this.#tables.delete(part)
  }

  async of(entity: Entity, part: Part): Promise<PartTable> {
    const known = this.#tables.get(part)
    if (known) return known
    const source = this.#sources.get(part.source)
    const [info, { rowLocks }] = await Promise.all([
      this.#sources.table(part.source, part.table),
      source.capabilities(),
    ])
    return entry(this.#tables, part, () => new PartTable(entity, part, source, info, rowLocks && info.transactional))
  }
}
