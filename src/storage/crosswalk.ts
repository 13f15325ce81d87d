/** Translates a field's values between the global key space and a part's local one, through a crosswalk table. */
import { type Entity, type Field, throughCrosswalk } from '../catalog/index.ts'
import { EntenteError, groupBy, must, quote } from '../runtime/index.ts'
import { type Cell, compareText, type NamedRow } from '../values/index.ts'
import type { PartAccess } from './contract.ts'
import type { FieldSlot, PartTable } from './part-table.ts'
import { cellOf, type PartialRow, toShare, tuplesOf } from './rows.ts'

type Side = 'local' | 'global'

/** Looks up the rows' values of the field. Returns a function from a value to its counterparts on the other side. */
async function counterparts(
  access: PartAccess,
  crosswalk: Entity,
  side: Side,
  field: Field,
  rows: readonly NamedRow[],
): Promise<(cell: Cell) => Cell[]> {
  const near = must(crosswalk.fields.get(side))
  const far = must(crosswalk.fields.get(side === 'local' ? 'global' : 'local'))
  const tuples = tuplesOf(rows, [{ ...field, type: near.type }])
  const pairs = groupBy(await access.lookUp(crosswalk, [near], tuples, toShare, { more: [far] }), (row) =>
    cellOf(row, near),
  )
  return (cell) => (pairs.get(cell) ?? []).map((row) => cellOf(row, far))
}

/** Replaces the local keys in rows that were just decoded. */
export async function toGlobalKeys(access: PartAccess, table: PartTable, rows: readonly PartialRow[]): Promise<void> {
  for (const { field, mapping } of table.slots) {
    if (!mapping.crosswalk) continue
    const globalsOf = await counterparts(access, mapping.crosswalk, 'local', field, rows)
    for (const row of rows) {
      const local = cellOf(row, field)
      if (typeof local === 'string')
        row[field.name] = throughCrosswalk(mapping.crosswalk, local, globalsOf(local)[0] ?? null)
    }
  }
}

/** The keys in every local form that maps to them. A key that has none is left out. */
export async function localKeys(
  access: PartAccess,
  table: PartTable,
  keys: readonly NamedRow[],
): Promise<readonly NamedRow[]> {
  let rows = keys
  for (const { field, mapping } of table.slots) {
    if (!mapping.crosswalk || !table.entity.key.includes(field)) continue
    const localsOf = await counterparts(access, mapping.crosswalk, 'global', field, rows)
    rows = rows.flatMap((row) => localsOf(cellOf(row, field)).map((local) => ({ ...row, [field.name]: local })))
  }
  return rows
}

/** The rows, with local keys in these fields. Of several local keys for one value, the least is written. */
export async function toLocalKeys(
  access: PartAccess,
  table: PartTable,
  slots: readonly FieldSlot[],
  given: readonly NamedRow[],
): Promise<readonly NamedRow[]> {
  let rows = given
  for (const { field, mapping } of slots) {
    if (!mapping.crosswalk) continue
    const localsOf = await counterparts(access, mapping.crosswalk, 'global', field, rows)
    rows = rows.map((row) => {
      const global = cellOf(row, field)
      if (global === null) return row
      const [local] = localsOf(global).map(String).sort(compareText)
      if (local !== undefined) return { ...row, [field.name]: local }
      const path = `${table.entity.name}.${field.name}`
      const message = `${path}: the crosswalk table has no key of ${table.part.source} for ${quote(global)}`
      const discreet = `${path}: the crosswalk table has no key for this value`
      throw new EntenteError('BAD_INPUT', message, { discreet })
    })
  }
  return rows
}
