/** Derived fragments: a row lives where its parent does, and moves when its parent moves. */
import type { Entity, Field, Part, Relation } from '../catalog/index.ts'
import { severalMatches } from '../planner/index.ts'
import { entry } from '../runtime/index.ts'
import {
  cellOf,
  describeKey,
  followedBy,
  isWritable,
  keeps,
  keyIn,
  type LockedRow,
  noFields,
  ownFields,
  type PartialRow,
  place,
  placingFields,
  type RevisionBatch,
  type RowRevision,
  type RowStore,
  type RowToPlace,
  targetFields,
  toShare,
  toUpdate,
  tupleOf,
  tuplesOf,
} from '../storage/index.ts'
import { keyOf, type NamedRow, type Value } from '../values/index.ts'

/** A revision that has no place yet. */
export interface Unplaced extends Omit<RowRevision, 'targets'> {
  readonly after: PartialRow
}

type Homes = Map<Value, readonly Part[]>

/** `moving`: the new homes of parents that have not been written yet. */
export async function placeAll(
  store: RowStore,
  entity: Entity,
  rows: readonly Unplaced[],
  moving?: { readonly relation: Relation; readonly homes: Homes },
): Promise<RowRevision[]> {
  const homes = new Map<Relation, Homes>()
  for (const relation of followedBy(entity.from)) {
    homes.set(relation, relation === moving?.relation ? moving.homes : await homesOf(store, relation, rows))
  }
  const writable = (part: Part): boolean => isWritable(store.catalog, part)
  const from = store.narrow(entity.from)
  return rows.map((unplaced) => {
    const { before, after, assigned, increments } = unplaced
    const changed = before ? changedAmong(assigned, before.row, after) : assigned
    const parents = homes.size > 0 ? parentsOf(unplaced, changed, homes) : noParents
    const held = before?.partRows ?? nowhere
    const targets = place(entity, from, { row: after, held, changed, parents, isWritable: writable })
    return { before, after, assigned: withInheritedValues(unplaced, targets), increments, targets }
  })
}

const nowhere: ReadonlySet<Part> = new Set()
const noParents: RowToPlace['parents'] = new Map()

const changedAmong = (fields: ReadonlySet<Field>, before: NamedRow, after: NamedRow): ReadonlySet<Field> =>
  new Set([...fields].filter(({ name }) => before[name] !== after[name]))

function parentsOf(
  { before, after }: Unplaced,
  changed: ReadonlySet<Field>,
  homes: ReadonlyMap<Relation, Homes>,
): RowToPlace['parents'] {
  const parents = new Map<Relation, readonly Part[]>()
  for (const [relation, byLink] of homes) {
    const link = ownFields(relation)
    const tuple = tupleOf(after, link, targetFields(relation))
    const parts = tuple && byLink.get(keyOf(tuple))
    const isRelinked = !before || link.some((field) => changed.has(field))
    // An orphan stays where it is until it is given another parent.
    if (parts || isRelinked) parents.set(relation, parts ?? [])
  }
  return parents
}

/** A part that the row leaves may have supplied values which the parts that stay lack. Those are written too. */
function withInheritedValues({ before, after, assigned }: Unplaced, targets: readonly Part[]): ReadonlySet<Field> {
  if (!before) return assigned
  const partRows = [...before.partRows]
  const leaving = partRows.filter(([part]) => !targets.includes(part))
  if (leaving.length === 0) return assigned
  const isLacked = (field: Field): boolean =>
    partRows.some(
      ([part, { values }]) =>
        targets.includes(part) && keeps(part, field) && cellOf(values, field) !== cellOf(after, field),
    )
  const bequests = leaving.flatMap(([{ fields }, { values }]) =>
    [...fields].filter((field) => cellOf(values, field) === cellOf(after, field) && isLacked(field)),
  )
  return bequests.length === 0 ? assigned : new Set([...assigned, ...bequests])
}

async function homesOf(store: RowStore, relation: Relation, unplaced: readonly Unplaced[]): Promise<Homes> {
  const fields = targetFields(relation)
  const rows = unplaced.map(({ after }) => after)
  const parents = await store.lockBy(relation.target, fields, tuplesOf(rows, ownFields(relation), fields), toShare)
  const homes: Homes = new Map()
  for (const { row, partRows } of parents) {
    const parts = entry(homes, keyIn(row, fields), () => [...partRows.keys()])
    const isElsewhere = parts.length !== partRows.size || parts.some((part) => !partRows.has(part))
    if (isElsewhere) throw severalMatches(relation, describeKey(row, fields))
  }
  return homes
}

/** The rows that must move because these do, parents before their children. */
export async function followersOf(store: RowStore, { entity, revisions }: RevisionBatch): Promise<RevisionBatch[]> {
  const relations = entity.incoming.filter((relation) => followedBy(relation.owner.from).includes(relation))
  const batches: RevisionBatch[] = []
  for (const relation of relations) {
    const fields = targetFields(relation)
    const adopts = ({ before, after = {} }: RowRevision): boolean =>
      !before || keyIn(before.row, fields) !== keyIn(after, fields)
    const hasStrays = mayHaveStrays(relation)
    const movers = revisions.filter((revision) => moves(revision) || (hasStrays && adopts(revision)))
    if (movers.length === 0) continue
    const homes: Homes = new Map()
    for (const { after = {}, targets } of movers) entry(homes, keyIn(after, fields), () => targets)
    const links = tuplesOf(
      movers.map(({ after }) => after ?? {}),
      fields,
      ownFields(relation),
    )
    const children = await store.lockBy(relation.owner, ownFields(relation), links, toUpdate)
    const placed = await placeAll(store, relation.owner, children.map(unchanged), { relation, homes })
    const batch = { entity: relation.owner, revisions: placed.filter(moves) }
    if (batch.revisions.length > 0) batches.push(batch, ...(await followersOf(store, batch)))
  }
  return batches
}

/** Whether orphans may wait in another fragment than the one in which their next parent will live. */
const mayHaveStrays = (relation: Relation): boolean =>
  relation.onDelete === undefined &&
  [...placingFields(relation.target.from)].some((field) => !targetFields(relation).includes(field))

const unchanged = (before: LockedRow): Unplaced => ({ before, after: { ...before.row }, assigned: noFields })

function moves({ before, after, targets }: RowRevision): boolean {
  if (!before || !after) return false
  return targets.length !== before.partRows.size || targets.some((part) => !before.partRows.has(part))
}
