/** Checks on the plain values that arguments are made of. `path` names the place in errors, as in `customer.limit`. */
import type { Entity, Field, GrantAction } from '../catalog/model.ts'
import { badInput, quote } from '../runtime/errors.ts'
import { limitExceeded } from '../runtime/limits.ts'
import { unknownName } from '../runtime/nearest.ts'
import { isPlainObject } from '../values/json.ts'
import { grantedFields, mayUse } from './access.ts'
import type { RequestScope } from './scope.ts'

export type PlainObject = Readonly<Record<string, unknown>>

export const isAbsent = (input: unknown): input is null | undefined => input === undefined || input === null

export function readObject(input: unknown, path: string): PlainObject {
  if (!isPlainObject(input)) throw badInput(path, `expected an object, not ${quote(input)}`)
  return input
}

/** An object with no keys but these. */
export function readOptions(input: unknown, known: readonly string[], path: string): PlainObject {
  const options = readObject(input, path)
  for (const name of Object.keys(options)) {
    if (!known.includes(name)) throw badInput(path, unknownName('argument', name, known))
  }
  return options
}

/** The members of an object that are neither null nor undefined. */
export function givenMembers(input: unknown, path: string): [string, unknown][] {
  return Object.entries(readObject(input, path)).filter(([, member]) => !isAbsent(member))
}

/** As in GraphQL, one element may stand for a list of it. Nothing is an empty list. */
export function readList(input: unknown, path: string, { limits, budget }: RequestScope): readonly unknown[] {
  if (!Array.isArray(input)) return isAbsent(input) ? [] : [input]
  if (input.length > limits.listLength) throw limitExceeded(limits, 'listLength', `${path} is too long`)
  budget.values(input.length)
  return input
}

/** A field that is hidden from the caller is reported just as one that does not exist. */
export function readField(
  entity: Entity,
  name: unknown,
  action: GrantAction,
  path: string,
  { role }: RequestScope,
): Field {
  if (typeof name !== 'string') throw badInput(path, `expected a field's name, not ${quote(name)}`)
  const field = entity.fields.get(name)
  if (field && mayUse(role, action, entity, field)) return field
  const known = grantedFields(role, action, entity).map((granted) => granted.name)
  throw badInput(path, unknownName('field', name, known))
}

/** A list of field names, without repeats. */
export function readFields(
  entity: Entity,
  input: unknown,
  action: GrantAction,
  path: string,
  scope: RequestScope,
): Field[] {
  const names = readList(input, path, scope)
  return [...new Set(Array.from(names, (name) => readField(entity, name, action, path, scope)))]
}
