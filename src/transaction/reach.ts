/** Works out which sources a mutation may write. Undo images are recorded only if another of them may commit later. */
import { type Entity, partsBehind, type Relation } from '../catalog/index.ts'
import type { Mutation } from '../query/index.ts'
import { perObject } from '../runtime/index.ts'
import { followedBy } from '../storage/index.ts'

/** Whether a write to the relation's target can delete, change or move rows of its owner. */
const carriesWrites = (relation: Relation): boolean =>
  relation.onDelete === 'cascade' ||
  relation.onDelete === 'set_null' ||
  followedBy(relation.owner.from).includes(relation)

const sourcesReachedBy = perObject((entity: Entity): readonly string[] => {
  const reached = new Set([entity])
  for (const { incoming } of reached) for (const { owner } of incoming.filter(carriesWrites)) reached.add(owner)
  return [...new Set([...reached].flatMap(({ from }) => partsBehind(from).map(({ source }) => source)))]
})

export function addReach(sources: Set<string>, mutation: Mutation): void {
  for (const source of sourcesReachedBy(mutation.entity)) sources.add(source)
  if (mutation.kind !== 'insert') return
  for (const { nested } of mutation.rows) for (const { insertion } of nested) addReach(sources, insertion)
}
