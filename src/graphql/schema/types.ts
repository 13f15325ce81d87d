/** The named types of one role's schema, each made on first use. A field has a `FieldMeaning`, not a resolver. */
import {
  GraphQLEnumType,
  type GraphQLFieldConfig,
  type GraphQLFieldConfigArgumentMap,
  type GraphQLInputFieldConfig,
  GraphQLInputObjectType,
  GraphQLList,
  type GraphQLNamedType,
  GraphQLNonNull,
  type GraphQLNullableType,
  GraphQLObjectType,
  type GraphQLOutputType,
} from 'graphql'
import type { Catalog, Entity, Field, GrantAction, Procedure, Relation } from '../../catalog/index.ts'
import { type FieldFunction, grantedFields, mayFollow, type Role } from '../../query/index.ts'
import { entry } from '../../runtime/index.ts'
import { scalars } from '../values.ts'

export type OutputMembers<T> = readonly (readonly [string, T])[]
export type InputMembers = OutputMembers<GraphQLInputFieldConfig>

export const nonNull = <T extends GraphQLNullableType>(type: T): GraphQLNonNull<T> => new GraphQLNonNull(type)
export const listOf = <T extends GraphQLNullableType>(type: T): GraphQLList<GraphQLNonNull<T>> =>
  new GraphQLList(nonNull(type))

/** Of two members with one name the first stays, so a user's own names go before those that are derived. */
export function byName<T>(members: OutputMembers<T>): Record<string, T> {
  const named: Record<string, T> = Object.create(null)
  for (const [name, member] of members) named[name] ??= member
  return named
}

const scalarNames = Object.values(scalars).map(({ name }) => name)
const fixedNames = new Set([
  ...scalarNames.flatMap((name) => [name, `${name}_comparison_exp`]),
  ...['ID', 'query_root', 'mutation_root', 'order_by'],
])

/** GraphQL reads these as values, so no enum can have them. */
const keywords = new Set(['true', 'false', 'null'])

/** An entity's types are named by a suffix, such as `_bool_exp`. Those that belong to no entity have a whole name. */
export class TypeRegistry {
  readonly #made = new Map<Entity | undefined, Map<string, GraphQLNamedType>>()
  readonly #inOrder: GraphQLNamedType[] = []
  readonly #byName = new Map<string, GraphQLNamedType>()
  /** The number of types, from the first, whose fields have been made. */
  #filled = 0

  constructor(
    readonly catalog: Catalog,
    readonly role: Role,
  ) {}

  fields(entity: Entity, action: GrantAction = 'select'): Field[] {
    return grantedFields(this.role, action, entity)
  }

  relations(entity: Entity, kind?: Relation['kind']): Relation[] {
    const followed = [...entity.relations.values()].filter((relation) => mayFollow(this.role, relation))
    return kind ? followed.filter((relation) => relation.kind === kind) : followed
  }

  object(entity: Entity | undefined, suffix: string, members: () => OutputMembers<OutputField>): GraphQLObjectType {
    const description = suffix === '' ? entity?.description : undefined
    return this.#once(
      entity,
      suffix,
      (name) => new GraphQLObjectType({ name, description, fields: () => byName(members()) }),
    )
  }

  input(entity: Entity | undefined, suffix: string, members: () => InputMembers): GraphQLInputObjectType {
    return this.#once(entity, suffix, (name) => new GraphQLInputObjectType({ name, fields: () => byName(members()) }))
  }

  /** An enum cannot be empty, so one without names gets a placeholder. */
  enumeration(entity: Entity | undefined, suffix: string, names: () => Iterable<string>): GraphQLEnumType {
    const values = (): Record<string, object> => {
      const legal = [...names()].filter((name) => /^(?!__)[A-Za-z_]\w*$/.test(name) && !keywords.has(name))
      return byName((legal.length > 0 ? legal : ['_PLACEHOLDER']).map((name) => [name, {}]))
    }
    return this.#once(entity, suffix, (name) => new GraphQLEnumType({ name, values }))
  }

  /** The types made so far, and all that they lead to. The library's own search recurses, and a long chain overflows it. */
  all(): GraphQLNamedType[] {
    this.#fillUntil(() => false)
    return this.#inOrder
  }

  made(name: string): GraphQLNamedType | undefined {
    return this.#byName.get(name)
  }

  /** Searches the types made so far, and makes those that they refer to until the name is found. */
  find(name: string): GraphQLNamedType | undefined {
    this.#fillUntil(() => this.#byName.has(name))
    return this.made(name)
  }

  #fillUntil(done: () => boolean): void {
    while (this.#filled < this.#inOrder.length && !done()) {
      const type = this.#inOrder[this.#filled++]
      if (type && 'getFields' in type) type.getFields()
    }
  }

  #once<T extends GraphQLNamedType>(entity: Entity | undefined, suffix: string, make: (name: string) => T): T {
    const made = entry(this.#made, entity, () => new Map())
    return entry(made, suffix, () => {
      const type = make(entity ? this.#name(entity, suffix) : suffix)
      this.#inOrder.push(type)
      this.#byName.set(type.name, type)
      return type
    }) as T
  }

  /**
   * A name can be wanted twice: by the entity `date` and the scalar, or by `order` and `order_line` when a suffix
   * completes the one to the other. The entity with the longer name keeps it, and the other's type ends in `_`s.
   */
  #name(entity: Entity, suffix: string): string {
    let name = entity.name + suffix
    const rivals = suffixes.filter(
      (other) => other.length < suffix.length && name.endsWith(other) && this.#isEntity(name, other),
    )
    name += '_'.repeat(rivals.length + (fixedNames.has(name) ? 1 : 0))
    while (name !== entity.name && this.catalog.entities.has(name)) name += '_'
    return name
  }

  #isEntity(name: string, suffix: string): boolean {
    return this.catalog.entities.has(name.slice(0, name.length - suffix.length))
  }
}

const ofFunctions = ['sum', 'avg', 'min', 'max'].flatMap((fn) => [
  `_${fn}_fields`,
  `_${fn}_order_by`,
  `_${fn}_bool_exp`,
])

/** Every suffix of an entity's types. */
const suffixes: readonly string[] = [
  ...['', '_bool_exp', '_order_by', '_select_column', ...ofFunctions],
  ...['_aggregate', '_aggregate_fields', '_aggregate_order_by', '_aggregate_bool_exp', '_aggregate_bool_exp_count'],
  ...['_group', '_group_bool_exp', '_group_order_by', '_group_aggregate_bool_exp'],
  ...['_group_key', '_group_key_bool_exp', '_group_key_order_by'],
  ...['_insert_input', '_obj_rel_insert_input', '_arr_rel_insert_input', '_on_conflict', '_constraint'],
  ...['_update_column', '_set_input', '_inc_input', '_pk_columns_input', '_updates', '_mutation_response'],
]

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
