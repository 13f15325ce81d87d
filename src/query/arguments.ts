/** From Hasura's arguments to row sets, for GraphQL and the library alike. Nothing about the input is trusted. */
import { type Entity, type Predicate, type Relation, readWhere } from '../catalog/index.ts'
import { badInput, quote } from '../runtime/index.ts'
import { always, and, type Operand } from '../values/index.ts'
import { grantedFields } from './access.ts'
import { readOrder } from './order.ts'
import type { RowSet, Selection } from './query.ts'
import { isAbsent, keyReader, type PlainObject, type RequestScope, readFields, readOptions } from './scope.ts'

const rowSetArguments = ['where', 'order_by', 'limit', 'offset', 'distinct_on']

/** Reads `{ where, order_by, limit, offset, distinct_on }`. */
export function readRowSet(
  entity: Entity,
  input: unknown,
  scope: RequestScope,
  origin: RowSet['origin'] = 'all',
): RowSet {
  const args = readOptions(input ?? {}, rowSetArguments, entity.name)
  return {
    entity,
    origin,
    where: readWhere(entity, args.where, scope.filterOptions),
    order: readOrder(entity, args.order_by, scope),
    distinctOn: readFields(entity, args.distinct_on, 'select', `${entity.name}.distinct_on`, scope),
    ...readPage(entity, args, scope),
  }
}

export function readPage(entity: Entity, args: PlainObject, scope: RequestScope): Pick<RowSet, 'limit' | 'offset'> {
  const count = (name: string): Operand<number> | undefined =>
    isAbsent(args[name]) ? undefined : scope.operand(args[name], countReader(`${entity.name}.${name}`))
  return { limit: count('limit'), offset: count('offset') }
}

function countReader(path: string): (input: unknown) => number {
  return (input) => {
    if (typeof input === 'number' && Number.isSafeInteger(input) && input >= 0) return input
    throw badInput(path, `expected a whole number that is not negative, not ${quote(input)}`)
  }
}

/** The row with this key, which is given as an object of all the key's fields. */
export function readKeyedRow(entity: Entity, key: unknown, scope: RequestScope): RowSet {
  return { entity, origin: 'all', where: readKey(entity, key, scope), order: [], distinctOn: [] }
}

export function readKey(entity: Entity, input: unknown, scope: RequestScope): Predicate {
  const names = entity.key.map((field) => field.name)
  const key = readOptions(input, names, `the key of ${entity.name}`)
  return and(
    entity.key.map((field): Predicate => {
      const given = Object.hasOwn(key, field.name) ? key[field.name] : undefined
      return { kind: 'compare', ref: field, op: 'eq', operand: scope.operand(given, keyReader(entity, field)) }
    }),
  )
}

/** All the rows that a `one` relation leads to, or that the run is given. */
export function allRows(entity: Entity, origin: Relation | 'given'): RowSet {
  return { entity, origin, where: always, order: [], distinctOn: [] }
}

/** Selects the named fields, each under its own name; all of them if `names` is absent. */
export function readSelection(entity: Entity, names: unknown, scope: RequestScope): Selection[] {
  const fields = isAbsent(names)
    ? grantedFields(scope.role, 'select', entity)
    : readFields(entity, names, 'select', `${entity.name}.fields`, scope)
  return fields.map((field) => ({ as: field.name, kind: 'value', term: { kind: 'field', path: [], field } }))
}
