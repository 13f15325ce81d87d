import type { Entity, Field } from '../catalog/index.ts'
import { badInput, unknownName } from '../runtime/index.ts'
import { isNumeric, type TypeName } from '../values/index.ts'
import type { Measure } from './query.ts'
import { givenMembers, type RequestScope, readField } from './scope.ts'

export const fieldFunctions = ['sum', 'avg', 'min', 'max'] as const

export type FieldFunction = (typeof fieldFunctions)[number]

/** The type of the function's result, or `undefined` if it does not apply to such a field. */
export function resultType(fn: FieldFunction, type: TypeName): TypeName | undefined {
  if (fn === 'min' || fn === 'max') return type === 'boolean' || type === 'json' || type === 'bytes' ? undefined : type
  if (!isNumeric(type)) return undefined
  if (fn === 'avg' || type === 'float') return 'float'
  return type === 'int' ? 'bigint' : 'numeric'
}

export function countOf(fields: readonly Field[] = [], distinct = false): Measure {
  // Rows differ in their keys, so without fields every row is distinct already.
  const isDistinct = distinct && fields.length > 0
  const name = `count(${isDistinct ? 'distinct ' : ''}${fields.map((field) => field.name).join(', ')})`
  return { kind: 'measure', name, type: 'int', fn: 'count', fields, distinct: isDistinct }
}

export function measureOf(fn: FieldFunction, field: Field, path: string): Measure {
  const type = resultType(fn, field.type)
  if (!type) throw badInput(path, `there is no ${fn} of the type ${field.type}`)
  return { kind: 'measure', name: `${fn}(${field.name})`, type, fn, fields: [field], distinct: false }
}

/** Reads `{ count: x, sum: { total: y } }`, and hands each measure to `readLeaf` with what stands after it. */
export function readMeasures<T>(
  entity: Entity,
  input: unknown,
  path: string,
  scope: RequestScope,
  readLeaf: (measure: Measure, input: unknown, path: string) => T,
): T[] {
  return givenMembers(input, path).flatMap(([name, member]) => {
    const at = `${path}.${name}`
    if (name === 'count') return [readLeaf(countOf(), member, at)]
    const fn = fieldFunctions.find((known) => known === name)
    if (!fn) throw badInput(path, unknownName('aggregate', name, ['count', ...fieldFunctions]))
    return givenMembers(member, at).map(([fieldName, leaf]) => {
      const field = readField(entity, fieldName, 'select', at, scope)
      return readLeaf(measureOf(fn, field, at), leaf, `${at}.${fieldName}`)
    })
  })
}
