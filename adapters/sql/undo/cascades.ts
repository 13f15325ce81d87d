/**
 * What foreign keys do to other rows when rows are deleted or their keys change.
 *
 * Undo changes one row at a time, and never lets a cascade run. So rows that follow a changed key are journalled as
 * deleted before the change and inserted after it, together with all that depends on them.
 */

import { groupBy } from '../../../src/runtime/collections.ts'
import type { EntenteError } from '../../../src/runtime/errors.ts'
import type { Change, Image } from '../../../src/source/write.ts'
import type { ReferentialAction, Referrer } from '../compiler/contract.ts'
import { tolerating } from '../driver/failures.ts'
import { inDeleteOrder, inInsertOrder, type StoredRow } from './lineage.ts'
import type { StoredRows } from './stored-rows.ts'

type Action = (referrer: Referrer) => ReferentialAction
type Found = Map<string, StoredRow>

/** By table and identity: the rows that go with their parents, and those that only lose the reference. */
export interface CascadeEffects {
  readonly carried: Found
  readonly detached: Found
}

const keyOf = ({ rows, image }: StoredRow): string => `${rows.table.id}\0${rows.keyOf(image)}`

const onDelete: Action = (referrer) => referrer.onDelete
const always: Action = () => 'cascade'

const onUpdateOf =
  (assigned: readonly string[]): Action =>
  ({ targetColumns, onUpdate }) =>
    targetColumns.some((name) => assigned.includes(name)) ? onUpdate : 'none'

export const cascadesOnDelete = ({ table }: StoredRows): boolean =>
  table.referrers.some((key) => onDelete(key) !== 'none')

export const cascadesOnUpdate = ({ table }: StoredRows, assigned: readonly string[]): boolean =>
  table.referrers.some((key) => onUpdateOf(assigned)(key) !== 'none')

/** Runs `write`, which deletes the rows, and answers with all that it changed. */
export async function capturingDelete(
  rows: StoredRows,
  before: readonly Image[],
  write: () => Promise<unknown>,
): Promise<Change[]> {
  const reach = await ifTraceable(rows, follow(rows, before, onDelete, onDelete))
  await write()
  if (!reach) return []
  for (const image of before) reach.carried.set(keyOf({ rows, image }), { rows, image })
  const detached = await ifTraceable(rows, detachments(reach))
  return detached ? [...detached, ...inDeleteOrder([...reach.carried.values()])] : []
}

/** Runs `write`, which updates the rows and answers with their new images in the same order. */
export async function capturingUpdate(
  rows: StoredRows,
  before: readonly Image[],
  assigned: readonly string[],
  write: () => Promise<Image[]>,
): Promise<Change[]> {
  const reach = await ifTraceable(rows, follow(rows, before, onUpdateOf(assigned), always))
  const after = await write()
  return (reach && (await ifTraceable(rows, changesOfUpdate(rows, before, after, assigned, reach)))) ?? []
}

/** A write whose cascades cannot be captured still runs. Its branch then has to commit last. */
async function ifTraceable<T>({ context, table }: StoredRows, capture: Promise<T>): Promise<T | undefined> {
  const captured = await capture.catch(tolerating(undefined, 'NOT_UNDOABLE'))
  if (captured === undefined) {
    context.noteObstacle({ table: table.name, because: 'the write cascades in a way that an undo cannot follow' })
  }
  return captured
}

async function changesOfUpdate(
  rows: StoredRows,
  before: readonly Image[],
  after: readonly Image[],
  assigned: readonly string[],
  reach: CascadeEffects,
): Promise<Change[]> {
  const { carried } = await follow(rows, after, onUpdateOf(assigned), always)
  for (const [key, row] of await readAgain([...reach.carried.values()])) carried.set(key, row)
  if (carried.size !== reach.carried.size) throw untraceable(rows)
  const own = before.flatMap((image, at) => {
    const key = keyOf({ rows, image })
    return reach.carried.has(key) || reach.detached.has(key) ? [] : [rows.change(image, after[at] ?? null)]
  })
  const gone = inDeleteOrder([...reach.carried.values()])
  return [...(await detachments(reach)), ...gone, ...own, ...inInsertOrder([...carried.values()])]
}

/** Reads and locks what depends on the rows: directly by the action `first`, further down by `further`. */
async function follow(
  start: StoredRows,
  roots: readonly Image[],
  first: Action,
  further: Action,
): Promise<CascadeEffects> {
  const reach: CascadeEffects = { carried: new Map(), detached: new Map() }
  const steps = [{ rows: start, images: roots, actionOf: first }]
  for (const { rows, images, actionOf } of steps) {
    for (const referrer of rows.table.referrers) {
      const action = actionOf(referrer)
      if (action === 'none') continue
      const [child, children] = await rows.referring(referrer, images)
      const found = action === 'cascade' ? reach.carried : reach.detached
      const fresh = children.map((image) => ({ rows: child, image })).filter((row) => !found.has(keyOf(row)))
      if (fresh.length === 0) continue
      const opaque = child.table.triggers || child.table.identity.length === 0
      if (opaque || (action !== 'cascade' && cascadesOnUpdate(child, referrer.columns))) throw untraceable(child)
      for (const row of fresh) found.set(keyOf(row), row)
      if (action === 'cascade') steps.push({ rows: child, images: fresh.map(({ image }) => image), actionOf: further })
    }
  }
  return reach
}

async function detachments({ carried, detached }: CascadeEffects): Promise<Change[]> {
  const staying = [...detached.values()].filter((row) => !carried.has(keyOf(row)))
  const now = await readAgain(staying)
  return staying.map((row) => {
    const after = now.get(keyOf(row))
    if (!after) throw untraceable(row.rows)
    return row.rows.change(row.image, after.image)
  })
}

async function readAgain(all: readonly StoredRow[]): Promise<Found> {
  const found: Found = new Map()
  for (const group of groupBy(all, (row) => row.rows.table.id).values()) {
    const rows = group[0]?.rows
    if (!rows) continue
    for (const image of await rows.current(group.map((row) => row.image)))
      found.set(keyOf({ rows, image }), { rows, image })
  }
  return found
}

const untraceable = ({ context, table }: StoredRows): EntenteError =>
  context.server.error('NOT_UNDOABLE', `the write cascades through ${table.name.table} in a way that cannot be undone`)
