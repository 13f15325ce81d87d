/**
 * One operation of a checked request, and the fields that it selects once fragments, directives and variables are
 * applied.
 */
import {
  type DirectiveNode,
  type FieldNode,
  type FragmentDefinitionNode,
  GraphQLError,
  type GraphQLInputType,
  type GraphQLObjectType,
  getNamedType,
  Kind,
  type OperationDefinitionNode,
  type SelectionNode,
  type SelectionSetNode,
  typeFromAST,
} from 'graphql'
import type { PlainObject, Role } from '../query/index.ts'
import { badInput, EntenteError, must, quote } from '../runtime/index.ts'
import type { RoleSchema } from './schema/schemas.ts'
import { type FieldMeaning, meaningOf } from './schema/types.ts'
import { readArguments, readLiteral, type VariableDefinition, type VariableValues } from './values.ts'

export interface Operation {
  /** Unique within the process. */
  readonly id: number
  readonly name: string | undefined
  readonly kind: 'query' | 'mutation'
  readonly node: OperationDefinitionNode
  readonly fragments: FragmentDefinitions
  readonly schema: RoleSchema
  readonly root: GraphQLObjectType
  readonly variables: readonly VariableDefinition[]
  /** The length of the request's text. */
  readonly size: number
}

/** A field as a request uses it. */
export interface ChosenField {
  readonly as: string
  readonly name: string
  readonly nodes: MergedFields
  readonly fragments: FragmentDefinitions
  readonly meaning: FieldMeaning
  readonly args: PlainObject
  /** The count that `@expect` demands. */
  readonly expectedRows: unknown
  children(): ChosenField[]
}

let operationCount = 0

export function operationOf(
  node: OperationDefinitionNode,
  request: Pick<Operation, 'fragments' | 'schema' | 'size'>,
  role: Role,
): Operation {
  const { schema } = request
  const kind = node.operation
  if (kind === 'subscription') throw new GraphQLError('Subscriptions are not supported.', { nodes: node })
  const root = schema.getRootType(kind)
  if (!root) throw new EntenteError('FORBIDDEN', `the role ${quote(role)} may not change anything`)
  const variables = (node.variableDefinitions ?? []).map((definition) => {
    const type = typeFromAST(schema, definition.type) as GraphQLInputType
    const { variable, defaultValue } = definition
    return { name: variable.name.value, type, default: defaultValue && readLiteral(defaultValue, type, new Map()) }
  })
  return { ...request, id: operationCount++, name: node.name?.value, kind, node, root, variables }
}

type Directed = { readonly directives?: readonly DirectiveNode[] | undefined }

export const directiveOn = (node: Directed, name: string): DirectiveNode | undefined =>
  node.directives?.find((directive) => directive.name.value === name)

/** The root fields that are not skipped, in the order of the response. */
export function chooseFields({ node, root, fragments }: Operation, variables: VariableValues): ChosenField[] {
  /** Each of these directives has one argument. */
  const argumentOf = (directed: Directed, name: string): unknown => {
    const argument = directiveOn(directed, name)?.arguments?.[0]
    const value = argument && readLiteral(argument.value, undefined, variables)
    if (value === null) throw badInput(`@${name}`, 'its argument cannot be null')
    return value
  }
  const admits = (selection: SelectionNode): boolean =>
    argumentOf(selection, 'skip') !== true && argumentOf(selection, 'include') !== false

  const choose = (parents: readonly SelectionOwner[], type: GraphQLObjectType): ChosenField[] =>
    Array.from(collectFields(parents, fragments, admits), ([as, nodes]) => {
      const name = nodes[0].name.value
      const field = type.getFields()[name]
      const meaning = meaningOf(type, name)
      const expected = new Set(nodes.map((same) => argumentOf(same, 'expect')).filter((rows) => rows !== undefined))
      if (expected.size > 0 && meaning.kind !== 'write') {
        throw badInput(as, '@expect applies to an insert, an update or a delete')
      }
      if (expected.size > 1) throw badInput(as, 'has two different @expect counts')
      return {
        as,
        name,
        nodes,
        fragments,
        meaning,
        args: field ? readArguments(nodes[0].arguments, field.args, variables) : {},
        expectedRows: [...expected][0],
        children: () => choose(nodes, getNamedType(must(field).type) as GraphQLObjectType),
      }
    })
  return choose([node], root)
}

export type FragmentDefinitions = ReadonlyMap<string, FragmentDefinitionNode>

/** The fields that share one key of the response. */
export type MergedFields = [FieldNode, ...FieldNode[]]

/** Anything that may have a selection: an operation or a field. */
export interface SelectionOwner {
  readonly selectionSet?: SelectionSetNode | undefined
}

/**
 * Spreads fragments and merges fields by response key, in the response's order. The schema has no abstract types, so a
 * valid fragment always applies. `admits` is asked once about each selection that is reached.
 */
export function collectFields(
  parents: readonly SelectionOwner[],
  fragments: FragmentDefinitions,
  admits: (selection: SelectionNode) => boolean,
): Map<string, MergedFields> {
  const fields = new Map<string, MergedFields>()
  const spread = new Set<string>()
  const collect = (parent: SelectionOwner | undefined): void => {
    for (const selection of parent?.selectionSet?.selections ?? []) {
      if (!admits(selection)) continue
      if (selection.kind === Kind.INLINE_FRAGMENT) collect(selection)
      else if (selection.kind === Kind.FIELD) {
        const key = (selection.alias ?? selection.name).value
        const same = fields.get(key)
        if (same) same.push(selection)
        else fields.set(key, [selection])
      } else if (!spread.has(selection.name.value)) {
        spread.add(selection.name.value)
        collect(fragments.get(selection.name.value))
      }
    }
  }
  parents.forEach(collect)
  return fields
}
