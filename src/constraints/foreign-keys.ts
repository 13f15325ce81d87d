/** Enforced relations: foreign keys across sources. As in SQL, a link with a null in it refers to nothing. */
import type { Entity, Relation } from '../catalog/index.ts'
import { leadsToKey, severalMatches } from '../planner/index.ts'
import { EntenteError, groupBy, perObject } from '../runtime/index.ts'
import {
  cellOf,
  describeKey,
  keyIn,
  ownFields,
  type RowStore,
  targetFields,
  toShare,
  tupleOf,
  tuplesOf,
} from '../storage/index.ts'
import { keyOf, type NamedRow } from '../values/index.ts'

const isEnforced = ({ onDelete }: Relation): boolean => onDelete !== undefined

export const referencesFrom = perObject((entity: Entity) => [...entity.relations.values()].filter(isEnforced))
export const referencesTo = perObject((entity: Entity) => entity.incoming.filter(isEnforced))

/** An entity ranks above all that it refers to, directly or not. Entities in a cycle rank equally. */
export const rankOf = perObject((entity: Entity): number => {
  const reached = new Set([entity])
  for (const one of reached) for (const { target } of referencesFrom(one)) reached.add(target)
  return reached.size
})

/** Checks that the rows which these refer to exist, and locks them against deletion. */
export async function assertParents(store: RowStore, relation: Relation, children: readonly NamedRow[]): Promise<void> {
  const [own, theirs] = [ownFields(relation), targetFields(relation)]
  const parents = await store.lookUp(relation.target, theirs, tuplesOf(children, own, theirs), toShare)
  const present = new Set(parents.map((parent) => keyIn(parent, theirs)))
  const orphan = children.find((child) => {
    const tuple = tupleOf(child, own, theirs)
    return tuple ? !present.has(keyOf(tuple)) : own.every((field) => cellOf(child, field) !== null)
  })
  if (orphan) throw broken(relation, `no ${relation.target.name} matches`, describeKey(orphan, own))
}

/** The rows that refer to one of these. */
export function childrenOf(store: RowStore, relation: Relation, parents: readonly NamedRow[]): Promise<NamedRow[]> {
  const own = ownFields(relation)
  return store.lookUp(relation.owner, own, tuplesOf(parents, targetFields(relation), own), toShare)
}

/**
 * Refuses a child with several parents. A link to `unique` fields can have them, if local applications break that rule.
 */
export async function assertSoleParents(
  store: RowStore,
  relation: Relation,
  children: readonly NamedRow[],
): Promise<void> {
  if (leadsToKey(relation) || children.length === 0) return
  const theirs = targetFields(relation)
  const parents = await store.lookUp(relation.target, theirs, tuplesOf(children, ownFields(relation), theirs), toShare)
  for (const [first, second] of groupBy(parents, (parent) => keyIn(parent, theirs)).values()) {
    if (first && second) throw severalMatches(relation, describeKey(first, theirs))
  }
}

export const stillReferred = (relation: Relation, child: NamedRow): EntenteError =>
  broken(
    relation,
    `a row of ${relation.owner.name} still refers to the ${relation.target.name}`,
    describeKey(child, ownFields(relation)),
  )

function broken({ owner, name }: Relation, problem: string, values: string): EntenteError {
  const discreet = `the relation ${owner.name}.${name} is broken: ${problem}`
  return new EntenteError('RULE_VIOLATION', `${discreet} (${values})`, { discreet })
}
