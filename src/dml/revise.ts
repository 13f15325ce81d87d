/** What inserts, updates and deletes share: their context, the locking of their rows, and the steps of a write. */
import type { Entity, Field, Predicate, PredicateLeaf } from '../catalog/index.ts'
import { type ConstraintChecker, checkValue, type WriteEvent } from '../constraints/index.ts'
import { EntenteError, entry } from '../runtime/index.ts'
import {
  type BoundPredicate,
  cellOf,
  hasAll,
  isRowLocal,
  isShown,
  keyIn,
  keysOf,
  type LockedRow,
  noFragment,
  pinnedKey,
  type RevisionBatch,
  type RowRevision,
  type RowStore,
  targetsOf,
  toUpdate,
} from '../storage/index.ts'
import {
  and,
  BadValue,
  conjunctsOf,
  isAlways,
  type NamedRow,
  type Params,
  rowTest,
  type Value,
} from '../values/index.ts'
import { followersOf } from './derived-fragments.ts'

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

const draftsOf = (revisions: readonly RowRevision[]): NamedRow[] => revisions.map(({ after = {} }) => after)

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

/**
 * The rows that user code has read from tables without row locks. A local application can change such a row between
 * that read and a write that was computed from it. The write then fails with `CONFLICT`, and the transaction is
 * retried.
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
