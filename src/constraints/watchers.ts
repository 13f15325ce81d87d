/** A `check` that looks through relations can be broken by a write to any entity on its way. */
import type { Catalog, Entity, Field, Predicate, PredicateLeaf, Relation, Rule } from '../catalog/model.ts'
import { groupBy, perObject } from '../runtime/collections.ts'
import { type RowStore, toShare } from '../storage/row-store.ts'
import { fieldsIn, ownFields, targetFields, tuplesOf } from '../storage/rows.ts'
import { isCondition, leavesOf } from '../values/filter.ts'
import type { NamedRow } from '../values/types.ts'

export interface DependentRule {
  readonly owner: Entity
  readonly rule: Rule
  /** From the watched entity back to the rule's own. */
  readonly way: readonly Relation[]
  /** The watched entity's fields that matter to the rule. */
  readonly fields: readonly Field[]
}

const watchersByEntity = perObject((catalog: Catalog) => {
  const all = [...catalog.entities.values()].flatMap((owner) =>
    owner.rules.flatMap((rule) => (rule.kind === 'check' ? watchersIn(owner, rule, rule.predicate, []) : [])),
  )
  return groupBy(all, ({ way }) => way[0]?.target)
})

export const dependentRulesOf = (catalog: Catalog, entity: Entity): readonly DependentRule[] =>
  watchersByEntity(catalog).get(entity) ?? []

function watchersIn(owner: Entity, rule: Rule, predicate: Predicate, back: readonly Relation[]): DependentRule[] {
  return leavesOf<PredicateLeaf>(predicate).flatMap((leaf) => {
    if (isCondition(leaf)) return []
    const way = [leaf.relation, ...back]
    const fields = [
      ...targetFields(leaf.relation),
      ...fieldsIn(leaf.where),
      ...(leaf.kind === 'count' ? leaf.fields : []),
    ]
    return [{ owner, rule, way, fields }, ...watchersIn(owner, rule, leaf.where, way)]
  })
}

/** The rows of the rule's entity that reach one of these. */
export async function affectedBy(
  store: RowStore,
  { way }: DependentRule,
  changed: readonly NamedRow[],
): Promise<readonly NamedRow[]> {
  let rows = changed
  for (const [index, relation] of way.entries()) {
    const next = way[index + 1]
    const own = ownFields(relation)
    const tuples = tuplesOf(rows, targetFields(relation), own)
    rows = await store.lookUp(relation.owner, own, tuples, toShare, { more: next ? targetFields(next) : [] })
  }
  return rows
}
