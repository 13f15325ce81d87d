/** The sources that a mutation may write, as far as can be told before it runs. */
import { type Entity, partsBehind, type Relation } from '../catalog/model.ts'
import type { Mutation } from '../query/mutation.ts'
import { perObject } from '../runtime/collections.ts'
import { followedBy } from '../storage/routing.ts'

/** Whether a write to the relation's target can delete, change or move rows of its owner. */
const carriesWrites = (relation: Relation): boolean =>
  relation.onDelete === 'cascade' ||
  relation.onDelete === 'set_null' ||
  followedBy(relation.owner.from).includes(relation)

const reachOf = perObject((entity: Entity): readonly string[] => {
  const reached = new Set([entity])
  for (const { incoming } of reached) for (const { owner } of incoming.filter(carriesWrites)) reached.add(owner)
  return [...new Set([...reached].flatMap(({ from }) => partsBehind(from).map(({ source }) => source)))]
})

export function addReach(sources: Set<string>, mutation: Mutation): void {
  for (const source of reachOf(mutation.entity)) sources.add(source)
  if (mutation.kind !== 'insert') return
  for (const { nested } of mutation.rows) for (const { insertion } of nested) addReach(sources, insertion)
}
