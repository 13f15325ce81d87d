/** Inserts rows into one part, and learns the values that its source supplies. */
import { partsOf } from '../catalog/model.ts'
import { groupBy, perObject } from '../runtime/collections.ts'
import { EntenteError, must } from '../runtime/errors.ts'
import type { Cell, NamedRow } from '../values/types.ts'
import { toGlobalKeys, toLocalKeys } from './crosswalk.ts'
import type { ColumnEdits, FieldSlot, PartTable } from './part-table.ts'
import type { RowRevision } from './revision.ts'
import { pathTo } from './routing.ts'
import type { RowStore } from './row-store.ts'
import { cellOf, has, type PartialRow } from './rows.ts'

export async function insertPartRows(
  store: RowStore,
  table: PartTable,
  revisions: readonly RowRevision[],
): Promise<void> {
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
