/** The types of rows, aggregates and groups, and the root fields that read them. */
import { GraphQLBoolean, GraphQLInt, type GraphQLObjectType, type GraphQLOutputType, GraphQLString } from 'graphql'
import type { Entity, Field, Relation } from '../../catalog/index.ts'
import { may, seesKey } from '../../query/index.ts'
import { scalars } from '../values.ts'
import { groupArguments, keyArguments, measurable, rowArguments, selectColumn } from './filters.ts'
import { listOf, nonNull, type OutputField, type OutputMembers, output, type TypeRegistry } from './types.ts'

type Member = OutputMembers<OutputField>[number]

export const typeOf = ({ type, nullable }: Field) => (nullable ? scalars[type] : nonNull(scalars[type]))

const fieldMember = (field: Field, type: GraphQLOutputType): Member => [
  field.name,
  output(type, { kind: 'field', field }, {}, field.description),
]

export function rowType(types: TypeRegistry, entity: Entity): GraphQLObjectType {
  return types.object(entity, '', () => [
    ...types.fields(entity).map((field) => fieldMember(field, typeOf(field))),
    ...types.relations(entity).map((relation): Member => {
      const { name, kind, target } = relation
      return [name, kind === 'one' ? output(rowType(types, target), { kind, relation }) : list(types, target, relation)]
    }),
    ...types
      .relations(entity, 'many')
      .map((relation): Member => [`${relation.name}_aggregate`, summary(types, relation.target, relation)]),
  ])
}

export const rowsType = (types: TypeRegistry, entity: Entity): GraphQLOutputType =>
  nonNull(listOf(rowType(types, entity)))

function list(types: TypeRegistry, entity: Entity, origin: 'all' | Relation): OutputField {
  return output(
    rowsType(types, entity),
    { kind: 'list', entity, origin },
    rowArguments(types, entity),
    entity.description,
  )
}

function summary(types: TypeRegistry, entity: Entity, origin: 'all' | Relation): OutputField {
  const type = types.object(entity, '_aggregate', () => [
    ['aggregate', output(measuresType(types, entity), { kind: 'object' })],
    ['nodes', output(rowsType(types, entity), { kind: 'nodes' })],
  ])
  return output(nonNull(type), { kind: 'summary', entity, origin }, rowArguments(types, entity))
}

function measuresType(types: TypeRegistry, entity: Entity): GraphQLObjectType {
  return types.object(entity, '_aggregate_fields', () => {
    const countArguments = {
      columns: { type: listOf(selectColumn(types, entity)) },
      distinct: { type: GraphQLBoolean },
    }
    return [
      ['count', output(nonNull(GraphQLInt), { kind: 'count', entity }, countArguments)],
      ...measurable(types, entity).map(([fn, results]): Member => {
        const members = (): Member[] =>
          results.map(([field, type]) => [field.name, output(scalars[type], { kind: 'measure', fn, field })])
        return [fn, output(types.object(entity, `_${fn}_fields`, members), { kind: 'object' })]
      }),
    ]
  })
}

/** Any field of a key may be null, since the relations on the way to it may lead nowhere. */
function keyType(types: TypeRegistry, entity: Entity): GraphQLObjectType {
  return types.object(entity, '_group_key', () => [
    ...types.fields(entity).map((field) => fieldMember(field, scalars[field.type])),
    ...types
      .relations(entity, 'one')
      .map(
        (relation): Member => [
          relation.name,
          output(nonNull(keyType(types, relation.target)), { kind: 'one', relation }),
        ],
      ),
  ])
}

function groups(types: TypeRegistry, entity: Entity): OutputField {
  const type = types.object(entity, '_group', () => [
    ['key', output(nonNull(keyType(types, entity)), { kind: 'object' }, {}, 'What is selected here is the grouping.')],
    ['aggregate', output(nonNull(measuresType(types, entity)), { kind: 'object' })],
  ])
  return output(nonNull(listOf(type)), { kind: 'groups', entity }, groupArguments(types, entity))
}

export function queryFields(types: TypeRegistry): OutputMembers<OutputField> {
  const entities = [...types.catalog.entities.values()].filter((entity) => may(types.role, 'select', entity))
  if (entities.length === 0) {
    // A schema needs a query, even for a role that may only write.
    return [['no_queries_available', output(nonNull(GraphQLString), { kind: 'constant', value: 'nothing is granted' })]]
  }
  const keyed = (entity: Entity): OutputField =>
    output(rowType(types, entity), { kind: 'keyed', entity }, keyArguments(entity))
  return entities.flatMap((entity): Member[] => {
    const derived: Member[] = [
      [`${entity.name}_aggregate`, summary(types, entity, 'all')],
      [`${entity.name}_groups`, groups(types, entity)],
    ]
    if (seesKey(types.role, entity)) derived.unshift([`${entity.name}_by_pk`, keyed(entity)])
    const free = (name: string): string => (types.catalog.entities.has(name) ? free(`${name}_`) : name)
    return [[entity.name, list(types, entity, 'all')], ...derived.map(([name, field]): Member => [free(name), field])]
  })
}
