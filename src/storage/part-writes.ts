/** Turns revised rows, already locked, into deletes, updates and inserts on the parts, and keeps their keys unique. */
import { type Catalog, type Entity, type Part, partsOf } from '../catalog/index.ts'
import { EntenteError, entry, groupBy, must, perObject, quote, sum, together } from '../runtime/index.ts'
import { BadValue, type Cell, type NamedRow, type Value } from '../values/index.ts'
import type { PartAccess } from './contract.ts'
import { toGlobalKeys, toLocalKeys } from './crosswalk.ts'
import type { ColumnEdits, FieldSlot, PartTable } from './part-table.ts'
import { deletePartRows, type PartRowUpdate, updatePartRows } from './part-update.ts'
import { candidates, pathTo, trailingParts } from './routing.ts'
import {
  badValue,
  cellOf,
  describeKey,
  hasField,
  keyIn,
  type LockedRow,
  type PartialRow,
  type PartRow,
  pickFields,
  type RevisionBatch,
  type RowRevision,
  targetsOf,
  toUpdate,
  tuplesOf,
} from './rows.ts'

/** One table's share of a batch. */
interface PartWrites {
  readonly table: PartTable
  readonly deletes: PartRow[]
  readonly updates: PartRowUpdate[]
  readonly inserts: RowRevision[]
}

/** Told of each row that was written, in each part that it left or is now in. */
export type OnWritten = (part: Part, row: NamedRow) => void

/** Smaller batches are written one source at a time, because locks that are taken in one order cannot deadlock. */
const parallelRowsMin = 1000

/**
 * A policy or a trigger may keep a source from changing a row. This returns such rows if their batch is
 * `counted` and nothing else depends on them. Otherwise they are an error.
 */
export async function writeRevisions(
  access: PartAccess,
  batches: readonly RevisionBatch[],
  onWritten: OnWritten | undefined,
): Promise<Set<LockedRow>> {
  const writes: PartWrites[] = []
  for (const batch of batches) writes.push(...(await partWritesOf(access, batch)))
  const shares = mayRunInParallel(batches, writes) ? groupBy(writes, ({ table }) => table.source).values() : [writes]
  const tolerated =
    batches.length === 1 && batches.every(({ counted, revisions }) => counted && revisions.every(isOneWrite))
  const skipped = new Set((await together(Array.from(shares, (share) => applyWrites(access, share, tolerated)))).flat())
  if (onWritten) for (const done of writes) report(onWritten, done)
  const found =
    skipped.size === 0 ? [] : batches.flatMap(({ revisions }) => revisions.flatMap(({ before }) => before ?? []))
  return new Set(found.filter(({ partRows }) => [...partRows.values()].some((partRow) => skipped.has(partRow))))
}

/** Whether the row is in one part, and is deleted or stays there. */
const isOneWrite = ({ before, targets }: RowRevision): boolean =>
  before?.partRows.size === 1 && targets.every((part) => before.partRows.has(part))

/** Whether no write needs a value that another supplies, and none is visible before the commit. */
const mayRunInParallel = (batches: readonly RevisionBatch[], writes: readonly PartWrites[]): boolean =>
  sum(batches.map(({ revisions }) => revisions.length)) >= parallelRowsMin &&
  batches.every(({ revisions }) => revisions.every(({ targets }) => targets.length < 2)) &&
  writes.every(({ table }) => table.info.transactional && !table.hasCrosswalk)

/** `writes` has parents first. Deletes run in reverse and the rest in order, which suits local foreign keys. */
async function applyWrites(access: PartAccess, writes: readonly PartWrites[], tolerated: boolean): Promise<PartRow[]> {
  const skipped: PartRow[][] = []
  for (const { table, deletes } of [...writes].reverse())
    if (deletes.length > 0) skipped.push(await deletePartRows(access, table, deletes, tolerated))
  for (const { table, updates, inserts } of writes) {
    if (updates.length > 0) skipped.push(await updatePartRows(access, table, updates, tolerated))
    if (inserts.length > 0) await insertPartRows(access, table, inserts)
  }
  return skipped.flat()
}

function report(onWritten: OnWritten, { table, deletes, updates, inserts }: PartWrites): void {
  for (const partRow of [...deletes, ...updates.map(({ partRow }) => partRow)])
    onWritten(partRow.table.part, partRow.values)
  for (const { after = {} } of [...inserts, ...updates.map(({ revision }) => revision)]) onWritten(table.part, after)
}

/** Sorts a batch into writes by part. Whatever cannot be written is refused here, before the first write. */
async function partWritesOf(access: PartAccess, { entity, revisions }: RevisionBatch): Promise<PartWrites[]> {
  const byPart = new Map<Part, PartWrites>()
  const writesAt = (table: PartTable): PartWrites =>
    entry(byPart, table.part, () => {
      assertWritable(access.catalog, entity, table.part)
      return { table, deletes: [], updates: [], inserts: [] }
    })
  const tables = new Map<Part, PartTable>()
  for (const revision of revisions) {
    const { before, assigned, targets } = revision
    const deletes = before ? [...before.partRows.values()].filter(({ table }) => !targets.includes(table.part)) : []
    for (const part of targets) {
      const partRow = before?.partRows.get(part)
      const table = partRow?.table ?? tables.get(part) ?? (await access.table(entity, part))
      tables.set(part, table)
      if (partRow && !table.slots.some(({ field }) => assigned.has(field))) continue
      const index = partRow ? -1 : deletes.findIndex((other) => isSameTable(other.table, table))
      const former = index < 0 ? partRow : deletes.splice(index, 1)[0]
      const stays = former !== undefined && !changesDocument(former, revision)
      assertStorable(table, revision, !stays || former !== partRow)
      if (stays) writesAt(table).updates.push({ partRow: former, revision })
      else writesAt(table).inserts.push(revision)
      if (former && !stays) deletes.push(former)
    }
    for (const partRow of deletes) writesAt(partRow.table).deletes.push(partRow)
  }
  return partsOf(entity.from).flatMap((part) => byPart.get(part) ?? [])
}

/** A row that moves between two parts of one table is updated in place, and so keeps its other columns. */
const isSameTable = (a: PartTable, b: PartTable): boolean =>
  a.source === b.source && a.info.id === b.info.id && a.part.unnest === b.part.unnest

/** Whether an element of an unnested array gets another parent, and so must move to another document. */
function changesDocument({ table, values }: PartRow, { after = {} }: RowRevision): boolean {
  const { entity, part, info, slots } = table
  if (part.unnest === undefined) return false
  return slots.some(({ field, mapping }) => {
    const outer = mapping.columns.filter(({ name }) => !`${name}.`.startsWith(`${part.unnest}.`))
    const namesParent = outer.some(({ name }) => entity.key.includes(field) || info.primaryKey.includes(name))
    return namesParent && cellOf(values, field) !== cellOf(after, field)
  })
}

export const isWritable = (catalog: Catalog, { source }: Part): boolean => !catalog.sources.get(source)?.readOnly

export function assertWritable(catalog: Catalog, entity: Entity, part: Part): void {
  if (isWritable(catalog, part)) return
  const message = `${entity.name} cannot be written in the source ${quote(part.source)}, which is readOnly`
  throw new EntenteError('READ_ONLY', message)
}

function assertStorable(
  { entity, part, slots }: PartTable,
  { after = {}, assigned }: RowRevision,
  whole: boolean,
): void {
  for (const { field, mapping } of slots) {
    if (assigned.has(field) && !mapping.write) {
      const message = `${entity.name}.${field.name} cannot be written: its mapping in ${part.name} has no write`
      throw new EntenteError('READ_ONLY', message)
    }
    const cell = cellOf(after, field)
    if ((whole || assigned.has(field)) && cell instanceof BadValue) throw badValue(entity, after, field, cell)
  }
}

/** Inserts rows into one part, and fills in the values that its source supplies. */
async function insertPartRows(access: PartAccess, table: PartTable, revisions: readonly RowRevision[]): Promise<void> {
  const isWritten = ({ field, mapping, positions }: FieldSlot, { after = {}, assigned }: RowRevision): boolean => {
    if (!hasField(after, field) || !mapping.write) return false
    if (!field.generated || assigned.has(field) || table.entity.key.includes(field)) return true
    return !positions.some((position) => isComputed(table, position))
  }
  // A generated column is overridden only for a row that moves here, or in a replica other than the first.
  const isReplica = isLaterReplica(table)
  const overrides = ({ before }: RowRevision): boolean => before !== undefined || isReplica
  const shapeOf = (revision: RowRevision): string =>
    table.slots.reduce((shape, slot) => shape + (isWritten(slot, revision) ? '+' : '-'), String(overrides(revision)))
  for (const group of groupBy(revisions, shapeOf).values()) {
    const written = table.slots.filter((slot) => isWritten(slot, must(group[0])))
    const rows = group.map(({ after }) => must(after))
    await insertGroup(access, table, written, rows, overrides(must(group[0])))
  }
}

const isLaterReplica = perObject(({ entity, part }: PartTable): boolean =>
  pathTo(entity.from, part).some((form) => form.kind === 'replicas' && !partsOf(must(form.members[0])).includes(part)),
)

export function isComputed(table: PartTable, position: number): boolean {
  const column = table.described(position)
  return column?.generated === true && column.default === undefined
}

async function insertGroup(
  access: PartAccess,
  table: PartTable,
  written: readonly FieldSlot[],
  rows: readonly PartialRow[],
  overriding: boolean,
): Promise<void> {
  const locals = table.hasCrosswalk ? await toLocalKeys(access, table, written, rows) : rows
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
  const omitted = table.slots.filter((slot) => !written.includes(slot))
  const isSupplied = ({ field }: FieldSlot, position: number): boolean => field.generated || table.fills(position)
  const supplied = [
    ...new Set(omitted.flatMap((slot) => slot.positions.filter((position) => isSupplied(slot, position)))),
  ]

  const result = await access.writePart(table, {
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
  if (omitted.length === 0) return

  const stored = cells.map((row, index) => {
    const own: ColumnEdits = new Map(given.map((position, at) => [position, row[at] ?? null]))
    const returned = (position: number): Cell => result.rows[index]?.[supplied.indexOf(position)] ?? null
    return table.decode(
      table.columns.map((_, at) => (supplied.includes(at) ? returned(at) : table.cellAt(at, own, []))),
    )
  })
  if (table.hasCrosswalk) await toGlobalKeys(access, table, stored)
  for (const [index, row] of rows.entries()) fillSupplied(table, omitted, row, must(stored[index]))
}

function fillSupplied(
  { entity, part, sharedColumnFields }: PartTable,
  omitted: readonly FieldSlot[],
  row: PartialRow,
  stored: PartialRow,
): void {
  for (const { field } of omitted) {
    const cell = cellOf(stored, field)
    if (hasField(row, field) && cellOf(row, field) !== cell && !field.generated && !sharedColumnFields.has(field)) {
      const message = `${entity.name}.${field.name} would lose its value: its mapping in ${part.name} has no write`
      throw new EntenteError('READ_ONLY', message)
    }
    row[field.name] = cell
  }
}

/**
 * Keeps the key unique across all parts of the entity, by reading it in every part whose source will not check it.
 * `stored`: the rows have been inserted already, because a source had to generate their keys.
 */
export async function assertKeysFree(
  access: PartAccess,
  entity: Entity,
  revisions: readonly RowRevision[],
  stored: boolean,
): Promise<void> {
  if (revisions.length === 0) return
  const targetsByKey = new Map<Value, readonly Part[]>()
  const own = new Set<Value>()
  for (const { before, after = {}, targets } of revisions) {
    const key = keyIn(after, entity.key)
    if (targetsByKey.has(key)) throw duplicateKey(entity, after)
    targetsByKey.set(key, targets)
    if (before) own.add(keyIn(before.row, entity.key))
  }

  const from = access.narrow(entity.from)
  const trailing = trailingParts(from)
  const enforcing = new Set<Part>()
  for (const part of targetsOf(revisions)) {
    if (stored || (!trailing.includes(part) && (await access.table(entity, part)).enforcesKey)) enforcing.add(part)
  }
  const partsToCheck = (row: NamedRow, targets = targetsByKey.get(keyIn(row, entity.key))): Part[] =>
    candidates(from, pickFields(row, entity.key)).filter((part) => !enforcing.has(part) || !targets?.includes(part))
  const needsCheck = ({ after = {}, targets }: RowRevision): boolean =>
    partsToCheck(after, targets).length > 0 && !own.has(keyIn(after, entity.key))

  const rows = revisions.filter(needsCheck).map(({ after = {} }) => after)
  const unchecked = tuplesOf(rows, entity.key)
  if (unchecked.length === 0) return
  const found = await access.lockKeysIn(entity, unchecked, toUpdate, partsToCheck)
  const partRows = [...found.values()].flatMap((held) => [...held.values()])
  const duplicate = partRows.find(({ table }) => !trailing.includes(table.part))
  if (duplicate) throw duplicateKey(entity, duplicate.values)
  // These rows are left over in trailing replicas: a local application has deleted them from the first replica. If it
  // has not, that replica is about to refuse the insert.
  for (const partRow of partRows) await deletePartRows(access, partRow.table, [partRow])
}

function duplicateKey({ name, key }: Entity, row: NamedRow): EntenteError {
  const message = (which: string): string => `${name} already has a row with ${which} (${name}_pkey)`
  return new EntenteError('CONSTRAINT_VIOLATION', message(describeKey(row, key)), { discreet: message('this key') })
}
