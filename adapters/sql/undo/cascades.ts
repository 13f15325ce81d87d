/**
 * What foreign keys do to other rows when rows are deleted or their keys change.
 *
 * Undo changes one row at a time, and never lets a cascade run. So rows that follow a changed key are journalled as
 * deleted before the change and inserted after it, together with all that depends on them.
 */
import { type EntenteError, entry, groupBy } from '../../../src/runtime/index.ts'
import type { Change, Image } from '../../../src/source/index.ts'
import type { ReferentialAction, Referrer } from '../compiler/contract.ts'
import { tolerating } from '../driver/connection.ts'
import { type StoredRows, valuesKey } from './stored-rows.ts'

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

// Orders rows that refer to each other, so that they could be inserted, or deleted, one at a time.

export interface StoredRow {
  readonly rows: StoredRows
  readonly image: Image
}

/** The changes that bring the rows into being, parents first. Rows in a ring are inserted unlinked, then linked. */
export function inInsertOrder(all: readonly StoredRow[]): Change[] {
  const { ordered, tangled } = parentsFirst(all)
  const loose = tangled.map((row) => ({ ...row, whole: row.image, image: unlinked(row) }))
  const rest = parentsFirst(loose)
  return [
    ...[...ordered, ...rest.ordered, ...rest.tangled].map(({ rows, image }) => rows.change(null, image)),
    ...loose.map(({ rows, image, whole }) => rows.change(image, whole)),
  ]
}

/** The changes that take the rows away, children first. */
export const inDeleteOrder = (all: readonly StoredRow[]): Change[] =>
  inInsertOrder(all)
    .map((change) => ({ ...change, before: change.after, after: change.before }))
    .reverse()

function unlinked({ rows, image }: StoredRow): Image {
  const names = rows.table.foreignKeys.flatMap(({ columns }) => columns)
  const optional = names.filter((name) => rows.column(name).nullable && !rows.table.identity.includes(name))
  return { ...image, ...Object.fromEntries(optional.map((name) => [name, null])) }
}

/** `tangled` are the rows in a ring of references, and those that depend on one. */
function parentsFirst<T extends StoredRow>(all: readonly T[]): { ordered: T[]; tangled: T[] } {
  if (all.length < 2) return { ordered: [...all], tangled: [] }
  const children = new Map<T, T[]>()
  const parentsLeft = new Map<T, number>()
  for (const [parent, child] of references(all)) {
    entry(children, parent, () => []).push(child)
    parentsLeft.set(child, (parentsLeft.get(child) ?? 0) + 1)
  }
  const ordered = all.filter((row) => !parentsLeft.has(row))
  for (const parent of ordered) {
    for (const child of children.get(parent) ?? []) {
      const left = (parentsLeft.get(child) ?? 0) - 1
      parentsLeft.set(child, left)
      if (left === 0) ordered.push(child)
    }
  }
  return { ordered, tangled: all.filter((row) => parentsLeft.get(row)) }
}

function* references<T extends StoredRow>(all: readonly T[]): Iterable<[parent: T, child: T]> {
  const byTable = new Map<string, T[]>()
  for (const row of all) entry(byTable, row.rows.table.id, () => []).push(row)
  for (const parents of byTable.values()) {
    for (const { id, columns, targetColumns } of parents[0]?.rows.table.referrers ?? []) {
      const candidates = byTable.get(id)
      if (!candidates) continue
      const byKey = new Map(parents.map((parent) => [valuesKey(parent.image, targetColumns), parent]))
      for (const child of candidates) {
        const parent = byKey.get(valuesKey(child.image, columns))
        if (parent && parent !== child && columns.every((name) => child.image[name] !== null)) yield [parent, child]
      }
    }
  }
}
