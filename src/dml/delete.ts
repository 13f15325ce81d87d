/** Deletes rows, and applies `onDelete` to the rows that refer to them. */
import type { Entity, Relation } from '../catalog/index.ts'
import { assertSoleParents, childrenOf, rankOf, referencesTo, stillReferred } from '../constraints/index.ts'
import type { Deletion } from '../query/index.ts'
import { entry } from '../runtime/index.ts'
import {
  everyRow,
  keyIn,
  type LockedRow,
  noFields,
  ownFields,
  type RevisionBatch,
  type RowStore,
  targetFields,
  toUpdate,
  tuplesOf,
} from '../storage/index.ts'
import type { NamedRow, Value } from '../values/index.ts'
import { type Applied, type DmlContext, lockSelected } from './revise.ts'
import { editRows } from './update.ts'

/** The rows to delete, in the order in which the cascade reaches them. */
interface Cascade {
  readonly groups: { readonly entity: Entity; readonly rows: readonly LockedRow[] }[]
  readonly keys: Map<Entity, Set<Value>>
}

/** Finds every row that the delete reaches, and checks every `restrict`, before it writes anything. */
export async function remove(statement: DmlContext, { entity, where }: Deletion, returning: boolean): Promise<Applied> {
  const { store, checker, readSet } = statement
  const found = await lockSelected(statement, entity, where)
  const { groups, keys } = await cascade(statement, entity, found)
  const survives = ({ owner }: Relation, row: NamedRow): boolean => !keys.get(owner)?.has(keyIn(row, owner.key))
  const links = (action: Relation['onDelete']): { relation: Relation; parents: NamedRow[] }[] =>
    groups.flatMap((group) =>
      referencesTo(group.entity)
        .filter(({ onDelete }) => onDelete === action)
        .map((relation) => ({ relation, parents: group.rows.map(({ row }) => row) })),
    )

  for (const { relation, parents } of links('restrict')) {
    const child = (await childrenOf(store, relation, parents)).find((row) => survives(relation, row))
    if (child) throw stillReferred(relation, child)
  }
  let detached = 0
  for (const { relation, parents } of links('set_null')) {
    const children = (await lockChildren(store, relation, parents)).filter(({ row }) => survives(relation, row))
    const set = new Map(ownFields(relation).map((field) => [field, null]))
    const edits = children.map((before) => ({ before, set }))
    await editRows(statement, relation.owner, edits, everyRow, false)
    detached += edits.length
  }

  // A row is deleted before those that it refers to. The store deletes in the reverse order of the batches.
  groups.sort((a, b) => rankOf(a.entity) - rankOf(b.entity))
  const batches = groups.map(
    (group): RevisionBatch => ({
      entity: group.entity,
      revisions: group.rows.map((before) => ({ before, assigned: noFields, targets: [] })),
      counted: detached === 0,
    }),
  )
  const kept = await store.write(batches)
  const goneOf = (rows: readonly LockedRow[]): NamedRow[] => rows.filter((one) => !kept.has(one)).map(({ row }) => row)
  for (const group of groups) {
    const gone = goneOf(group.rows)
    for (const row of gone) readSet.replace(group.entity, row, undefined)
    const changes = gone.map((row) => ({ before: row, after: undefined }))
    checker.record({ entity: group.entity, fields: 'all', changes, allowed: everyRow }, true)
  }
  return { count: found.length - kept.size, rows: returning ? goneOf(found) : [] }
}

async function cascade({ store, readSet }: DmlContext, root: Entity, found: readonly LockedRow[]): Promise<Cascade> {
  const deleted: Cascade = { groups: [], keys: new Map() }
  const add = (entity: Entity, reached: readonly LockedRow[]): void => {
    const keys = entry(deleted.keys, entity, () => new Set())
    const rows = reached.filter(({ row }) => !keys.has(keyIn(row, entity.key)))
    for (const { row } of rows) {
      readSet.assertUnchanged(entity, row)
      keys.add(keyIn(row, entity.key))
    }
    if (rows.length > 0) deleted.groups.push({ entity, rows })
  }
  add(root, found)
  for (const { entity, rows } of deleted.groups) {
    const parents = rows.map(({ row }) => row)
    for (const relation of referencesTo(entity)) {
      if (relation.onDelete === 'cascade') add(relation.owner, await lockChildren(store, relation, parents))
    }
  }
  return deleted
}

async function lockChildren(store: RowStore, relation: Relation, parents: readonly NamedRow[]): Promise<LockedRow[]> {
  const own = ownFields(relation)
  const children = await store.lockBy(relation.owner, own, tuplesOf(parents, targetFields(relation), own), toUpdate)
  await assertSoleParents(
    store,
    relation,
    children.map(({ row }) => row),
  )
  return children
}
