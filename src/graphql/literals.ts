/** The values written in a request's text, which validation has checked against their types already. */
import {
  type ArgumentNode,
  type GraphQLArgument,
  GraphQLInputObjectType,
  type GraphQLInputType,
  GraphQLList,
  Kind,
  type ValueNode,
} from 'graphql'
import { ExactNumber, fitsDouble } from '../values/json.ts'
import { isDecimalScalar } from './values.ts'
import { nullable } from './variables.ts'

export type VariableValues = ReadonlyMap<string, unknown>

export function readArguments(
  nodes: readonly ArgumentNode[] | undefined,
  definitions: readonly GraphQLArgument[],
  variables: VariableValues,
): Record<string, unknown> {
  const args: Record<string, unknown> = {}
  for (const { name, value } of nodes ?? []) {
    args[name.value] = readLiteral(value, definitions.find((known) => known.name === name.value)?.type, variables)
  }
  return args
}

/**
 * Within JSON there is no `declared` type. A member whose variable was not given stays, as `undefined`: dropped,
 * it would leave a filter that chooses more rows than its author meant.
 */
export function readLiteral(
  node: ValueNode,
  declared: GraphQLInputType | undefined,
  variables: VariableValues,
): unknown {
  if (node.kind === Kind.VARIABLE) return variables.get(node.name.value)
  if (node.kind === Kind.NULL) return null
  const type = declared && nullable(declared)
  const elementType = type instanceof GraphQLList ? type.ofType : undefined
  if (node.kind === Kind.LIST) return node.values.map((element) => readLiteral(element, elementType, variables) ?? null)
  if (elementType) return [readLiteral(node, elementType, variables)]
  if (node.kind === Kind.OBJECT) {
    const fields = type instanceof GraphQLInputObjectType ? type.getFields() : undefined
    return Object.fromEntries(
      node.fields.map(({ name, value }) => [name.value, readLiteral(value, fields?.[name.value]?.type, variables)]),
    )
  }
  if ((node.kind !== Kind.INT && node.kind !== Kind.FLOAT) || isDecimalScalar(type)) return node.value
  return fitsDouble(node.value) ? Number(node.value) : new ExactNumber(node.value)
}
