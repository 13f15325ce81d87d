import type { Entity, Relation } from '../catalog/model.ts'
import type { Deletion } from '../query/mutation.ts'
import { entry } from '../values/collections.ts'
import type { NamedRow, Value } from '../values/types.ts'
import type { Applied } from './contract.ts'
import { type Located, locateBy, locateChosen } from './locate.ts'
import { assertSoleParents, childrenOf, rankOf, referencesTo, stillReferred } from './references.ts'
import { announce, type Statement } from './revise.ts'
import { type Batch, noFields } from './revision.ts'
import { keyIn, ownFields, targetFields, tuplesOf } from './rows.ts'
import { store } from './store.ts'
import { editRows } from './update.ts'
import { everyRow, toUpdate, type Workspace } from './workspace.ts'

/** The rows that go, in the order in which cascades reach them. */
interface Doomed {
  readonly waves: { readonly entity: Entity; readonly rows: readonly Located[] }[]
  readonly keys: Map<Entity, Set<Value>>
}

/** Finds all that the delete reaches, and whatever forbids it, before it writes anything. */
export async function remove(statement: Statement, { entity, where }: Deletion, returning: boolean): Promise<Applied> {
  const { space, audit, params } = statement
  const found = await locateChosen(space, entity, { where, params })
  const { waves, keys } = await cascade(space, entity, found)
  const survives = ({ owner }: Relation, row: NamedRow): boolean => !keys.get(owner)?.has(keyIn(row, owner.key))
  const links = (action: Relation['onDelete']): { relation: Relation; parents: NamedRow[] }[] =>
    waves.flatMap((wave) =>
      referencesTo(wave.entity)
        .filter(({ onDelete }) => onDelete === action)
        .map((relation) => ({ relation, parents: wave.rows.map(({ row }) => row) })),
    )

  for (const { relation, parents } of links('restrict')) {
    const child = (await childrenOf(space, relation, parents)).find((row) => survives(relation, row))
    if (child) throw stillReferred(relation, child)
  }
  let detached = 0
  for (const { relation, parents } of links('set_null')) {
    const children = (await lockChildren(space, relation, parents)).filter(({ row }) => survives(relation, row))
    const set = new Map(ownFields(relation).map((field) => [field, null]))
    const edits = children.map((before) => ({ before, set }))
    await editRows(statement, relation.owner, edits, everyRow, false)
    detached += edits.length
  }

  // Rows that refer to others must leave first, whichever the cascade reached first.
  waves.sort((a, b) => rankOf(a.entity) - rankOf(b.entity))
  const batches = waves.map(
    (wave): Batch => ({
      entity: wave.entity,
      revisions: wave.rows.map((before) => ({ before, assigned: noFields, targets: [] })),
      counted: detached === 0,
    }),
  )
  for (const batch of batches) await announce(space, batch)
  const kept = await store(space, batches)
  const goneOf = (rows: readonly Located[]): NamedRow[] => rows.filter((one) => !kept.has(one)).map(({ row }) => row)
  for (const wave of waves) {
    const gone = goneOf(wave.rows)
    for (const row of gone) space.sightings.replace(wave.entity, row, undefined)
    const changes = gone.map((row) => ({ before: row, after: undefined }))
    audit.record({ entity: wave.entity, fields: 'all', changes, allowed: everyRow }, true)
  }
  return { count: found.length - kept.size, rows: returning ? goneOf(found) : [] }
}

async function cascade(space: Workspace, root: Entity, found: readonly Located[]): Promise<Doomed> {
  const doomed: Doomed = { waves: [], keys: new Map() }
  const add = (entity: Entity, reached: readonly Located[]): void => {
    const keys = entry(doomed.keys, entity, () => new Set())
    const rows = reached.filter(({ row }) => !keys.has(keyIn(row, entity.key)))
    for (const { row } of rows) {
      space.sightings.confirm(entity, row)
      keys.add(keyIn(row, entity.key))
    }
    if (rows.length > 0) doomed.waves.push({ entity, rows })
  }
  add(root, found)
  for (const { entity, rows } of doomed.waves) {
    const parents = rows.map(({ row }) => row)
    for (const relation of referencesTo(entity)) {
      if (relation.onDelete === 'cascade') add(relation.owner, await lockChildren(space, relation, parents))
    }
  }
  return doomed
}

async function lockChildren(space: Workspace, relation: Relation, parents: readonly NamedRow[]): Promise<Located[]> {
  const own = ownFields(relation)
  const children = await locateBy(space, relation.owner, own, tuplesOf(parents, targetFields(relation), own), toUpdate)
  await assertSoleParents(
    space,
    relation,
    children.map(({ row }) => row),
  )
  return children
}
