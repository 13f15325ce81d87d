/**
 * An update by key that needs no read: one part holds the fields, nothing can move the row, and no rule watches it.
 * It is one statement at one source, and `_inc` is computed there.
 */
import type { Catalog, Entity, Field, Part } from '../catalog/model.ts'
import type { Modification } from '../query/mutation.ts'
import type { Assignment } from '../source/write.ts'
import { cast } from '../values/convert.ts'
import { divideExactly } from '../values/decimal.ts'
import { must } from '../values/errors.ts'
import { isAlways } from '../values/filter.ts'
import { BadValue, keyOf, type NamedRow, type Value } from '../values/types.ts'
import { isWatched } from './audit.ts'
import type { Applied, Returning } from './contract.ts'
import { ambiguous, locate } from './locate.ts'
import type { PartTable, Slot } from './part-table.ts'
import { candidates, pathTo, placingFields } from './placing.ts'
import type { Statement } from './revise.ts'
import { cellOf, fieldsIn, pinnedKey, rowOf } from './rows.ts'
import { assertWritable } from './store.ts'
import { toUpdate } from './workspace.ts'

/** `undefined` if the update is not of this kind; then nothing has been done. */
export async function updateDirectly(
  { space, params }: Statement,
  { entity, where, set, inc, allowed }: Modification,
  returning: Returning,
): Promise<Applied | undefined> {
  const pinned = pinnedKey(entity, where, params)
  if (!pinned || !isAlways(pinned.rest) || !isAlways(allowed)) return undefined
  const assigned = new Set([...set.keys(), ...inc.keys()])
  const placing = placingFields(entity.from)
  if ([...assigned].some((field) => placing.has(field) || entity.key.includes(field))) return undefined
  if (isWatched(space.catalog, entity, assigned) || space.sightings.includes(entity, keyOf(pinned.key)))
    return undefined

  const key = rowOf(entity.key, pinned.key)
  const [part, other] = candidates(entity.from, key)
  if (!part || other || !standsAlone(entity, part)) return undefined
  const table = await space.tables.of(entity, part)
  const assignments = isPredictable(space.catalog, table) ? assignmentsOf(table, set, inc) : undefined
  if (!assignments) return undefined

  assertWritable(space, entity, part)
  const after = { ...key, ...rowOf([...set.keys()], [...set.values()]) }
  await space.schedule.write(entity, [{ before: key, after }])
  const { count } = await space.write(table, {
    kind: 'update',
    table: table.ref,
    match: matchOf(table, key),
    assignments,
  })
  if (count > 1) throw ambiguous(entity, key, `twice in ${part.name}`)
  if (returning === 'key' && count > 0) return { count, rows: [key] }
  const stored = returning && count > 0 ? await locate(space, entity, [pinned.key], toUpdate) : []
  return { count, rows: stored.map(({ row }) => row) }
}

/** Whether the part has whole rows, and its key alone tells which. */
const standsAlone = (entity: Entity, part: Part): boolean =>
  pathTo(entity.from, part).every(
    ({ kind, where }) =>
      (kind === 'part' || kind === 'union') && fieldsIn(where).every((field) => entity.key.includes(field)),
  )

/** Whether the key as it is given finds the row, and the write changes just what it names. */
function isPredictable(catalog: Catalog, table: PartTable): boolean {
  const { entity, slots, entangled, info, fixed, identity } = table
  const keySlots = slots.filter(({ field }) => entity.key.includes(field))
  const mayDrift = info.reaches === 'any' || slots.some((slot) => slot.field.generated && !keySlots.includes(slot))
  const matched = [...keySlots.flatMap(({ positions }) => positions), ...fixed.keys()]
  if (entangled.size > 0 || (mayDrift && isWatched(catalog, entity, new Set(driftingFields(table))))) return false
  return keySlots.every((slot) => table.isPlain(slot)) && matched.every((position) => identity.includes(position))
}

const driftingFields = ({ entity }: PartTable): Field[] =>
  [...entity.fields.values()].filter((field) => !entity.key.includes(field))

function matchOf(table: PartTable, key: NamedRow): { columns: Assignment['column'][]; tuples: Value[][] } {
  const cells = new Map(table.fixed)
  for (const { field, positions } of table.slots) {
    if (table.entity.key.includes(field)) cells.set(must(positions[0]), cellOf(key, field) as Value)
  }
  return { columns: [...cells.keys()].map((position) => table.column(position)), tuples: [[...cells.values()]] }
}

function assignmentsOf(
  table: PartTable,
  set: ReadonlyMap<Field, Value>,
  inc: ReadonlyMap<Field, Value>,
): Assignment[] | undefined {
  const slots = table.slots.filter(({ field, mapping }) => set.has(field) && mapping.write && !mapping.crosswalk)
  const edits = table.encode(slots, rowOf([...set.keys()], [...set.values()]))
  const assignments = [...edits].map(
    ([position, value]): Assignment => ({ column: table.column(position), op: 'set', value }),
  )
  for (const [field, by] of inc) {
    const slot = table.slots.find((one) => one.field === field)
    const value = slot && table.adds(slot) ? addendOf(table, slot, by) : null
    if (!slot || value === null) return undefined
    assignments.push({ column: table.column(must(slot.positions[0])), op: 'add', value })
  }
  return slots.length === set.size ? assignments : undefined
}

/** The increment in the column's unit; null unless the source would notice a sum that the field cannot hold. */
function addendOf(table: PartTable, slot: Slot, by: Value): Value {
  if (table.isPlain(slot)) return by
  const [conversion, other] = slot.mapping.conversions
  if (slot.field.type !== 'numeric' || conversion?.kind !== 'linear' || other) return null
  const local = cast(
    'numeric',
    must(slot.mapping.columns[0]).type,
    divideExactly(String(by), conversion.factor) ?? null,
  )
  return local instanceof BadValue ? null : local
}
