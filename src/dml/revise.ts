/** The one way by which rows change: tell the scheduler, check, store, and note what must still be judged. */
import type { Entity, Field } from '../catalog/index.ts'
import type { RowChange } from '../concurrency/index.ts'
import { assertKeysFree, type ConstraintChecker, checkValue, type WriteEvent } from '../constraints/index.ts'
import { EntenteError } from '../runtime/index.ts'
import {
  type BoundPredicate,
  cellOf,
  has,
  isRowLocal,
  isShown,
  locateRows,
  noFragment,
  type RevisionBatch,
  type RowRevision,
  type RowStore,
  targetsOf,
  toUpdate,
  writeRevisions,
} from '../storage/index.ts'
import type { NamedRow, Params } from '../values/index.ts'
import { followersOf } from './derived-fragments.ts'

/** Whether the caller wants the rows, which may cost a read. With `key`, they need hold no other fields. */
export type Returning = boolean | 'key'

export interface Applied {
  /** The entity's rows that were inserted, updated or deleted, and those of nested inserts. */
  readonly count: number
  /** The entity's own rows as they are now stored, or were before a delete. Empty unless asked for. */
  readonly rows: readonly NamedRow[]
}

/** One insert, update or delete at work. */
export interface DmlContext {
  readonly store: RowStore
  readonly checker: ConstraintChecker
  readonly params: Params
}

/** Inserts the rows, or updates them: all the revisions are of one kind. Answers with the rows as they are stored. */
export async function revise(
  statement: DmlContext,
  batch: RevisionBatch,
  allowed: BoundPredicate,
  returning: boolean,
): Promise<readonly NamedRow[]> {
  const { store, checker } = statement
  const { entity, revisions } = batch
  const [first] = revisions
  if (!first) return []
  const isUpdate = first.before !== undefined
  const all = [...entity.fields.values()]
  const open = revisions.filter(({ after = {} }) => all.some((field) => !has(after, field)))
  const keyless = new Set(open.filter(({ after = {} }) => entity.key.some((field) => !has(after, field))))
  const keyed = keyless.size === 0 ? revisions : revisions.filter((revision) => !keyless.has(revision))
  const mayAlter = await mayAlterOnWrite(store, batch, isUpdate)
  const fields = isUpdate ? new Set(mayAlter ? all : first.assigned) : 'all'
  const eventOf = (some: readonly RowRevision[], rows: readonly (NamedRow | undefined)[]): WriteEvent => ({
    entity,
    fields,
    allowed,
    changes: some.map(({ before }, index) => ({ before: before?.row, after: rows[index] })),
  })
  const drafts = draftsOf(revisions)

  // The role is judged first, so that no other refusal tells it of rows that it may not write.
  const checkedBefore = open.length === 0 && !mayAlter && isRowLocal(allowed.where)
  const drafted = eventOf(revisions, drafts)
  if (checkedBefore) await checker.checkBeforeWrite(drafted)
  const followers = await followersOf(store, batch)
  for (const moved of [batch, ...followers]) await announce(store, moved)
  const givesKeys = !isUpdate || entity.key.some((field) => first.assigned.has(field))
  if (givesKeys) await assertKeysFree(store, entity, keyed, false)

  const skipped = await writeRevisions(store, [batch, ...followers])
  const done = skipped.size === 0 ? revisions : revisions.filter(({ before }) => !before || !skipped.has(before))
  const sent = done === revisions ? drafts : draftsOf(done)

  for (const revision of open) confirm(entity, revision)
  await announce(store, { entity, revisions: open })
  await assertKeysFree(store, entity, [...keyless], true)
  const rows = mayAlter || (isUpdate && returning) ? await reread(store, entity, sent) : sent
  const event = rows === drafts ? drafted : eventOf(done, rows)
  for (const { before, after } of event.changes) if (before) store.readSet.replace(entity, before, after)
  checker.record(event, checkedBefore)
  return rows
}

const draftsOf = (revisions: readonly RowRevision[]): NamedRow[] => revisions.map(({ after = {} }) => after)

export function announce({ schedule }: RowStore, { entity, revisions }: RevisionBatch): Promise<void> {
  const changeOf = ({ before, after }: RowRevision): RowChange => ({
    before: before?.row ?? null,
    after: after ? { ...after } : null,
  })
  return schedule.write(entity, revisions.map(changeOf))
}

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
    const { info, entangled, normalised, slots } = await store.tables.of(entity, part)
    if (normalised.some(isWritten)) return true
    if (info.reaches === 'any' || entangled.size > 0 || slots.some(({ field }) => follows(field))) return true
  }
  return false
}

/** Checks a new row again, now that the sources have supplied what it lacked. */
function confirm(entity: Entity, { after = {}, targets }: RowRevision): void {
  for (const field of entity.fields.values()) checkValue(entity, field, cellOf(after, field))
  if (!isShown(entity, targets, after)) throw noFragment(entity, after)
}

async function reread(store: RowStore, entity: Entity, rows: readonly NamedRow[]): Promise<NamedRow[]> {
  const stored = await locateRows(store, entity, rows, toUpdate)
  if (stored.length === rows.length) return stored.map(({ row }) => row)
  throw notFoundAgain(entity)
}

export const notFoundAgain = ({ name }: Entity): EntenteError =>
  new EntenteError(
    'NO_FRAGMENT',
    `a row of ${name} was dropped by its source, or changed so that no fragment shows it under its key`,
  )
