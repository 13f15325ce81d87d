import { must } from '../values/errors.ts'
import type { Source } from './source.ts'
import type { TableInfo, TableName } from './table.ts'

/** A table for the purpose of conflicts: its `TableInfo.id`, or null for every table of the source. */
export interface TableKey {
  readonly source: string
  readonly table: string | null
}

/** What reading the table depends on. */
export function keyRead(source: string, info: TableInfo): TableKey {
  return { source, table: info.view ? null : info.id }
}

/** What writing the table may change. */
export function keysWritten(source: string, info: TableInfo): TableKey[] {
  if (info.view || info.reaches === 'any') return [{ source, table: null }]
  return [info.id, ...info.reaches].map((table) => ({ source, table }))
}

/** The federation's open sources, and what they have said of their tables. */
export class Sources {
  readonly #sources: ReadonlyMap<string, Source>
  readonly #asked = new Map<string, Promise<TableInfo>>()
  readonly #known = new Map<string, TableInfo>()

  constructor(sources: readonly Source[]) {
    this.#sources = new Map(sources.map((source) => [source.name, source]))
  }

  get all(): Source[] {
    return [...this.#sources.values()]
  }

  get(name: string): Source {
    return must(this.#sources.get(name), `a source named ${name}`)
  }

  /** Asks the source the first time, and again after a failure. */
  table(source: string, name: TableName): Promise<TableInfo> {
    const key = nameKey(source, name)
    let answer = this.#asked.get(key)
    if (!answer) {
      answer = this.get(source).describe(name)
      this.#asked.set(key, answer)
      answer.then(
        (info) => this.#known.set(key, info),
        () => this.#asked.delete(key),
      )
    }
    return answer
  }

  /** Asks the source again, for a table that may have been altered. Plans that exist keep what they know. */
  async redescribe(source: string, name: TableName): Promise<void> {
    const info = await this.get(source).describe(name)
    this.#asked.set(nameKey(source, name), Promise.resolve(info))
    this.#known.set(nameKey(source, name), info)
  }

  /** The description, if `table` has had it. */
  known(source: string, name: TableName): TableInfo | undefined {
    return this.#known.get(nameKey(source, name))
  }

  async close(): Promise<void> {
    await Promise.allSettled(this.all.map((source) => source.close()))
  }
}

const nameKey = (source: string, { schema, table }: TableName): string => `${source}\0${schema ?? ''}\0${table}`
