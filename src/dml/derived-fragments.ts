/** Chooses the parts for revised rows. In a derived fragment, a row is stored with its parent and moves with it. */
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

/** A revision whose target parts have not been chosen yet. */
export interface Unplaced extends Omit<RowRevision, 'targets'> {
  readonly after: PartialRow
}

type PartsByParent = Map<Value, readonly Part[]>

/** `moving` gives the new parts of parents that are about to move, and so cannot be read there yet. */
export async function placeAll(
  store: RowStore,
  entity: Entity,
  rows: readonly Unplaced[],
  moving?: { readonly relation: Relation; readonly parentParts: PartsByParent },
): Promise<RowRevision[]> {
  const parentParts = new Map<Relation, PartsByParent>()
  for (const relation of followedBy(entity.from)) {
    parentParts.set(
      relation,
      relation === moving?.relation ? moving.parentParts : await parentPartsOf(store, relation, rows),
    )
  }
  const writable = (part: Part): boolean => isWritable(store.catalog, part)
  const from = store.narrow(entity.from)
  return rows.map((unplaced) => {
    const { before, after, assigned, increments } = unplaced
    const changed = before ? changedAmong(assigned, before.row, after) : assigned
    const parents = parentParts.size > 0 ? parentsOf(unplaced, changed, parentParts) : noParents
    const held = before?.partRows ?? noParts
    const targets = place(entity, from, { row: after, held, changed, parents, isWritable: writable })
    return { before, after, assigned: withInheritedValues(unplaced, targets), increments, targets }
  })
}

const noParts: ReadonlySet<Part> = new Set()
const noParents: RowToPlace['parents'] = new Map()

const changedAmong = (fields: ReadonlySet<Field>, before: NamedRow, after: NamedRow): ReadonlySet<Field> =>
  new Set([...fields].filter(({ name }) => before[name] !== after[name]))

function parentsOf(
  { before, after }: Unplaced,
  changed: ReadonlySet<Field>,
  parentParts: ReadonlyMap<Relation, PartsByParent>,
): RowToPlace['parents'] {
  const parents = new Map<Relation, readonly Part[]>()
  for (const [relation, byLink] of parentParts) {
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
  const inherited = leaving.flatMap(([{ fields }, { values }]) =>
    [...fields].filter((field) => cellOf(values, field) === cellOf(after, field) && isLacked(field)),
  )
  return inherited.length === 0 ? assigned : new Set([...assigned, ...inherited])
}

async function parentPartsOf(
  store: RowStore,
  relation: Relation,
  unplaced: readonly Unplaced[],
): Promise<PartsByParent> {
  const fields = targetFields(relation)
  const rows = unplaced.map(({ after }) => after)
  const parents = await store.lockBy(relation.target, fields, tuplesOf(rows, ownFields(relation), fields), toShare)
  const parentParts: PartsByParent = new Map()
  for (const { row, partRows } of parents) {
    const parts = entry(parentParts, keyIn(row, fields), () => [...partRows.keys()])
    const isElsewhere = parts.length !== partRows.size || parts.some((part) => !partRows.has(part))
    if (isElsewhere) throw severalMatches(relation, describeKey(row, fields))
  }
  return parentParts
}

/** The rows that must move because these do, parents before their children. */
export async function followersOf(store: RowStore, { entity, revisions }: RevisionBatch): Promise<RevisionBatch[]> {
  const relations = entity.incoming.filter((relation) => followedBy(relation.owner.from).includes(relation))
  const batches: RevisionBatch[] = []
  for (const relation of relations) {
    const fields = targetFields(relation)
    const adopts = ({ before, after = {} }: RowRevision): boolean =>
      !before || keyIn(before.row, fields) !== keyIn(after, fields)
    const mayAdoptOrphans = mayHaveOrphansElsewhere(relation)
    const movers = revisions.filter((revision) => moves(revision) || (mayAdoptOrphans && adopts(revision)))
    if (movers.length === 0) continue
    const parentParts: PartsByParent = new Map()
    for (const { after = {}, targets } of movers) entry(parentParts, keyIn(after, fields), () => targets)
    const links = tuplesOf(
      movers.map(({ after }) => after ?? {}),
      fields,
      ownFields(relation),
    )
    const children = await store.lockBy(relation.owner, ownFields(relation), links, toUpdate)
    const placed = await placeAll(store, relation.owner, children.map(unchanged), { relation, parentParts })
    const batch = { entity: relation.owner, revisions: placed.filter(moves) }
    if (batch.revisions.length > 0) batches.push(batch, ...(await followersOf(store, batch)))
  }
  return batches
}

/** Whether rows without a parent may be stored in another fragment than the one that their next parent goes to. */
const mayHaveOrphansElsewhere = (relation: Relation): boolean =>
  relation.onDelete === undefined &&
  [...placingFields(relation.target.from)].some((field) => !targetFields(relation).includes(field))

const unchanged = (before: LockedRow): Unplaced => ({ before, after: { ...before.row }, assigned: noFields })

function moves({ before, after, targets }: RowRevision): boolean {
  if (!before || !after) return false
  return targets.length !== before.partRows.size || targets.some((part) => !before.partRows.has(part))
}
