/** The root fields that write, and their types. */
import {
  type GraphQLFieldConfigArgumentMap,
  type GraphQLInputObjectType,
  GraphQLInt,
  GraphQLList,
  type GraphQLObjectType,
  type GraphQLOutputType,
} from 'graphql'
import type { Entity, Field, Procedure } from '../../catalog/index.ts'
import { constraintsOf, may, mayCall, mayNest, seesKey } from '../../query/index.ts'
import { isNumeric } from '../../values/index.ts'
import { scalars } from '../values.ts'
import { boolExp, keyArguments, keyMembers, member } from './filters.ts'
import { rowsType, rowType, typeOf } from './rows.ts'
import {
  byName,
  type InputMembers,
  listOf,
  nonNull,
  type OutputField,
  type OutputMembers,
  output,
  type TypeRegistry,
  type WriteForm,
} from './types.ts'

type Member = OutputMembers<OutputField>[number]

const optional = (fields: readonly Field[]): InputMembers =>
  fields.map(({ name, type, description }) => [name, { type: scalars[type], description }])

function insertInput(types: TypeRegistry, entity: Entity): GraphQLInputObjectType {
  return types.input(entity, '_insert_input', () => [
    ...optional(types.fields(entity, 'insert')),
    ...[...entity.relations.values()]
      .filter((relation) => mayNest(types.role, relation) && mayInsert(types, relation.target))
      .map(({ name, kind, target }) => member(name, nestedInput(types, target, kind))),
  ])
}

function nestedInput(types: TypeRegistry, entity: Entity, kind: 'one' | 'many'): GraphQLInputObjectType {
  return types.input(entity, kind === 'one' ? '_obj_rel_insert_input' : '_arr_rel_insert_input', () => [
    member('data', nonNull(kind === 'one' ? insertInput(types, entity) : listOf(insertInput(types, entity)))),
    member('on_conflict', onConflict(types, entity)),
  ])
}

function onConflict(types: TypeRegistry, entity: Entity): GraphQLInputObjectType {
  return types.input(entity, '_on_conflict', () => {
    const constraint = types.enumeration(entity, '_constraint', () => constraintsOf(types.role, entity).keys())
    const column = types.enumeration(entity, '_update_column', () =>
      types.fields(entity, 'update').map(({ name }) => name),
    )
    return [
      member('constraint', nonNull(constraint)),
      ['update_columns', { type: nonNull(listOf(column)), defaultValue: [] }],
      member('where', boolExp(types, entity)),
    ]
  })
}

function changes(types: TypeRegistry, entity: Entity): InputMembers {
  const fields = types.fields(entity, 'update')
  const numbers = fields.filter(({ type }) => isNumeric(type))
  const change = (name: string, changed: readonly Field[]): InputMembers =>
    changed.length === 0
      ? []
      : [
          member(
            name,
            types.input(entity, `${name}_input`, () => optional(changed)),
          ),
        ]
  return [...change('_set', fields), ...change('_inc', numbers)]
}

function response(types: TypeRegistry, entity: Entity): GraphQLObjectType {
  return types.object(entity, '_mutation_response', () => {
    const members: Member[] = [['affected_rows', output(nonNull(GraphQLInt), { kind: 'affected' })]]
    if (may(types.role, 'select', entity))
      members.push(['returning', output(rowsType(types, entity), { kind: 'returning' })])
    return members
  })
}

const mayInsert = (types: TypeRegistry, entity: Entity): boolean => types.fields(entity, 'insert').length > 0

/** The fields that act on many rows, then those whose names have a suffix. */
function writeFields(types: TypeRegistry, entity: Entity): [plain: Member[], suffixed: Member[]] {
  const { role } = types
  const fields: [Member[], Member[]] = [[], []]
  const add = (form: WriteForm, type: GraphQLOutputType, args: GraphQLFieldConfigArgumentMap): void => {
    const name = form.replace(/^[a-z]+/, (verb) => `${verb}_${entity.name}`)
    fields[form.includes('_') ? 1 : 0].push([name, output(type, { kind: 'write', entity, form }, args)])
  }
  const where = (): InputMembers => [member('where', nonNull(boolExp(types, entity)))]

  if (mayInsert(types, entity)) {
    const row = insertInput(types, entity)
    const on_conflict = { type: onConflict(types, entity) }
    add('insert', response(types, entity), { objects: { type: nonNull(listOf(row)) }, on_conflict })
    if (may(role, 'select', entity))
      add('insert_one', rowType(types, entity), { object: { type: nonNull(row) }, on_conflict })
  }
  if (types.fields(entity, 'update').length > 0) {
    const update = [...where(), ...changes(types, entity)]
    add('update', response(types, entity), byName(update))
    if (seesKey(role, entity)) {
      const key = types.input(entity, '_pk_columns_input', () => keyMembers(entity))
      add(
        'update_by_pk',
        rowType(types, entity),
        byName([member('pk_columns', nonNull(key)), ...changes(types, entity)]),
      )
    }
    const updates = { type: nonNull(listOf(types.input(entity, '_updates', () => update))) }
    add('update_many', new GraphQLList(response(types, entity)), { updates })
  }
  if (may(role, 'delete', entity)) {
    add('delete', response(types, entity), byName(where()))
    if (seesKey(role, entity)) add('delete_by_pk', rowType(types, entity), keyArguments(entity))
  }
  return fields
}

function procedureField(procedure: Procedure): Member {
  const args: InputMembers = procedure.args.map((field) => [
    field.name,
    { type: field.default === undefined ? typeOf(field) : scalars[field.type], description: field.description },
  ])
  const field = output(typeOf(procedure.returns), { kind: 'procedure', procedure }, byName(args), procedure.description)
  return [procedure.name, field]
}

export function mutationFields(types: TypeRegistry): OutputMembers<OutputField> {
  const { procedures, entities } = types.catalog
  const writes = [...entities.values()].map((entity) => writeFields(types, entity))
  return [
    ...[...procedures.values()].filter((procedure) => mayCall(types.role, procedure)).map(procedureField),
    ...writes.flatMap(([plain]) => plain),
    ...writes.flatMap(([, suffixed]) => suffixed),
  ]
}
