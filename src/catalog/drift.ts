/** Compares what a part maps with the columns that its table has now. */
import { unknownName } from '../runtime/index.ts'
import type { ColumnInfo, TableInfo } from '../source/index.ts'
import { isNumeric, isTemporal, type Typed } from '../values/index.ts'
import { comparable } from './build/entities.ts'
import type { Field, Part } from './model.ts'

export interface Drift {
  /** Absent for a `fixed` column. */
  readonly field: Field | undefined
  readonly problem: string
  /** False where the columns come from a sample of documents, which may have missed some. */
  readonly certain: boolean
}

export function driftOf({ mappings, fixed }: Part, info: TableInfo): Drift[] {
  const used = [
    ...[...mappings].flatMap(([field, mapping]) => mapping.fitted(info).columns.map((column) => ({ field, column }))),
    ...fixed.map(({ column }) => ({ field: undefined, column })),
  ]
  return used.flatMap(({ field, column }) => {
    const problem = problemWith(info, column)
    return problem === undefined ? [] : { field, problem, certain: !info.sampled }
  })
}

function problemWith({ columns, sampled }: TableInfo, wanted: Typed): string | undefined {
  const column = columns.find(({ name }) => name === wanted.name)
  if (column && converts(column, wanted)) return undefined
  if (column) return `the column ${column.name} is ${column.nativeType}, which does not read as ${wanted.type}`
  const names = columns.map(({ name }) => name)
  const unknown = unknownName('column', wanted.name, names)
  if (!sampled) return unknown
  const isNested = names.some((name) => wanted.name.startsWith(`${name}.`) || name.startsWith(`${wanted.name}.`))
  return isNested || names.length < 2 ? undefined : `no sampled document has it: ${unknown}`
}

/** Whether some values of the column can be read as the wanted type. Only the data can show whether all can. */
function converts({ type: stored, dynamicallyTyped }: ColumnInfo, { type: wanted }: Typed): boolean {
  const pair = [stored, wanted]
  if (comparable(stored, wanted) || pair.includes('json')) return true
  if (pair.includes('boolean')) return pair.some(isNumeric)
  if (isTemporal(stored) && isNumeric(wanted)) return dynamicallyTyped === true
  return (isNumeric(stored) && isTemporal(wanted)) || (pair.includes('uuid') && pair.includes('bytes'))
}
