/** Brings the parts into line with revised rows: deletes what leaves, updates what stays, inserts what arrives. */
import { type Entity, type Part, partsOf } from '../catalog/model.ts'
import { together } from '../values/async.ts'
import { entry, groupBy, sum } from '../values/collections.ts'
import { EntenteError, quote } from '../values/errors.ts'
import { BadValue } from '../values/types.ts'
import type { CopyView } from './copy-view.ts'
import type { Located, Piece } from './locate.ts'
import { insertPieces } from './part-insert.ts'
import type { PartTable } from './part-table.ts'
import { type Alteration, deletePieces, updatePieces } from './part-update.ts'
import type { Batch, Revision } from './revision.ts'
import { badValue, cellOf } from './rows.ts'
import type { Workspace } from './workspace.ts'

/** One table's share of a batch. */
interface Chores {
  readonly table: PartTable
  readonly leaving: Piece[]
  readonly staying: Alteration[]
  readonly arriving: Revision[]
}

/** Fewer rows go to one source after another, since locks that are taken in one order make no deadlock. */
const sideBySideRowsMin = 1000

/**
 * A policy or a trigger may keep a source from changing a row. This answers with such rows if their batch is
 * `counted` and nothing else depends on them. Otherwise they are an error.
 */
export async function store(space: Workspace, batches: readonly Batch[]): Promise<Set<Located>> {
  const chores: Chores[] = []
  for (const batch of batches) chores.push(...(await choresOf(space, batch)))
  const shares = mayOverlap(batches, chores) ? groupBy(chores, ({ table }) => table.source).values() : [chores]
  const tolerated =
    batches.length === 1 && batches.every(({ counted, revisions }) => counted && revisions.every(isOneWrite))
  const skipped = new Set((await together(Array.from(shares, (share) => carryOut(space, share, tolerated)))).flat())
  if (space.copies) for (const done of chores) report(space.copies, done)
  const found =
    skipped.size === 0 ? [] : batches.flatMap(({ revisions }) => revisions.flatMap(({ before }) => before ?? []))
  return new Set(found.filter(({ pieces }) => [...pieces.values()].some((piece) => skipped.has(piece))))
}

/** Whether the row is in one part, and is deleted or stays there. */
const isOneWrite = ({ before, targets }: Revision): boolean =>
  before?.pieces.size === 1 && targets.every((part) => before.pieces.has(part))

/**
 * Whether the sources can work side by side: no write needs a value that another supplies, and none can be seen before
 * the commit.
 */
const mayOverlap = (batches: readonly Batch[], chores: readonly Chores[]): boolean =>
  sum(batches.map(({ revisions }) => revisions.length)) >= sideBySideRowsMin &&
  batches.every(({ revisions }) => revisions.every(({ targets }) => targets.length < 2)) &&
  chores.every(({ table }) => table.info.transactional && !table.slots.some(({ mapping }) => mapping.crosswalk))

/** Parents come before the rows that follow them, so this order suits the sources' own foreign keys. */
async function carryOut(space: Workspace, chores: readonly Chores[], tolerated: boolean): Promise<Piece[]> {
  const skipped: Piece[][] = []
  for (const { table, leaving } of [...chores].reverse())
    if (leaving.length > 0) skipped.push(await deletePieces(space, table, leaving, tolerated))
  for (const { table, staying, arriving } of chores) {
    if (staying.length > 0) skipped.push(await updatePieces(space, table, staying, tolerated))
    if (arriving.length > 0) await insertPieces(space, table, arriving)
  }
  return skipped.flat()
}

function report(copies: CopyView, { table, leaving, staying, arriving }: Chores): void {
  for (const piece of [...leaving, ...staying.map(({ piece }) => piece)]) copies.wrote(piece.table.part, piece.values)
  for (const { after = {} } of [...arriving, ...staying.map(({ revision }) => revision)])
    copies.wrote(table.part, after)
}

/** Refuses what cannot be written before anything is. */
async function choresOf(space: Workspace, { entity, revisions }: Batch): Promise<Chores[]> {
  const byPart = new Map<Part, Chores>()
  const choresAt = (table: PartTable): Chores =>
    entry(byPart, table.part, () => {
      assertWritable(space, entity, table.part)
      return { table, leaving: [], staying: [], arriving: [] }
    })
  const tables = new Map<Part, PartTable>()
  for (const revision of revisions) {
    const { before, assigned, targets } = revision
    const leaving = before ? [...before.pieces.values()].filter(({ table }) => !targets.includes(table.part)) : []
    for (const part of targets) {
      const piece = before?.pieces.get(part)
      const table = piece?.table ?? tables.get(part) ?? (await space.tables.of(entity, part))
      tables.set(part, table)
      if (piece && !table.slots.some(({ field }) => assigned.has(field))) continue
      const index = piece ? -1 : leaving.findIndex((other) => isSameTable(other.table, table))
      const former = index < 0 ? piece : leaving.splice(index, 1)[0]
      const stays = former !== undefined && !changesDocument(former, revision)
      assertStorable(table, revision, !stays || former !== piece)
      if (stays) choresAt(table).staying.push({ piece: former, revision })
      else choresAt(table).arriving.push(revision)
      if (former && !stays) leaving.push(former)
    }
    for (const piece of leaving) choresAt(piece.table).leaving.push(piece)
  }
  return partsOf(entity.from).flatMap((part) => byPart.get(part) ?? [])
}

/** A row that moves between two parts of one table is updated in place, and so keeps its other columns. */
const isSameTable = (a: PartTable, b: PartTable): boolean =>
  a.source === b.source && a.info.id === b.info.id && a.part.unnest === b.part.unnest

/** An element of an array that is given another parent leaves one document, and arrives in the other. */
function changesDocument({ table, values }: Piece, { after = {} }: Revision): boolean {
  const { entity, part, info, slots } = table
  if (part.unnest === undefined) return false
  return slots.some(({ field, mapping }) => {
    const outer = mapping.columns.filter(({ name }) => !`${name}.`.startsWith(`${part.unnest}.`))
    const namesParent = outer.some(({ name }) => entity.key.includes(field) || info.primaryKey.includes(name))
    return namesParent && cellOf(values, field) !== cellOf(after, field)
  })
}

export const isWritable = (space: Workspace, { source }: Part): boolean => !space.catalog.sources.get(source)?.readOnly

export function assertWritable(space: Workspace, entity: Entity, part: Part): void {
  if (isWritable(space, part)) return
  throw new EntenteError(
    'READ_ONLY',
    `${entity.name} cannot be written in the source ${quote(part.source)}, which is readOnly`,
  )
}

function assertStorable({ entity, part, slots }: PartTable, { after = {}, assigned }: Revision, whole: boolean): void {
  for (const { field, mapping } of slots) {
    if (assigned.has(field) && !mapping.write) {
      throw new EntenteError(
        'READ_ONLY',
        `${entity.name}.${field.name} cannot be written: its mapping in ${part.name} has no write`,
      )
    }
    const cell = cellOf(after, field)
    if ((whole || assigned.has(field)) && cell instanceof BadValue) throw badValue(entity, after, field, cell)
  }
}
