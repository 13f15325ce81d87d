import { isDeepStrictEqual } from 'node:util'
import { entry, groupBy, hasCode, ignore, must } from '../runtime/index.ts'
import type { Source } from './source.ts'
import type { TableInfo, TableName } from './table.ts'

/** A table for the purpose of conflicts: its `TableInfo.id`, or null for every table of the source. */
export interface TableKey {
  readonly source: string
  readonly table: string | null
}

export const isSameKey = (a: TableKey, b: TableKey): boolean => a.source === b.source && a.table === b.table

/** What reading the table depends on. */
export function keyRead(source: string, info: TableInfo): TableKey {
  return { source, table: info.view || info.sharesRows ? null : info.id }
}

/** What writing the table may change. */
export function keysWritten(source: string, info: TableInfo): TableKey[] {
  if (info.view || info.sharesRows || info.reaches === 'any') return [{ source, table: null }]
  return [info.id, ...info.reaches].map((table) => ({ source, table }))
}

/** A description that is in use, under the name by which it was asked for. */
interface Described {
  readonly source: string
  readonly name: TableName
  readonly info: TableInfo
}

/** The federation's open sources, and what they have said of their tables. */
export class Sources {
  /** Grows whenever a description is replaced or withdrawn. What was derived from one checks it again after that. */
  version = 0
  readonly #sources: ReadonlyMap<string, Source>
  readonly #asking = new Map<string, Promise<TableInfo>>()
  readonly #described = new Map<string, Described>()

  constructor(sources: readonly Source[]) {
    this.#sources = new Map(sources.map((source) => [source.name, source]))
  }

  get all(): Source[] {
    return [...this.#sources.values()]
  }

  get(name: string): Source {
    return must(this.#sources.get(name), `a source named ${name}`)
  }

  /** The description that is in use. Without one, it asks the source. */
  async table(source: string, name: TableName): Promise<TableInfo> {
    return this.known(source, name) ?? this.redescribe(source, name)
  }

  /** The description that is in use, if there is one. */
  known(source: string, name: TableName): TableInfo | undefined {
    return this.#described.get(nameKey(source, name))?.info
  }

  /** Asks the source, for a table that may have been altered. If that fails, the old description is withdrawn. */
  redescribe(source: string, name: TableName): Promise<TableInfo> {
    const key = nameKey(source, name)
    return entry(this.#asking, key, () => this.#describe(source, name).finally(() => this.#asking.delete(key)))
  }

  /** Replaces the outdated descriptions of a source's tables: of all, or of those with these ids. */
  async refresh(source: string, ids?: readonly string[]): Promise<void> {
    const suspects = [...this.#described.values()].filter(
      (one) => one.source === source && (!ids || ids.includes(one.info.id)),
    )
    if (suspects.length === 0) return
    const outdated = new Set(await this.get(source).outdated?.(suspects.map(({ info }) => info)))
    for (const { name, info } of suspects) {
      // Whoever needs a table that is gone asks for it again, and gets the error.
      if (outdated.has(info) && this.known(source, name) === info) await this.redescribe(source, name).catch(ignore)
    }
  }

  /**
   * For work that began at `version`, used these tables and failed. Answers whether a description has changed since,
   * so that the work may now succeed.
   */
  async alteredSince(version: number, tables: readonly TableKey[]): Promise<boolean> {
    const refreshing = [...groupBy(tables, ({ source }) => source)].map(([source, keys]) => {
      const ids = keys.flatMap(({ table }) => table ?? [])
      return this.refresh(source, ids.length === keys.length ? ids : undefined)
    })
    await Promise.allSettled(refreshing)
    return this.version !== version
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.all.map((source) => source.close()))
  }

  async #describe(source: string, name: TableName): Promise<TableInfo> {
    const key = nameKey(source, name)
    const old = this.known(source, name)
    try {
      const info = await this.get(source).describe(name)
      if (old && isDeepStrictEqual(old, info)) return old
      this.#described.set(key, { source, name, info })
      if (old) this.version++
      return info
    } catch (error) {
      if (this.#described.delete(key)) this.version++
      throw error
    }
  }
}

/** Whether this is a failure that an outdated description can cause. */
export const suggestsAlteration = (error: unknown): boolean =>
  hasCode(error, 'BAD_CONFIG', 'BAD_INPUT', 'BAD_SOURCE_VALUE', 'NOT_UNDOABLE', 'READ_ONLY', 'SOURCE_ERROR')

const nameKey = (source: string, { schema, table }: TableName): string => `${source}\0${schema ?? ''}\0${table}`
