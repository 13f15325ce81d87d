/** Derived fragments: a row lives where its parent does, and moves when its parent moves. */
import type { Entity, Field, Part, Relation } from '../catalog/model.ts'
import { severalMatches } from '../planner/cardinality.ts'
import { entry } from '../values/collections.ts'
import { keyOf, type NamedRow, type Value } from '../values/types.ts'
import { type Located, locateBy } from './locate.ts'
import { followedBy, keeps, type Placing, place, placingFields } from './placing.ts'
import { type Batch, noFields, type Revision } from './revision.ts'
import { cellOf, type Draft, describe, keyIn, ownFields, targetFields, tupleOf, tuplesOf } from './rows.ts'
import { isWritable } from './store.ts'
import { toShare, toUpdate, type Workspace } from './workspace.ts'

/** A revision that has no place yet. */
export interface Unplaced extends Omit<Revision, 'targets'> {
  readonly after: Draft
}

type Homes = Map<Value, readonly Part[]>

/** `moving`: the new homes of parents that have not been written yet. */
export async function placeAll(
  space: Workspace,
  entity: Entity,
  rows: readonly Unplaced[],
  moving?: { readonly relation: Relation; readonly homes: Homes },
): Promise<Revision[]> {
  const homes = new Map<Relation, Homes>()
  for (const relation of followedBy(entity.from)) {
    homes.set(relation, relation === moving?.relation ? moving.homes : await homesOf(space, relation, rows))
  }
  const writable = (part: Part): boolean => isWritable(space, part)
  const from = space.narrow(entity.from)
  return rows.map((unplaced) => {
    const { before, after, assigned, increments } = unplaced
    const changed = before ? changedAmong(assigned, before.row, after) : assigned
    const parents = homes.size > 0 ? parentsOf(unplaced, changed, homes) : noParents
    const held = before?.pieces ?? nowhere
    const targets = place(entity, from, { row: after, held, changed, parents, isWritable: writable })
    return { before, after, assigned: withBequests(unplaced, targets), increments, targets }
  })
}

const nowhere: ReadonlySet<Part> = new Set()
const noParents: Placing['parents'] = new Map()

const changedAmong = (fields: ReadonlySet<Field>, before: NamedRow, after: NamedRow): ReadonlySet<Field> =>
  new Set([...fields].filter(({ name }) => before[name] !== after[name]))

function parentsOf(
  { before, after }: Unplaced,
  changed: ReadonlySet<Field>,
  homes: ReadonlyMap<Relation, Homes>,
): Placing['parents'] {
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
function withBequests({ before, after, assigned }: Unplaced, targets: readonly Part[]): ReadonlySet<Field> {
  if (!before) return assigned
  const pieces = [...before.pieces]
  const leaving = pieces.filter(([part]) => !targets.includes(part))
  if (leaving.length === 0) return assigned
  const isLacked = (field: Field): boolean =>
    pieces.some(
      ([part, { values }]) =>
        targets.includes(part) && keeps(part, field) && cellOf(values, field) !== cellOf(after, field),
    )
  const bequests = leaving.flatMap(([{ fields }, { values }]) =>
    [...fields].filter((field) => cellOf(values, field) === cellOf(after, field) && isLacked(field)),
  )
  return bequests.length === 0 ? assigned : new Set([...assigned, ...bequests])
}

async function homesOf(space: Workspace, relation: Relation, unplaced: readonly Unplaced[]): Promise<Homes> {
  const fields = targetFields(relation)
  const rows = unplaced.map(({ after }) => after)
  const parents = await locateBy(space, relation.target, fields, tuplesOf(rows, ownFields(relation), fields), toShare)
  const homes: Homes = new Map()
  for (const { row, pieces } of parents) {
    const parts = entry(homes, keyIn(row, fields), () => [...pieces.keys()])
    const isElsewhere = parts.length !== pieces.size || parts.some((part) => !pieces.has(part))
    if (isElsewhere) throw severalMatches(relation, describe(row, fields))
  }
  return homes
}

/** The rows that must move because these do, parents before their children. */
export async function followersOf(space: Workspace, { entity, revisions }: Batch): Promise<Batch[]> {
  const relations = entity.incoming.filter((relation) => followedBy(relation.owner.from).includes(relation))
  const batches: Batch[] = []
  for (const relation of relations) {
    const fields = targetFields(relation)
    const adopts = ({ before, after = {} }: Revision): boolean =>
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
    const children = await locateBy(space, relation.owner, ownFields(relation), links, toUpdate)
    const placed = await placeAll(space, relation.owner, children.map(unchanged), { relation, homes })
    const batch = { entity: relation.owner, revisions: placed.filter(moves) }
    if (batch.revisions.length > 0) batches.push(batch, ...(await followersOf(space, batch)))
  }
  return batches
}

/** Whether orphans may wait in another fragment than the one in which their next parent will live. */
const mayHaveStrays = (relation: Relation): boolean =>
  relation.onDelete === undefined &&
  [...placingFields(relation.target.from)].some((field) => !targetFields(relation).includes(field))

const unchanged = (before: Located): Unplaced => ({ before, after: { ...before.row }, assigned: noFields })

function moves({ before, after, targets }: Revision): boolean {
  if (!before || !after) return false
  return targets.length !== before.pieces.size || targets.some((part) => !before.pieces.has(part))
}
