/** What a field asks of its own values. */
import type { Entity, Field } from '../catalog/model.ts'
import { EntenteError, quote } from '../runtime/errors.ts'
import { badValue, cellOf } from '../storage/rows.ts'
import { readStored } from '../values/convert.ts'
import { addDecimals, scaleOf } from '../values/decimal.ts'
import { BadValue, type Cell, type NamedRow, type Value } from '../values/types.ts'

export function checkValue(entity: Entity, field: Field, cell: Cell): void {
  const refuse = (code: 'BAD_INPUT' | 'RULE_VIOLATION', problem: string): never => {
    throw new EntenteError(code, `${entity.name}.${field.name} ${problem}`)
  }
  if (cell === null && !field.nullable) refuse('BAD_INPUT', 'needs a value')
  if (typeof cell !== 'string') return
  if (field.values && !field.values.includes(cell)) {
    refuse('RULE_VIOLATION', `must be one of ${quote(field.values)}, not ${quote(cell)}`)
  }
  if (field.type === 'numeric' && field.scale !== undefined && scaleOf(cell) > field.scale) {
    refuse('BAD_INPUT', `has ${field.scale} decimals, too few for ${quote(cell)}`)
  }
}

/** As in SQL, a null stays null. */
export function incremented(entity: Entity, row: NamedRow, field: Field, by: Value): Value {
  const cell = cellOf(row, field)
  if (cell instanceof BadValue) throw badValue(entity, row, field, cell)
  if (cell === null) return null
  const sum = readStored(
    field.type,
    typeof cell === 'number' ? cell + Number(by) : addDecimals(String(cell), String(by)),
  )
  if (!(sum instanceof BadValue)) return sum
  throw new EntenteError(
    'BAD_INPUT',
    `${entity.name}.${field.name}: adding ${quote(by)} leaves the range of its type, ${field.type}`,
  )
}
