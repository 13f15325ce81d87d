/** Finds the stored values in an answer that do not fit their fields, and says where each is and how to mend it. */

import { partsOf } from '../catalog/model.ts'
import { PlacedValue, placeOf } from '../planner/plan/places.ts'
import type { AnswerShape, ValueOrigin, ValueShape } from '../planner/plan/shape.ts'
import { EntenteError, must, quote } from '../runtime/errors.ts'
import { BadValue, type Cell, type Row } from '../values/types.ts'
import { type BlockRows, type ParentRows, queryRow, rowsUnder } from './answer.ts'
import { errorsMax } from './bounds.ts'
import type { Answer } from './contract.ts'
import { positionOf } from './operators/operator.ts'

type Path = readonly (string | number)[]

const misfits = (cell: Cell, required: boolean): boolean => typeof cell === 'object' && (cell !== null || required)

/** A quick look at each fetched row, so that an answer with nothing wrong is never walked. */
export function detectorOf(shape: AnswerShape, level: ParentRows, witness?: number): (fetched: BlockRows) => boolean {
  switch (shape.kind) {
    case 'constant':
      return () => false
    case 'value': {
      const index = positionOf(level.layout, shape.attr)
      return ({ rows }) => {
        for (const row of rows) {
          if (misfits(row[index] ?? null, shape.required) && (witness === undefined || row[witness] !== null))
            return true
        }
        return false
      }
    }
    case 'object': {
      const own = shape.present ? positionOf(level.layout, shape.present) : witness
      const members = shape.members.map(([, member]) => detectorOf(member, level, own))
      return (fetched) => members.some((detect) => detect(fetched))
    }
    default: {
      const detect = detectorOf(shape.of, must(level.children[shape.block]))
      return ({ children }) => {
        const child = children[shape.block]
        return child !== undefined && detect(child)
      }
    }
  }
}

export function errorsIn(root: AnswerShape, rootLevel: ParentRows, all: BlockRows): Answer['errors'] {
  const errors: Answer['errors'][number][] = []
  let unreported: { readonly path: Path; count: number } | undefined

  function visit(shape: AnswerShape, level: ParentRows, row: Row, fetched: BlockRows, path: Path): void {
    const cellOf = (attr: ValueShape['attr']): Cell => row[positionOf(level.layout, attr)] ?? null
    if (shape.kind === 'constant') return
    if (shape.kind === 'value') {
      if (!misfits(cellOf(shape.attr), shape.required)) return
      if (errors.length < errorsMax)
        errors.push({ path, error: errorOf(shape.subject, cellOf(shape.attr), shape.subject.key.map(cellOf)) })
      else {
        unreported ??= { path, count: 0 }
        unreported.count++
      }
    } else if (shape.kind === 'object') {
      if (shape.present && cellOf(shape.present) === null) return
      for (const [name, member] of shape.members) visit(member, level, row, fetched, [...path, name])
    } else {
      const [fetcher, child] = [must(level.children[shape.block]), must(fetched.children[shape.block])]
      const rows = rowsUnder(row, fetcher, child)
      if (shape.kind === 'list')
        for (const [index, each] of rows.entries()) visit(shape.of, fetcher, each, child, [...path, index])
      else if (rows[0]) visit(shape.of, fetcher, rows[0], child, path)
    }
  }

  visit(root, rootLevel, queryRow, all, [])
  if (!unreported) return errors
  const message = `${unreported.count} more stored values do not fit their fields, and are null in the answer`
  return [...errors, { path: unreported.path, error: new EntenteError('BAD_SOURCE_VALUE', message) }]
}

function errorOf({ entity, field }: ValueOrigin, cell: Cell, key: readonly Cell[]): EntenteError {
  const name = field ? `${entity.name}.${field.name}` : entity.name
  const keyText = key.map(
    (part, index) => `${entity.key[index]?.name} = ${quote(part instanceof BadValue ? part.stored : part)}`,
  )
  const which = key.length > 0 ? `${name} of the row with ${keyText.join(', ')}` : name
  const discreet = `${name}: a stored value does not fit the field`
  const places = partsOf(entity.from).flatMap(({ source, table, mappings }) => {
    const columns = (field && mappings.get(field)?.columns) ?? []
    return columns.length > 0 ? [placeOf(source, table, columns)] : []
  })
  const where = `(${cell instanceof PlacedValue ? cell.place : places.join('; or ')})`
  const message =
    cell instanceof BadValue
      ? `${which}: the stored value ${quote(cell.stored)} ${cell.reason} ${where}. Correct it there; or, if it means null, map the column with nulls: [${quote(cell.stored)}]`
      : `${which}: no value is stored ${where}, but the field is not nullable. Store one, make the field nullable, or map the column with a default`
  return new EntenteError('BAD_SOURCE_VALUE', message, { discreet })
}
