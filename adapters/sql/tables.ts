import type { TableName } from '../../src/source/table.ts'
import { tolerating } from './failures.ts'
import type { Language, Referrer, Run, SqlTable } from './language.ts'

export const spreads = ({ onDelete, onUpdate }: Referrer): boolean => onDelete !== 'none' || onUpdate !== 'none'

const keyOf = ({ schema, table }: TableName): string => `${schema ?? ''}\0${table}`

/** Descriptions of tables, with those of the tables that refer to them, which the federation may not name. */
export class Tables {
  readonly #language: Language
  readonly #known = new Map<string, SqlTable>()

  constructor(language: Language) {
    this.#language = language
  }

  /** A write cannot be captured if it cascades to rows that cannot be read or told apart. */
  async describe(run: Run, name: TableName): Promise<SqlTable> {
    const table = await this.#language.describe(run, name)
    this.#known.set(keyOf(name), table)
    if (!table.capturable) return table
    const reached = new Map([[table.id, table]])
    for (const { referrers } of reached.values()) {
      for (const referrer of referrers.filter(spreads)) {
        const child = await this.get(run, referrer.table).catch(tolerating(undefined, 'BAD_CONFIG'))
        if (!child?.identity.length) return { ...table, capturable: false }
        reached.set(child.id, child)
      }
    }
    return table
  }

  /** As it was last described. */
  async get(run: Run, name: TableName): Promise<SqlTable> {
    const table = this.#known.get(keyOf(name)) ?? (await this.#language.describe(run, name))
    this.#known.set(keyOf(name), table)
    return table
  }
}
