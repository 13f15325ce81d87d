/**
 * SQL that is built once and bound per run. Wherever the text depends on a run's values it has a slot, which
 * adds the values to the command and answers with one of a few pieces of SQL.
 *
 * No name can hold a NUL, so NUL marks slots and placeholders. A `?` in a name is then just a letter.
 */
import { EntenteError, must } from '../../../src/runtime/errors.ts'
import type { Params } from '../../../src/values/operand.ts'
import type { Parameter, SqlCommand } from './contract.ts'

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

export class Template {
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
