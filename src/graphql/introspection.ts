/** The GraphQL library answers introspection. In the plan's own answer, each such field has a placeholder. */
import { executeSync, Kind } from 'graphql'
import type { GraphqlRequest } from './contract.ts'
import { InvalidRequest } from './errors.ts'
import type { MergedFields } from './fields.ts'
import type { Operation } from './operation.ts'

export interface Introspection {
  readonly as: string
  readonly nodes: MergedFields
  readonly placeholder: string
}

/** Puts the answers to these fields into the text of the data. */
export function introspect(
  data: string,
  introspection: readonly Introspection[],
  operation: Operation,
  request: GraphqlRequest,
): string {
  if (introspection.length === 0) return data
  const selections = introspection.flatMap(({ nodes }) => nodes)
  // Only these can reach an introspection field; the library might refuse others that it cannot read as we do.
  const variableDefinitions = (operation.node.variableDefinitions ?? []).filter((_, index) =>
    /^(?:String|Boolean)!?$/.test(String(operation.variables[index]?.type)),
  )
  const node = {
    ...operation.node,
    variableDefinitions,
    selectionSet: { kind: Kind.SELECTION_SET, selections } as const,
  }
  const result = executeSync({
    schema: operation.schema.whole,
    document: { kind: Kind.DOCUMENT, definitions: [node, ...operation.fragments.values()] },
    variableValues: request.variables,
  })
  if (result.errors) throw new InvalidRequest(result.errors)
  return introspection.reduce(
    (text, { as, placeholder }) => text.replace(`"${placeholder}"`, () => JSON.stringify(result.data?.[as])),
    data,
  )
}
