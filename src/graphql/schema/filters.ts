/** The input types that choose and order rows and groups. */
import {
  GraphQLBoolean,
  type GraphQLEnumType,
  type GraphQLFieldConfigArgumentMap,
  type GraphQLInputObjectType,
  type GraphQLInputType,
  GraphQLInt,
} from 'graphql'
import type { Entity, Field, Relation } from '../../catalog/index.ts'
import { directions, type FieldFunction, fieldFunctions, resultType } from '../../query/index.ts'
import type { TypeName } from '../../values/index.ts'
import { scalars } from '../values.ts'
import { byName, type InputMembers, listOf, nonNull, type TypeRegistry } from './types.ts'

type InputMember = InputMembers[number]

export const member = (name: string, type: GraphQLInputType): InputMember => [name, { type }]

const comparisons = ['_eq', '_neq', '_gt', '_gte', '_lt', '_lte']
const patterns = ['_like', '_nlike', '_ilike', '_nilike', '_regex', '_nregex']

function comparison(types: TypeRegistry, type: TypeName): GraphQLInputObjectType {
  const scalar = scalars[type]
  return types.input(undefined, `${scalar.name}_comparison_exp`, () => [
    ...comparisons.map((name) => member(name, scalar)),
    member('_in', listOf(scalar)),
    member('_nin', listOf(scalar)),
    member('_is_null', GraphQLBoolean),
    ...(type === 'string' ? patterns.map((name) => member(name, scalar)) : []),
  ])
}

const direction = (types: TypeRegistry): GraphQLEnumType =>
  types.enumeration(undefined, 'order_by', () => directions.keys())

const logic = (type: GraphQLInputObjectType): InputMembers => [
  member('_and', listOf(type)),
  member('_or', listOf(type)),
  member('_not', type),
]

export const selectColumn = (types: TypeRegistry, entity: Entity): GraphQLEnumType =>
  types.enumeration(entity, '_select_column', () => types.fields(entity).map(({ name }) => name))

export function boolExp(types: TypeRegistry, entity: Entity): GraphQLInputObjectType {
  return types.input(entity, '_bool_exp', () => [
    ...logic(boolExp(types, entity)),
    ...types.fields(entity).map(({ name, type }) => member(name, comparison(types, type))),
    ...types.relations(entity).map(({ name, target }) => member(name, boolExp(types, target))),
    ...types.relations(entity, 'many').map(({ name, target }) => member(`${name}_aggregate`, countExp(types, target))),
  ])
}

function countExp(types: TypeRegistry, entity: Entity): GraphQLInputObjectType {
  const count = (): InputMembers => [
    member('arguments', listOf(selectColumn(types, entity))),
    member('distinct', GraphQLBoolean),
    member('filter', boolExp(types, entity)),
    member('predicate', nonNull(comparison(types, 'int'))),
  ]
  return types.input(entity, '_aggregate_bool_exp', () => [
    member('count', types.input(entity, '_aggregate_bool_exp_count', count)),
  ])
}

function orderBy(types: TypeRegistry, entity: Entity): GraphQLInputObjectType {
  const byAggregate = ({ name, target }: Relation): InputMember =>
    member(`${name}_aggregate`, measuresInput(types, target, '_aggregate_order_by', '_order_by'))
  return types.input(entity, '_order_by', () => [
    ...types.fields(entity).map(({ name }) => member(name, direction(types))),
    ...types.relations(entity, 'one').map(({ name, target }) => member(name, orderBy(types, target))),
    ...types.relations(entity, 'many').map(byAggregate),
  ])
}

/** Each function that applies to any of the entity's fields, with those fields and the types of its results. */
export function measurable(types: TypeRegistry, entity: Entity): [FieldFunction, [Field, TypeName][]][] {
  const fields = types.fields(entity)
  return fieldFunctions.flatMap((fn) => {
    const results = fields.flatMap((field): [Field, TypeName][] => {
      const type = resultType(fn, field.type)
      return type ? [[field, type]] : []
    })
    return results.length > 0 ? [[fn, results]] : []
  })
}

type Purpose = '_order_by' | '_bool_exp'

const leaf = (types: TypeRegistry, purpose: Purpose, type: TypeName): GraphQLInputType =>
  purpose === '_order_by' ? direction(types) : comparison(types, type)

function measuresInput(types: TypeRegistry, entity: Entity, suffix: string, purpose: Purpose): GraphQLInputObjectType {
  return types.input(entity, suffix, () => [
    member('count', leaf(types, purpose, 'int')),
    ...measurable(types, entity).map(([fn, results]) => {
      const members = (): InputMembers => results.map(([{ name }, type]) => member(name, leaf(types, purpose, type)))
      return member(fn, types.input(entity, `_${fn}${purpose}`, members))
    }),
  ])
}

function keyInput(types: TypeRegistry, entity: Entity, purpose: Purpose): GraphQLInputObjectType {
  return types.input(entity, `_group_key${purpose}`, () => [
    ...types.fields(entity).map(({ name, type }) => member(name, leaf(types, purpose, type))),
    ...types.relations(entity, 'one').map(({ name, target }) => member(name, keyInput(types, target, purpose))),
  ])
}

function groupBoolExp(types: TypeRegistry, entity: Entity): GraphQLInputObjectType {
  return types.input(entity, '_group_bool_exp', () => [
    ...logic(groupBoolExp(types, entity)),
    member('key', keyInput(types, entity, '_bool_exp')),
    member('aggregate', measuresInput(types, entity, '_group_aggregate_bool_exp', '_bool_exp')),
  ])
}

function groupOrderBy(types: TypeRegistry, entity: Entity): GraphQLInputObjectType {
  return types.input(entity, '_group_order_by', () => [
    member('key', keyInput(types, entity, '_order_by')),
    member('aggregate', measuresInput(types, entity, '_aggregate_order_by', '_order_by')),
  ])
}

const page = { limit: { type: GraphQLInt }, offset: { type: GraphQLInt } }

export function rowArguments(types: TypeRegistry, entity: Entity): GraphQLFieldConfigArgumentMap {
  return {
    where: { type: boolExp(types, entity) },
    order_by: { type: listOf(orderBy(types, entity)) },
    distinct_on: { type: listOf(selectColumn(types, entity)) },
    ...page,
  }
}

export function groupArguments(types: TypeRegistry, entity: Entity): GraphQLFieldConfigArgumentMap {
  return {
    where: { type: boolExp(types, entity) },
    having: { type: groupBoolExp(types, entity) },
    order_by: { type: listOf(groupOrderBy(types, entity)) },
    ...page,
  }
}

export const keyMembers = ({ key }: Entity): InputMembers =>
  key.map(({ name, type }) => member(name, nonNull(scalars[type])))

export const keyArguments = (entity: Entity): GraphQLFieldConfigArgumentMap => byName(keyMembers(entity))
