import {
  DirectiveLocation,
  GraphQLDirective,
  GraphQLInt,
  type GraphQLNamedType,
  type GraphQLObjectType,
  GraphQLSchema,
  specifiedDirectives,
} from 'graphql'
import type { Catalog } from '../../catalog/index.ts'
import { hasGrants, type Role } from '../../query/index.ts'
import { EntenteError, entry, quote } from '../../runtime/index.ts'
import { scalars } from '../values.ts'
import { mutationFields } from './mutations.ts'
import { queryFields } from './rows.ts'
import { byName, nonNull, TypeRegistry } from './types.ts'

const directives = [
  ...specifiedDirectives,
  new GraphQLDirective({
    name: 'relaxed',
    description: 'Lets the query see different sources at different moments.',
    locations: [DirectiveLocation.QUERY],
  }),
  new GraphQLDirective({
    name: 'distributed',
    description: 'Runs the query on Trino, which sees different sources at different moments.',
    locations: [DirectiveLocation.QUERY],
  }),
  new GraphQLDirective({
    name: 'expect',
    description: 'Fails the whole mutation unless this field changes just so many rows.',
    locations: [DirectiveLocation.FIELD],
    args: { rows: { type: nonNull(GraphQLInt) } },
  }),
]

/** Each role's schema, built when it is first asked for. It holds only what the role has been granted. */
export class RoleSchemas {
  readonly #catalog: Catalog
  readonly #built = new Map<Role, RoleSchema>()

  constructor(catalog: Catalog) {
    this.#catalog = catalog
  }

  of(role: Role): RoleSchema {
    return entry(this.#built, role, () => {
      if (hasGrants(role, this.#catalog)) return new RoleSchema(this.#catalog, role)
      throw new EntenteError('FORBIDDEN', `the role ${quote(role)} has been granted nothing`)
    })
  }
}

/** An entity has some thirty types and a request needs few of them, so this schema makes each when it is looked for. */
export class RoleSchema extends GraphQLSchema {
  readonly #types: TypeRegistry
  #mutation: { readonly root: GraphQLObjectType | undefined } | undefined
  #whole: GraphQLSchema | undefined

  constructor(catalog: Catalog, role: Role) {
    super({ types: Object.values(scalars), directives, assumeValid: true })
    this.#types = new TypeRegistry(catalog, role)
  }

  /** For printing and introspection. It has its own types, so that their order does not depend on earlier requests. */
  get whole(): GraphQLSchema {
    this.#whole ??= wholeSchema(new TypeRegistry(this.#types.catalog, this.#types.role))
    return this.#whole
  }

  override getQueryType(): GraphQLObjectType {
    return queryRoot(this.#types)
  }

  override getMutationType(): GraphQLObjectType | undefined {
    this.#mutation ??= { root: mutationRoot(this.#types) }
    return this.#mutation.root
  }

  override getType(name: string): GraphQLNamedType | undefined {
    const known = super.getTypeMap()[name] ?? this.#types.made(name)
    if (known) return known
    this.#makeRoots()
    return this.#types.find(name)
  }

  override getTypeMap(): Record<string, GraphQLNamedType> {
    this.#makeRoots()
    return { ...super.getTypeMap(), ...byName(this.#types.all().map((type) => [type.name, type])) }
  }

  #makeRoots(): void {
    this.getQueryType()
    this.getMutationType()
  }
}

const queryRoot = (types: TypeRegistry): GraphQLObjectType =>
  types.object(undefined, 'query_root', () => queryFields(types))

function mutationRoot(types: TypeRegistry): GraphQLObjectType | undefined {
  const fields = mutationFields(types)
  return fields.length > 0 ? types.object(undefined, 'mutation_root', () => fields) : undefined
}

function wholeSchema(types: TypeRegistry): GraphQLSchema {
  const [query, mutation] = [queryRoot(types), mutationRoot(types)]
  const all = [...types.all(), ...Object.values(scalars)]
  return new GraphQLSchema({ query, mutation, types: all, directives, assumeValid: true })
}
