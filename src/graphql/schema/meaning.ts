/** In place of a resolver, each field of the schema says what it stands for. */
import type { GraphQLFieldConfig, GraphQLFieldConfigArgumentMap, GraphQLObjectType, GraphQLOutputType } from 'graphql'
import type { Entity, Field, Procedure, Relation } from '../../catalog/model.ts'
import type { FieldFunction } from '../../query/measures.ts'

export type WriteForm = 'insert' | 'insert_one' | 'update' | 'update_by_pk' | 'update_many' | 'delete' | 'delete_by_pk'

export type FieldMeaning =
  | { readonly kind: 'constant'; readonly value: string }
  | { readonly kind: 'field'; readonly field: Field }
  | { readonly kind: 'one'; readonly relation: Relation }
  | { readonly kind: 'list' | 'summary'; readonly entity: Entity; readonly origin: 'all' | Relation }
  | { readonly kind: 'keyed' | 'groups' | 'count'; readonly entity: Entity }
  | { readonly kind: 'measure'; readonly fn: FieldFunction; readonly field: Field }
  | { readonly kind: 'write'; readonly entity: Entity; readonly form: WriteForm }
  | { readonly kind: 'procedure'; readonly procedure: Procedure }
  | { readonly kind: 'object' | 'nodes' | 'affected' | 'returning' | 'introspection' }

export type OutputField = GraphQLFieldConfig<unknown, unknown>

export function output(
  type: GraphQLOutputType,
  meaning: FieldMeaning,
  args: GraphQLFieldConfigArgumentMap = {},
  description?: string,
): OutputField {
  return { type, args, description, extensions: { meaning } }
}

export function meaningOf(type: GraphQLObjectType, name: string): FieldMeaning {
  if (name === '__typename') return { kind: 'constant', value: type.name }
  return (type.getFields()[name]?.extensions.meaning as FieldMeaning | undefined) ?? { kind: 'introspection' }
}
