/** Spreads fragments and merges fields. The schema has no abstract types, so a valid fragment always applies. */
import { type FieldNode, type FragmentDefinitionNode, Kind, type SelectionNode, type SelectionSetNode } from 'graphql'

export type FragmentDefinitions = ReadonlyMap<string, FragmentDefinitionNode>

/** The fields that share one key of the response. */
export type MergedFields = [FieldNode, ...FieldNode[]]

/** Anything that may have a selection: an operation or a field. */
export interface SelectionOwner {
  readonly selectionSet?: SelectionSetNode | undefined
}

/** By response key, in the response's order. `admits` is asked once about each selection that is reached. */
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
