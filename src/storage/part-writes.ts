/** Brings the parts into line with revised rows: deletes what leaves, updates what stays, inserts what arrives. */
import { type Entity, type Part, partsOf } from '../catalog/index.ts'
import { EntenteError, entry, groupBy, must, perObject, quote, sum, together } from '../runtime/index.ts'
import { BadValue, type Cell, type NamedRow } from '../values/index.ts'
import { toGlobalKeys, toLocalKeys } from './crosswalk.ts'
import type { LockedRow, PartRow } from './locate.ts'
import type { ColumnEdits, FieldSlot, PartTable } from './part-table.ts'
import { deletePartRows, type PartRowUpdate, updatePartRows } from './part-update.ts'
import type { ReplicaView } from './replica-view.ts'
import { pathTo } from './routing.ts'
import type { RowStore } from './row-store.ts'
import { badValue, cellOf, has, type PartialRow, type RevisionBatch, type RowRevision } from './rows.ts'

/** One table's share of a batch. */
interface PartWrites {
  readonly table: PartTable
  readonly leaving: PartRow[]
  readonly staying: PartRowUpdate[]
  readonly arriving: RowRevision[]
}

/** Fewer rows go to one source after another, since locks that are taken in one order make no deadlock. */
const sideBySideRowsMin = 1000

/**
 * A policy or a trigger may keep a source from changing a row. This answers with such rows if their batch is
 * `counted` and nothing else depends on them. Otherwise they are an error.
 */
export async function writeRevisions(store: RowStore, batches: readonly RevisionBatch[]): Promise<Set<LockedRow>> {
  const writes: PartWrites[] = []
  for (const batch of batches) writes.push(...(await partWritesOf(store, batch)))
  const shares = mayOverlap(batches, writes) ? groupBy(writes, ({ table }) => table.source).values() : [writes]
  const tolerated =
    batches.length === 1 && batches.every(({ counted, revisions }) => counted && revisions.every(isOneWrite))
  const skipped = new Set((await together(Array.from(shares, (share) => carryOut(store, share, tolerated)))).flat())
  if (store.copies) for (const done of writes) report(store.copies, done)
  const found =
    skipped.size === 0 ? [] : batches.flatMap(({ revisions }) => revisions.flatMap(({ before }) => before ?? []))
  return new Set(found.filter(({ partRows }) => [...partRows.values()].some((partRow) => skipped.has(partRow))))
}

/** Whether the row is in one part, and is deleted or stays there. */
const isOneWrite = ({ before, targets }: RowRevision): boolean =>
  before?.partRows.size === 1 && targets.every((part) => before.partRows.has(part))

/**
 * Whether the sources can work side by side: no write needs a value that another supplies, and none can be seen before
 * the commit.
 */
const mayOverlap = (batches: readonly RevisionBatch[], writes: readonly PartWrites[]): boolean =>
  sum(batches.map(({ revisions }) => revisions.length)) >= sideBySideRowsMin &&
  batches.every(({ revisions }) => revisions.every(({ targets }) => targets.length < 2)) &&
  writes.every(({ table }) => table.info.transactional && !table.slots.some(({ mapping }) => mapping.crosswalk))

/** Parents come before the rows that follow them, so this order suits the sources' own foreign keys. */
async function carryOut(store: RowStore, writes: readonly PartWrites[], tolerated: boolean): Promise<PartRow[]> {
  const skipped: PartRow[][] = []
  for (const { table, leaving } of [...writes].reverse())
    if (leaving.length > 0) skipped.push(await deletePartRows(store, table, leaving, tolerated))
  for (const { table, staying, arriving } of writes) {
    if (staying.length > 0) skipped.push(await updatePartRows(store, table, staying, tolerated))
    if (arriving.length > 0) await insertPartRows(store, table, arriving)
  }
  return skipped.flat()
}

function report(copies: ReplicaView, { table, leaving, staying, arriving }: PartWrites): void {
  for (const partRow of [...leaving, ...staying.map(({ partRow }) => partRow)])
    copies.wrote(partRow.table.part, partRow.values)
  for (const { after = {} } of [...arriving, ...staying.map(({ revision }) => revision)])
    copies.wrote(table.part, after)
}

/** Refuses what cannot be written before anything is. */
async function partWritesOf(store: RowStore, { entity, revisions }: RevisionBatch): Promise<PartWrites[]> {
  const byPart = new Map<Part, PartWrites>()
  const choresAt = (table: PartTable): PartWrites =>
    entry(byPart, table.part, () => {
      assertWritable(store, entity, table.part)
      return { table, leaving: [], staying: [], arriving: [] }
    })
  const tables = new Map<Part, PartTable>()
  for (const revision of revisions) {
    const { before, assigned, targets } = revision
    const leaving = before ? [...before.partRows.values()].filter(({ table }) => !targets.includes(table.part)) : []
    for (const part of targets) {
      const partRow = before?.partRows.get(part)
      const table = partRow?.table ?? tables.get(part) ?? (await store.tables.of(entity, part))
      tables.set(part, table)
      if (partRow && !table.slots.some(({ field }) => assigned.has(field))) continue
      const index = partRow ? -1 : leaving.findIndex((other) => isSameTable(other.table, table))
      const former = index < 0 ? partRow : leaving.splice(index, 1)[0]
      const stays = former !== undefined && !changesDocument(former, revision)
      assertStorable(table, revision, !stays || former !== partRow)
      if (stays) choresAt(table).staying.push({ partRow: former, revision })
      else choresAt(table).arriving.push(revision)
      if (former && !stays) leaving.push(former)
    }
    for (const partRow of leaving) choresAt(partRow.table).leaving.push(partRow)
  }
  return partsOf(entity.from).flatMap((part) => byPart.get(part) ?? [])
}

/** A row that moves between two parts of one table is updated in place, and so keeps its other columns. */
const isSameTable = (a: PartTable, b: PartTable): boolean =>
  a.source === b.source && a.info.id === b.info.id && a.part.unnest === b.part.unnest

/** An element of an array that is given another parent leaves one document, and arrives in the other. */
function changesDocument({ table, values }: PartRow, { after = {} }: RowRevision): boolean {
  const { entity, part, info, slots } = table
  if (part.unnest === undefined) return false
  return slots.some(({ field, mapping }) => {
    const outer = mapping.columns.filter(({ name }) => !`${name}.`.startsWith(`${part.unnest}.`))
    const namesParent = outer.some(({ name }) => entity.key.includes(field) || info.primaryKey.includes(name))
    return namesParent && cellOf(values, field) !== cellOf(after, field)
  })
}

export const isWritable = (store: RowStore, { source }: Part): boolean => !store.catalog.sources.get(source)?.readOnly

export function assertWritable(store: RowStore, entity: Entity, part: Part): void {
  if (isWritable(store, part)) return
  throw new EntenteError(
    'READ_ONLY',
    `${entity.name} cannot be written in the source ${quote(part.source)}, which is readOnly`,
  )
}

function assertStorable(
  { entity, part, slots }: PartTable,
  { after = {}, assigned }: RowRevision,
  whole: boolean,
): void {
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

// Inserts rows into one part, and learns the values that its source supplies.

async function insertPartRows(store: RowStore, table: PartTable, revisions: readonly RowRevision[]): Promise<void> {
  const isWritten = ({ field, mapping, positions }: FieldSlot, { after = {}, assigned }: RowRevision): boolean => {
    if (!has(after, field) || !mapping.write) return false
    if (!field.generated || assigned.has(field) || table.entity.key.includes(field)) return true
    return !positions.some((position) => isComputed(table, position))
  }
  // A column that makes its own values takes only those of a row that moves here, or that it holds a copy of.
  const isReplica = isLaterReplica(table)
  const overrides = ({ before }: RowRevision): boolean => before !== undefined || isReplica
  const shapeOf = (revision: RowRevision): string =>
    table.slots.reduce((shape, slot) => shape + (isWritten(slot, revision) ? '+' : '-'), String(overrides(revision)))
  for (const alike of groupBy(revisions, shapeOf).values()) {
    const written = table.slots.filter((slot) => isWritten(slot, must(alike[0])))
    const rows = alike.map(({ after }) => must(after))
    await insertAlike(store, table, written, rows, overrides(must(alike[0])))
  }
}

const isLaterReplica = perObject(({ entity, part }: PartTable): boolean =>
  pathTo(entity.from, part).some((form) => form.kind === 'replicas' && !partsOf(must(form.members[0])).includes(part)),
)

export function isComputed(table: PartTable, position: number): boolean {
  const column = table.described(position)
  return column?.generated === true && column.default === undefined
}

async function insertAlike(
  store: RowStore,
  table: PartTable,
  written: readonly FieldSlot[],
  rows: readonly PartialRow[],
  overriding: boolean,
): Promise<void> {
  const locals = await toLocalKeys(store, table, written, rows)
  const editsOf = (row: NamedRow): ColumnEdits => {
    const edits = table.encode(written, row)
    for (const [position, value] of table.fixed) edits.set(position, value)
    return edits
  }
  const given = [...editsOf(must(locals[0])).keys()]
  const cells = locals.map((row) => {
    const edits = editsOf(row)
    return given.map((position) => edits.get(position) ?? null)
  })
  // A column that is null throughout is left out where that means the same, so that documents stay small.
  const isSent = given.map((position, index) => table.fills(position) || cells.some((row) => row[index] !== null))
  const sentOf = <T>(items: readonly T[]): T[] => items.filter((_, index) => isSent[index])
  const open = table.slots.filter((slot) => !written.includes(slot))
  const isSupplied = ({ field }: FieldSlot, position: number): boolean => field.generated || table.fills(position)
  const supplied = [...new Set(open.flatMap((slot) => slot.positions.filter((position) => isSupplied(slot, position))))]

  const result = await store.write(table, {
    kind: 'insert',
    table: table.ref,
    columns: sentOf(given).map((position) => table.column(position)),
    rows: isSent.includes(false) ? cells.map(sentOf) : cells,
    returning: supplied.map((position) => table.column(position)),
    overriding,
  })
  if (result.count !== rows.length) {
    const message = `${table.part.source} stored ${result.count} of ${rows.length} new rows of ${table.entity.name}`
    throw new EntenteError('CONSTRAINT_VIOLATION', message)
  }
  if (open.length === 0) return

  const stored = cells.map((row, index) => {
    const own: ColumnEdits = new Map(given.map((position, at) => [position, row[at] ?? null]))
    const returned = (position: number): Cell => result.rows[index]?.[supplied.indexOf(position)] ?? null
    return table.decode(
      table.columns.map((_, at) => (supplied.includes(at) ? returned(at) : table.cellAt(at, own, []))),
    )
  })
  await toGlobalKeys(store, table, stored)
  for (const [index, row] of rows.entries()) settle(table, open, row, must(stored[index]))
}

function settle(
  { entity, part, entangled }: PartTable,
  open: readonly FieldSlot[],
  row: PartialRow,
  stored: PartialRow,
): void {
  for (const { field } of open) {
    const cell = cellOf(stored, field)
    if (has(row, field) && cellOf(row, field) !== cell && !field.generated && !entangled.has(field)) {
      const message = `${entity.name}.${field.name} would lose its value: its mapping in ${part.name} has no write`
      throw new EntenteError('READ_ONLY', message)
    }
    row[field.name] = cell
  }
}
