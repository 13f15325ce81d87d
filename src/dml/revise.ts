/**
 * The steps that statements share: lock the selected rows, choose the parts for their new versions, check and write
 * them. In a derived fragment a row is stored with its parent, so it is also rewritten when its parent moves.
 */
import type { Entity, Field, Part, Predicate, PredicateLeaf, Relation } from '../catalog/index.ts'
import { type ConstraintChecker, checkValue, type WriteEvent } from '../constraints/index.ts'
import { severalMatches } from '../planner/index.ts'
import { EntenteError, entry } from '../runtime/index.ts'
import {
  type BoundPredicate,
  cellOf,
  describeKey,
  followedBy,
  hasAll,
  isRowLocal,
  isShown,
  isWritable,
  keeps,
  keyIn,
  keysOf,
  type LockedRow,
  noFields,
  noFragment,
  ownFields,
  type PartialRow,
  pinnedKey,
  place,
  placingFields,
  type RevisionBatch,
  type RowRevision,
  type RowStore,
  type RowToPlace,
  targetFields,
  targetsOf,
  toShare,
  toUpdate,
  tupleOf,
  tuplesOf,
} from '../storage/index.ts'
import {
  and,
  BadValue,
  conjunctsOf,
  isAlways,
  keyOf,
  type NamedRow,
  type Params,
  rowTest,
  type Value,
} from '../values/index.ts'

/** Whether the caller wants the rows, which may cost a read. With `key`, they need hold no other fields. */
export type Returning = boolean | 'key'

export interface Applied {
  /** The entity's rows that were inserted, updated or deleted, and those of nested inserts. */
  readonly count: number
  /** The entity's own rows as they are now stored, or were before a delete. Empty unless asked for. */
  readonly rows: readonly NamedRow[]
}

/** What one insert, update or delete works with. */
export interface DmlContext {
  readonly store: RowStore
  readonly checker: ConstraintChecker
  readonly readSet: ReadSet
  readonly params: Params
}

/** The rows that an update or a delete selects, locked for it. */
export async function lockSelected(
  { store, readSet, params }: DmlContext,
  entity: Entity,
  where: Predicate,
): Promise<LockedRow[]> {
  const pinned = pinnedKey(entity, where, params)
  // Without row locks at the source, a row may change between the search and the read by key. So it is tested again.
  if (!pinned || !isRowLocal(pinned.rest))
    return passing(await store.lockWhere(entity, { where, params }), where, params)
  const found = await store.lockBy(entity, entity.key, [pinned.key], toUpdate)
  // This comes before the test, because a row may fail it only through a local application's change.
  for (const { row } of found) readSet.assertUnchanged(entity, row)
  return isAlways(pinned.rest) ? found : passing(found, where, params)
}

/** Applies those conditions of the filter that look at the row alone. */
function passing(found: readonly LockedRow[], where: Predicate, params: Params): LockedRow[] {
  const conjuncts: readonly Predicate[] = conjunctsOf<PredicateLeaf>(where)
  const passes = rowTest(and(conjuncts.filter(isRowLocal)), params)
  return found.filter(({ row }) => passes(row))
}

/** Checks and writes a batch that is all inserts or all updates. Returns the rows as they are stored. */
export async function revise(
  statement: DmlContext,
  batch: RevisionBatch,
  allowed: BoundPredicate,
  returning: boolean,
): Promise<readonly NamedRow[]> {
  const { store, checker, readSet } = statement
  const { entity, revisions } = batch
  const [first] = revisions
  if (!first) return []
  const isUpdate = first.before !== undefined
  const all = [...entity.fields.values()]
  const isComplete = revisions.every(({ after = {} }) => hasAll(after, all))
  const mayAlter = await mayAlterOnWrite(store, batch, isUpdate)
  const fields = isUpdate ? new Set(mayAlter ? all : first.assigned) : 'all'
  const eventOf = (some: readonly RowRevision[], rows: readonly (NamedRow | undefined)[]): WriteEvent => ({
    entity,
    fields,
    allowed,
    changes: some.map(({ before }, index) => ({ before: before?.row, after: rows[index] })),
  })
  const drafts = draftsOf(revisions)

  // Permissions are checked first, so that no other error reveals anything about rows that the role may not write.
  const checkedBefore = isComplete && !mayAlter && isRowLocal(allowed.where)
  const drafted = eventOf(revisions, drafts)
  if (checkedBefore) await checker.checkBeforeWrite(drafted)
  const followers = await followersOf(store, batch)
  const checkCompleted = (revision: RowRevision): void => checkCompletedRow(entity, revision)
  const skipped = await store.write([{ ...batch, checkCompleted }, ...followers])
  const done = skipped.size === 0 ? revisions : revisions.filter(({ before }) => !before || !skipped.has(before))
  const sent = done === revisions ? drafts : draftsOf(done)
  const rows = mayAlter || (isUpdate && returning) ? await reread(store, entity, sent) : sent
  const event = rows === drafts ? drafted : eventOf(done, rows)
  for (const { before, after } of event.changes) if (before) readSet.replace(entity, before, after)
  checker.record(event, checkedBefore)
  return rows
}

const draftsOf = (revisions: readonly Pick<RowRevision, 'after'>[]): NamedRow[] =>
  revisions.map(({ after = {} }) => after)

/** Whether a source may store something else than it is sent: by a trigger, or in a computed, shared or normalised column. */
async function mayAlterOnWrite(
  store: RowStore,
  { entity, revisions }: RevisionBatch,
  isUpdate: boolean,
): Promise<boolean> {
  const follows = (field: Field): boolean => isUpdate && field.generated && !entity.key.includes(field)
  const isWritten = (field: Field): boolean =>
    revisions.some(({ assigned, after = {} }) => (assigned.has(field) || !isUpdate) && cellOf(after, field) !== null)
  for (const part of targetsOf(revisions)) {
    const { info, sharedColumnFields, normalised, slots } = await store.table(entity, part)
    if (normalised.some(isWritten)) return true
    if (info.reaches === 'any' || sharedColumnFields.size > 0 || slots.some(({ field }) => follows(field))) return true
  }
  return false
}

/** Checks a new row again, now that the sources have supplied what it lacked. */
function checkCompletedRow(entity: Entity, { after = {}, targets }: RowRevision): void {
  for (const field of entity.fields.values()) checkValue(entity, field, cellOf(after, field))
  if (!isShown(entity, targets, after)) throw noFragment(entity, after)
}

async function reread(store: RowStore, entity: Entity, rows: readonly NamedRow[]): Promise<NamedRow[]> {
  const stored = await store.lockBy(entity, entity.key, keysOf(entity, rows), toUpdate)
  if (stored.length === rows.length) return stored.map(({ row }) => row)
  throw notFoundAgain(entity)
}

export const notFoundAgain = ({ name }: Entity): EntenteError =>
  new EntenteError(
    'NO_FRAGMENT',
    `a row of ${name} was dropped by its source, or changed so that no fragment shows it under its key`,
  )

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
    const known = relation === moving?.relation ? moving.parentParts : undefined
    parentParts.set(relation, known ?? (await locateParents(store, relation, rows)))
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

async function locateParents(store: RowStore, relation: Relation, rows: readonly Unplaced[]): Promise<PartsByParent> {
  const fields = targetFields(relation)
  const links = tuplesOf(draftsOf(rows), ownFields(relation), fields)
  const parents = await store.lockBy(relation.target, fields, links, toShare)
  const parentParts: PartsByParent = new Map()
  for (const { row, partRows } of parents) {
    const parts = entry(parentParts, keyIn(row, fields), () => [...partRows.keys()])
    const isElsewhere = parts.length !== partRows.size || parts.some((part) => !partRows.has(part))
    if (isElsewhere) throw severalMatches(relation, describeKey(row, fields))
  }
  return parentParts
}

/** The rows that must move because these do, parents before their children. */
async function followersOf(store: RowStore, { entity, revisions }: RevisionBatch): Promise<RevisionBatch[]> {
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
    const links = tuplesOf(draftsOf(movers), fields, ownFields(relation))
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

/**
 * The rows that user code has read from tables without row locks. A local application can change such a row between
 * that read and a write that was computed from it. The write then fails with `CONFLICT`, which causes a retry.
 */
export class ReadSet {
  readonly #seen = new Map<Entity, Map<Value, NamedRow>>()

  /** Keeps the first value that was read for each field. */
  note(entity: Entity, row: NamedRow): void {
    const rows = entry(this.#seen, entity, () => new Map())
    const key = keyIn(row, entity.key)
    rows.set(key, { ...row, ...rows.get(key) })
  }

  includes(entity: Entity, key: Value): boolean {
    return this.#seen.get(entity)?.has(key) === true
  }

  /** `CONFLICT` if the row, as it is now, differs from what was read. */
  assertUnchanged(entity: Entity, row: NamedRow): void {
    const seen = this.#seen.get(entity)?.get(keyIn(row, entity.key))
    if (!seen || Object.entries(seen).every(([name, cell]) => cell instanceof BadValue || row[name] === cell)) return
    throw new EntenteError('CONFLICT', `a local application changed a row of ${entity.name} after it was read`)
  }

  /** After the transaction's own write, the written row takes the place of the one that was read. */
  replace(entity: Entity, before: NamedRow, after: NamedRow | undefined): void {
    if (this.#seen.get(entity)?.delete(keyIn(before, entity.key)) && after) this.note(entity, after)
  }
}
