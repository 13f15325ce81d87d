/**
 * Reads Hasura's arguments into mutations, for GraphQL and the library alike. Nothing about the input is trusted. The
 * mutations have no row filters yet: `RequestScope.authorizeWrite` adds those.
 */
import { type Entity, type Field, type GrantAction, type Predicate, readWhere } from '../catalog/index.ts'
import { badInput, EntenteError, limitExceeded, quote, unknownName } from '../runtime/index.ts'
import { always, isNumeric, readInput, type Value } from '../values/index.ts'
import { constraintsOf, may, mayNest } from './access.ts'
import { readKey } from './arguments.ts'
import type { Deletion, InsertedRow, Insertion, Modification, NestedInsertion, OnConflict } from './mutation.ts'
import {
  isAbsent,
  type PlainObject,
  type RequestScope,
  readField,
  readFields,
  readList,
  readObject,
  readOptions,
} from './scope.ts'

/** `objects` is a list of rows, which may hold related rows as `{ data, on_conflict }`. */
export function readInsertion(
  entity: Entity,
  objects: unknown,
  onConflict: unknown,
  scope: RequestScope,
  depth = 0,
): Insertion {
  demand('insert', entity, scope)
  if (depth > scope.limits.depth) throw limitExceeded(scope.limits, 'depth', 'an insert is nested too deeply')
  if (isAbsent(objects)) throw badInput(entity.name, 'an insert needs a list of rows')
  const list = readList(objects, `the list of new ${entity.name} rows`, scope)
  return {
    kind: 'insert',
    entity,
    rows: Array.from(list, (object) => readNewRow(entity, object, scope, depth)),
    onConflict: isAbsent(onConflict) ? undefined : readOnConflict(entity, onConflict, scope),
    allowed: always,
  }
}

const nothingNested: readonly NestedInsertion[] = []

function readNewRow(entity: Entity, input: unknown, scope: RequestScope, depth: number): InsertedRow {
  const object = readObject(input, `a new ${entity.name} row`)
  const values: Record<string, Value> = {}
  let nested = nothingNested
  for (const name of Object.keys(object)) {
    const member = object[name]
    if (member === undefined) continue
    const relation = entity.relations.get(name)
    if (!relation || !mayNest(scope.role, relation)) {
      const field = readField(entity, name, 'insert', entity.name, scope)
      values[name] = readInput(field.type, member, `${entity.name}.${name}`)
    } else if (member !== null) {
      const path = `${entity.name}.${name}`
      const { data, on_conflict } = readOptions(member, ['data', 'on_conflict'], path)
      const objects = relation.kind === 'one' ? [readObject(data, `${path}.data`)] : data
      const insertion = readInsertion(relation.target, objects, on_conflict, scope, depth + 1)
      nested = [...nested, { relation, insertion }]
    }
  }
  return { values, nested }
}

function readOnConflict(entity: Entity, input: unknown, scope: RequestScope): OnConflict {
  const path = `${entity.name}.on_conflict`
  const args = readOptions(input, ['constraint', 'update_columns', 'where'], path)
  const constraints = constraintsOf(scope.role, entity)
  if (typeof args.constraint !== 'string') {
    throw badInput(`${path}.constraint`, `expected a name such as "${entity.name}_pkey", not ${quote(args.constraint)}`)
  }
  const constraint = constraints.get(args.constraint)
  if (!constraint) throw badInput(path, unknownName('constraint', args.constraint, constraints.keys()))
  const chosen = isAbsent(args.where) ? always : readChoice(entity, args.where, scope)
  return {
    constraint,
    update: readFields(entity, args.update_columns, 'update', `${path}.update_columns`, scope),
    where: chosen,
    allowed: always,
    readable: always,
  }
}

/** Reads `{ where, _set, _inc }`. */
export function readModification(entity: Entity, input: unknown, scope: RequestScope): Modification {
  const args = readOptions(input, ['where', '_set', '_inc'], `an update of ${entity.name}`)
  return modification(entity, readChoice(entity, args.where, scope), args, scope)
}

/** Reads `{ pk_columns, _set, _inc }`. */
export function readKeyedModification(entity: Entity, args: PlainObject, scope: RequestScope): Modification {
  return modification(entity, readKey(entity, args.pk_columns, scope), args, scope)
}

function modification(entity: Entity, where: Predicate, args: PlainObject, scope: RequestScope): Modification {
  demand('update', entity, scope)
  const set = readAssignments(entity, args._set, '_set', scope)
  const inc = readAssignments(entity, args._inc, '_inc', scope)
  for (const [field, value] of inc) {
    const path = `${entity.name}.${field.name}`
    if (!isNumeric(field.type)) throw badInput(path, `_inc applies to numbers, not to the type ${field.type}`)
    if (value === null) throw badInput(path, '_inc needs a number, not null')
    if (set.has(field)) throw badInput(path, 'is in both _set and _inc')
  }
  return { kind: 'update', entity, where, set, inc, allowed: always }
}

function readAssignments(entity: Entity, input: unknown, argument: string, scope: RequestScope): Map<Field, Value> {
  const path = `${entity.name}.${argument}`
  const assignments = new Map<Field, Value>()
  for (const [name, member] of Object.entries(readObject(input ?? {}, path))) {
    if (member === undefined) continue
    const field = readField(entity, name, 'update', path, scope)
    assignments.set(field, readInput(field.type, member, `${entity.name}.${name}`))
  }
  return assignments
}

/** Reads `{ where }`. */
export function readDeletion(entity: Entity, input: unknown, scope: RequestScope): Deletion {
  const { where } = readOptions(input, ['where'], `a delete of ${entity.name}`)
  return deletion(entity, readChoice(entity, where, scope), scope)
}

export function readKeyedDeletion(entity: Entity, key: unknown, scope: RequestScope): Deletion {
  return deletion(entity, readKey(entity, key, scope), scope)
}

function deletion(entity: Entity, where: Predicate, scope: RequestScope): Deletion {
  demand('delete', entity, scope)
  return { kind: 'delete', entity, where }
}

function readChoice(entity: Entity, where: unknown, scope: RequestScope): Predicate {
  return readWhere(entity, where, { ...scope.filterOptions, forWrite: true })
}

function demand(action: GrantAction, entity: Entity, { role }: RequestScope): void {
  if (!may(role, action, entity)) {
    throw new EntenteError('FORBIDDEN', `the role ${quote(role)} may not ${action} rows of ${entity.name}`)
  }
}
