import { entry } from '../../runtime/collections.ts'
import type { TableKey } from '../../source/sources.ts'

interface AtSource {
  readonly byTable: Map<string | null, number>
  latest: number
}

/** The moment when a window last closed on each table. */
export class LastClosings {
  readonly #sources = new Map<string, AtSource>()

  note(moment: number, tables: readonly TableKey[]): void {
    for (const { source, table } of tables) {
      const closings = entry(this.#sources, source, () => ({ byTable: new Map(), latest: moment }))
      closings.byTable.set(table, moment)
      closings.latest = moment
    }
  }

  anyAfter(moment: number, tables: readonly TableKey[]): boolean {
    return tables.some(({ source, table }) => {
      const closings = this.#sources.get(source)
      if (!closings || closings.latest <= moment) return false
      return table === null || [table, null].some((key) => (closings.byTable.get(key) ?? 0) > moment)
    })
  }
}
