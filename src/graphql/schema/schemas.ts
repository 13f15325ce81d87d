import { DirectiveLocation, GraphQLDirective, GraphQLInt, GraphQLSchema, specifiedDirectives } from 'graphql'
import type { Catalog } from '../../catalog/model.ts'
import { hasGrants, type Role } from '../../query/access.ts'
import { entry } from '../../values/collections.ts'
import { EntenteError, quote } from '../../values/errors.ts'
import { mutationFields } from './mutations.ts'
import { queryFields } from './rows.ts'
import { scalars } from './scalars.ts'
import { nonNull, Types } from './types.ts'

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
export class Schemas {
  readonly #catalog: Catalog
  readonly #built = new Map<Role, GraphQLSchema>()

  constructor(catalog: Catalog) {
    this.#catalog = catalog
  }

  of(role: Role): GraphQLSchema {
    return entry(this.#built, role, () => this.#build(role))
  }

  #build(role: Role): GraphQLSchema {
    if (!hasGrants(role, this.#catalog)) {
      throw new EntenteError('FORBIDDEN', `the role ${quote(role)} has been granted nothing`)
    }
    const types = new Types(this.#catalog, role)
    const mutations = mutationFields(types)
    const query = types.object(undefined, 'query_root', () => queryFields(types))
    const mutation = mutations.length > 0 ? types.object(undefined, 'mutation_root', () => mutations) : undefined
    const all = [...types.all(), ...Object.values(scalars)]
    return new GraphQLSchema({ query, mutation, types: all, directives, assumeValid: true })
  }
}
