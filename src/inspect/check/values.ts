/** Stored values that do not fit their fields. */
import type { Entity, Field, Placement } from '../../catalog/model.ts'
import { placeOf } from '../../planner/places.ts'
import { cellOf } from '../../transaction/rows.ts'
import { scaleOf } from '../../values/decimal.ts'
import { BadValue, type Cell } from '../../values/types.ts'
import { error, type Problem, warning } from './finding.ts'
import { confined, formsIn, titleOf } from './forms.ts'
import { type Probe, shown, textOf } from './look.ts'

type Judge = (field: Field, cell: Cell, place: string) => Problem | undefined

const misfit: Judge = (field, cell, place) => {
  if (cell instanceof BadValue) return error('value', `${field.name} holds values that do not convert (${place})`)
  if (typeof cell !== 'string') return undefined
  if (field.values?.includes(cell) === false)
    return error('rule', `${field.name} holds values that are not among its "values" (${place})`)
  if (field.scale === undefined || scaleOf(cell) <= field.scale) return undefined
  return warning('value', `${field.name} holds values with more than ${field.scale} decimals (${place})`)
}

const absent: Judge = (field, cell, place) =>
  cell === null && !field.nullable
    ? error('value', `${field.name} is not nullable, but has no value (${place})`)
    : undefined

/** Within a merge, one part may lack a value that another has. */
export function valueProbes(entity: Entity): Probe[] {
  return formsIn(entity.from).flatMap(({ form, within }) => {
    const merged = within.some(({ kind }) => kind === 'merge')
    if (form.kind === 'part') return [probe(entity, confined({ form, within }), merged ? [misfit] : [misfit, absent])]
    return form.kind === 'merge' && !merged ? [probe(entity, confined({ form, within }), [absent])] : []
  })
}

function probe(entity: Entity, form: Placement, judges: readonly Judge[]): Probe {
  const places = [...form.fields].map((field) => {
    const columns = form.kind === 'part' ? form.mappings.get(field)?.columns : undefined
    return {
      field,
      place: form.kind === 'part' && columns?.length ? placeOf(form.source, form.table, columns) : form.name,
    }
  })
  return {
    subject: `the values of ${titleOf(form)}`,
    reads: [form],
    async *run(look) {
      for await (const rows of look.rows(entity, form, form.fields)) {
        for (const row of rows) {
          for (const { field, place } of places) {
            const cell = cellOf(row, field)
            for (const judge of judges) {
              const problem = judge(field, cell, place)
              if (problem) yield { problem, row: textOf(row, entity.key) + remarkOn(cell) }
            }
          }
        }
      }
    },
  }
}

const remarkOn = (cell: Cell): string =>
  cell === null ? '' : `: ${shown(cell)}${cell instanceof BadValue ? ` ${cell.reason}` : ''}`
