/**
 * SQL that is built once and bound per run. Wherever the text depends on a run's values it has a slot, which
 * adds the values to the command and answers with one of a few pieces of SQL.
 *
 * No name can hold a NUL, so NUL marks slots and placeholders. A `?` in a name is then just a letter.
 */
import { EntenteError, must, quote } from '../../../src/runtime/index.ts'
import type { Column, TableInfo, TableRef } from '../../../src/source/index.ts'
import type { Params } from '../../../src/values/index.ts'
import type { ColumnCodec } from '../codecs/codec.ts'
import type { Parameter, SqlCommand, SqlTable } from './contract.ts'
import type { ColumnUse, Dialect } from './dialect.ts'

/** Stands for a placeholder until the statement is whole and they can be numbered. */
export const mark = '\0'

/** A command in the making. */
export interface CommandBuilder {
  readonly params: Parameter[]
  once: boolean
}

export type Fill = (params: Params, draft: CommandBuilder) => string

export interface TemplateSlot {
  /** What people see in its place. */
  readonly shown: string
  readonly fill: Fill
}

type Placeholder = (position: number) => string

export interface Placeholders {
  readonly placeholder: Placeholder
  /** The most that one statement may have. */
  readonly parametersMax: number
}

export function withPlaceholders(sql: string, placeholder: Placeholder): string {
  let position = 0
  return sql.replaceAll(mark, () => placeholder(++position))
}

class Template {
  readonly #slots: TemplateSlot[] = []

  /** The text that stands for the slot. It may be used any number of times. */
  add(slot: TemplateSlot): string {
    return `${mark}${this.#slots.push(slot) - 1}${mark}`
  }

  finish(
    sql: string,
    { placeholder, parametersMax }: Placeholders,
  ): { readonly text: string; bind(params: Params): SqlCommand } {
    const parts = sql.split(mark)
    const texts = parts.filter((_, index) => index % 2 === 0)
    const slots = parts.filter((_, index) => index % 2 === 1).map((index) => must(this.#slots[Number(index)]))
    const assemble = (pieces: readonly string[]): string =>
      withPlaceholders(texts.map((text, index) => text + (pieces[index] ?? '')).join(''), placeholder)
    let latest: { readonly pieces: readonly string[]; readonly sql: string } | undefined
    return {
      text: assemble(slots.map((slot) => slot.shown)),
      bind(params) {
        const draft: CommandBuilder = { params: [], once: false }
        const pieces = slots.map((slot) => slot.fill(params, draft))
        if (draft.params.length > parametersMax) {
          const message = `a filter may send ${parametersMax} separate values to this source at most: put them in an _in list`
          throw new EntenteError('LIMIT_EXCEEDED', message)
        }
        if (draft.once) return { sql: assemble(pieces), params: draft.params, once: true }
        if (!latest?.pieces.every((piece, index) => piece === pieces[index])) latest = { pieces, sql: assemble(pieces) }
        return { sql: latest.sql, params: draft.params }
      },
    }
  }
}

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
