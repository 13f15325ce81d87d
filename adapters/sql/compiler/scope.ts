import { EntenteError, quote } from '../../../src/runtime/errors.ts'
import type { Column, TableRef } from '../../../src/source/select.ts'
import type { TableInfo } from '../../../src/source/table.ts'
import type { ColumnCodec } from '../codecs/codec.ts'
import type { SqlTable } from './contract.ts'
import type { ColumnUse, Dialect } from './dialect.ts'
import { Template } from './template.ts'

/** A statement's tables come from this adapter's `describe`. */
export const sqlTable = (info: TableInfo): SqlTable => info as SqlTable

export function columnUseOf(dialect: Dialect, { table, name, type }: Column, alias?: string): ColumnUse {
  const { columns, name: tableName } = sqlTable(table.info)
  const column = columns.find((candidate) => candidate.name === name)
  if (!column) throw new EntenteError('BAD_CONFIG', `the table ${quote(tableName.table)} has no column ${quote(name)}`)
  const quoted = dialect.quote(name)
  return { column, type, sql: alias ? `${alias}.${quoted}` : quoted, label: `${tableName.table}.${name}` }
}

/** The tables and slots of one statement. */
export class StatementScope {
  readonly template = new Template()
  readonly #aliases = new Map<TableRef, string>()

  constructor(readonly dialect: Dialect) {}

  alias(table: TableRef): string {
    const alias = this.#aliases.get(table) ?? `t${this.#aliases.size}`
    this.#aliases.set(table, alias)
    return alias
  }

  /** The table as `from` names it. */
  source(table: TableRef): string {
    return `${sqlTable(table.info).sql} as ${this.alias(table)}`
  }

  use(column: Column): ColumnUse {
    return columnUseOf(this.dialect, column, this.alias(column.table))
  }

  codec(column: Column): ColumnCodec {
    return this.dialect.codec(this.use(column))
  }
}
