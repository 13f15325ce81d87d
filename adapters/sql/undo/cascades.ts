/**
 * Captures what foreign keys do to other rows when rows are deleted or their keys change, and orders the changes so
 * that they can be undone.
 *
 * Undo changes one row at a time, and never lets a cascade run. So rows that follow a changed key are journalled as
 * deleted before the change and inserted after it, together with all that depends on them.
 */
import { type EntenteError, entry, groupBy, invariant } from '../../../src/runtime/index.ts'
import type { Change, Image } from '../../../src/source/index.ts'
import type { ReferentialAction, Referrer } from '../compiler/contract.ts'
import { tolerating } from '../driver/connection.ts'
import { type StoredRows, valuesKey } from './stored-rows.ts'

type Action = (referrer: Referrer) => ReferentialAction
type Found = Map<string, StoredRow>

/** By table and identity: the rows that are deleted or changed with their parents, and those set to null or default. */
export interface CascadeEffects {
  readonly cascaded: Found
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

/** Runs `write`, which deletes the rows, and returns all that it changed. */
export async function capturingDelete(
  rows: StoredRows,
  before: readonly Image[],
  write: () => Promise<unknown>,
): Promise<Change[]> {
  const effects = await ifTraceable(rows, follow(rows, before, onDelete, onDelete))
  await write()
  if (!effects) return []
  for (const image of before) effects.cascaded.set(keyOf({ rows, image }), { rows, image })
  const detached = await ifTraceable(rows, detachments(effects))
  return detached ? [...detached, ...inDeleteOrder([...effects.cascaded.values()])] : []
}

/** Runs `write`, which updates the rows and returns their new images in the same order. */
export async function capturingUpdate(
  rows: StoredRows,
  before: readonly Image[],
  assigned: readonly string[],
  write: () => Promise<Image[]>,
): Promise<Change[]> {
  const effects = await ifTraceable(rows, follow(rows, before, onUpdateOf(assigned), always))
  const after = await write()
  invariant(after.length === before.length, 'an update returns one new image for each old one')
  return (effects && (await ifTraceable(rows, changesOfUpdate(rows, before, after, assigned, effects)))) ?? []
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
  effects: CascadeEffects,
): Promise<Change[]> {
  const { cascaded } = await follow(rows, after, onUpdateOf(assigned), always)
  for (const [key, row] of await readAgain([...effects.cascaded.values()])) cascaded.set(key, row)
  if (cascaded.size !== effects.cascaded.size) throw untraceable(rows)
  const own = before.flatMap((image, index) => {
    const key = keyOf({ rows, image })
    return effects.cascaded.has(key) || effects.detached.has(key) ? [] : [rows.change(image, after[index] ?? null)]
  })
  const gone = inDeleteOrder([...effects.cascaded.values()])
  return [...(await detachments(effects)), ...gone, ...own, ...inInsertOrder([...cascaded.values()])]
}

/** Reads and locks what depends on the rows: directly by the action `first`, further down by `further`. */
async function follow(
  start: StoredRows,
  roots: readonly Image[],
  first: Action,
  further: Action,
): Promise<CascadeEffects> {
  const effects: CascadeEffects = { cascaded: new Map(), detached: new Map() }
  const steps = [{ rows: start, images: roots, actionOf: first }]
  for (const { rows, images, actionOf } of steps) {
    for (const referrer of rows.table.referrers) {
      const action = actionOf(referrer)
      if (action === 'none') continue
      const [child, children] = await rows.referring(referrer, images)
      const found = action === 'cascade' ? effects.cascaded : effects.detached
      const fresh = children.map((image) => ({ rows: child, image })).filter((row) => !found.has(keyOf(row)))
      if (fresh.length === 0) continue
      const opaque = child.table.triggers || child.table.identity.length === 0
      if (opaque || (action !== 'cascade' && cascadesOnUpdate(child, referrer.columns))) throw untraceable(child)
      for (const row of fresh) found.set(keyOf(row), row)
      if (action === 'cascade') steps.push({ rows: child, images: fresh.map(({ image }) => image), actionOf: further })
    }
  }
  return effects
}

async function detachments({ cascaded, detached }: CascadeEffects): Promise<Change[]> {
  const staying = [...detached.values()].filter((row) => !cascaded.has(keyOf(row)))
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

export interface StoredRow {
  readonly rows: StoredRows
  readonly image: Image
}

/** The changes that insert the rows, parents first. Rows in a cycle are inserted with null references, then linked. */
export function inInsertOrder(all: readonly StoredRow[]): Change[] {
  const { ordered, cyclic } = parentsFirst(all)
  const loose = cyclic.map((row) => ({ ...row, whole: row.image, image: unlinked(row) }))
  const rest = parentsFirst(loose)
  return [
    ...[...ordered, ...rest.ordered, ...rest.cyclic].map(({ rows, image }) => rows.change(null, image)),
    ...loose.map(({ rows, image, whole }) => rows.change(image, whole)),
  ]
}

/** The changes that delete the rows, children first. */
export const inDeleteOrder = (all: readonly StoredRow[]): Change[] =>
  inInsertOrder(all)
    .map((change) => ({ ...change, before: change.after, after: change.before }))
    .reverse()

function unlinked({ rows, image }: StoredRow): Image {
  const names = rows.table.foreignKeys.flatMap(({ columns }) => columns)
  const optional = names.filter((name) => rows.column(name).nullable && !rows.table.identity.includes(name))
  return { ...image, ...Object.fromEntries(optional.map((name) => [name, null])) }
}

/** A topological sort. `cyclic` are the rows in a cycle of references, and those that depend on one. */
function parentsFirst<T extends StoredRow>(all: readonly T[]): { ordered: T[]; cyclic: T[] } {
  if (all.length < 2) return { ordered: [...all], cyclic: [] }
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
  return { ordered, cyclic: all.filter((row) => parentsLeft.get(row)) }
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
