/** Stored values that do not fit their fields. */
import type { Entity, Field, MergePlacement, Part, Placement } from '../../catalog/index.ts'
import { placeOf } from '../../planner/index.ts'
import { cellOf } from '../../storage/index.ts'
import { BadValue, type Cell, scaleOf } from '../../values/index.ts'
import { type CheckProblem, error, warning } from './finding.ts'
import { confined, formsIn, titleOf } from './forms.ts'
import { type Probe, type RowScanner, shown, textOf } from './row-scanner.ts'
import type { ScratchList } from './scratch.ts'

type Judge = (field: Field, cell: Cell, place: string) => CheckProblem | undefined

const misfit: Judge = (field, cell, place) => {
  if (cell instanceof BadValue) return error('value', `${field.name} holds values that do not convert (${place})`)
  if (typeof cell !== 'string') return undefined
  if (field.values?.includes(cell) === false)
    return error('rule', `${field.name} holds values that are not among its "values" (${place})`)
  if (field.scale === undefined || scaleOf(cell) <= field.scale) return undefined
  return warning('value', `${field.name} holds values with more than ${field.scale} decimals (${place})`)
}

const lacking = (field: string, place: string): CheckProblem =>
  error('value', `${field} is not nullable, but has no value (${place})`)

const absent: Judge = (field, cell, place) =>
  cell === null && !field.nullable ? lacking(field.name, place) : undefined

/** Within a merge, one part may lack a value that another has. */
export function valueProbes(entity: Entity): Probe[] {
  return formsIn(entity.from).flatMap(({ form, within }) => {
    const merged = within.some(({ kind }) => kind === 'merge')
    if (form.kind === 'part') return [probe(entity, confined({ form, within }), merged ? [misfit] : [misfit, absent])]
    return form.kind === 'merge' && !merged ? [mergedProbe(entity, confined({ form, within }))] : []
  })
}

function probe(entity: Entity, form: Part, judges: readonly Judge[]): Probe {
  const places = [...form.mappings].map(([field, { columns }]) => {
    return { field, place: columns.length > 0 ? placeOf(form.source, form.table, columns) : titleOf(form) }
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

/** The required fields that no member has a value for. The members are read one by one, since merging takes memory. */
function mergedProbe(entity: Entity, merge: MergePlacement): Probe {
  const required = [...merge.fields].filter((field) => !field.nullable && !entity.key.includes(field))
  const cellsOf = (look: RowScanner, form: Placement, filled: boolean): Promise<ScratchList> =>
    look.list(look.rows(entity, confined({ form, within: [merge] }), required), (row) =>
      required
        .filter((field) => (cellOf(row, field) !== null) === filled)
        .map(({ name }) => ({ value: `${name} ${textOf(row, entity.key)}`, note: name })),
    )
  return {
    subject: `the values of ${merge.name}`,
    reads: [merge, merge],
    async *run(look) {
      const outside: ScratchList[] = []
      for (const member of merge.members) outside.push(await cellsOf(look, member, true))
      for (const member of merge.members) {
        const empty = await cellsOf(look, member, false)
        for (const { value, note } of look.scratch.select(empty, { outside })) {
          yield { problem: lacking(note, merge.name), row: value.slice(note.length + 1) }
        }
        outside.push(empty)
      }
    },
  }
}

const remarkOn = (cell: Cell): string =>
  cell === null ? '' : `: ${shown(cell)}${cell instanceof BadValue ? ` ${cell.reason}` : ''}`
