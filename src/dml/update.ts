/** Updates rows: by reading and locking them first or, where nothing needs their old values, in one statement. */
import type { Catalog, Entity, Field } from '../catalog/index.ts'
import { checkValue, isConstrained } from '../constraints/index.ts'
import type { Modification } from '../query/index.ts'
import { EntenteError, must, perObject, quote } from '../runtime/index.ts'
import type { Assignment } from '../source/index.ts'
import {
  type BoundPredicate,
  badValue,
  candidates,
  cellOf,
  type FieldSlot,
  fieldsIn,
  type LockedRow,
  type PartTable,
  pathTo,
  pinnedKey,
  placingFields,
  rowOf,
  toUpdate,
} from '../storage/index.ts'
import {
  addDecimals,
  BadValue,
  cast,
  divideExactly,
  isAlways,
  keyOf,
  type NamedRow,
  readStored,
  type Value,
} from '../values/index.ts'
import {
  type Applied,
  type DmlContext,
  lockSelected,
  notFoundAgain,
  placeAll,
  type Returning,
  revise,
} from './revise.ts'

type Values = ReadonlyMap<Field, Value>

/** All the edits of one batch name the same fields. */
export interface RowEdit {
  readonly before: LockedRow
  readonly set: Values
  readonly inc?: Values | undefined
}

export async function update(
  statement: DmlContext,
  modification: Modification,
  returning: Returning,
): Promise<Applied> {
  const { params } = statement
  const { entity, where, set, inc, allowed } = modification
  // As in Hasura, an update that names no field changes no row.
  if (set.size + inc.size === 0) return { count: 0, rows: [] }
  const check = (value: Value, field: Field): void => checkValue(entity, field, value)
  set.forEach(check)
  inc.forEach(check)

  const updated = await updateWithoutRead(statement, modification, returning)
  if (updated) return updated
  const found = await lockSelected(statement, entity, where)
  const edits = found.map((before) => ({ before, set, inc }))
  const rows = await editRows(statement, entity, edits, { where: allowed, params }, returning !== false, true)
  return { count: rows.length, rows: returning ? rows : [] }
}

export async function editRows(
  statement: DmlContext,
  entity: Entity,
  edits: readonly RowEdit[],
  allowed: BoundPredicate,
  returning: boolean,
  counted = false,
): Promise<readonly NamedRow[]> {
  const { store, readSet } = statement
  const [first] = edits
  if (!first) return []
  const assigned = new Set([...first.set.keys(), ...(first.inc?.keys() ?? [])])
  const unplaced = edits.map(({ before, set, inc }) => {
    readSet.assertUnchanged(entity, before.row)
    const after = { ...before.row }
    for (const [field, value] of set) after[field.name] = value
    for (const [field, by] of inc ?? []) after[field.name] = incremented(entity, before.row, field, by)
    return { before, after, assigned, increments: inc }
  })
  return revise(statement, { entity, revisions: await placeAll(store, entity, unplaced), counted }, allowed, returning)
}

/** As in SQL, a null stays null. */
function incremented(entity: Entity, row: NamedRow, field: Field, by: Value): Value {
  const cell = cellOf(row, field)
  if (cell instanceof BadValue) throw badValue(entity, row, field, cell)
  if (cell === null) return null
  const sum = readStored(
    field.type,
    typeof cell === 'number' ? cell + Number(by) : addDecimals(String(cell), String(by)),
  )
  if (!(sum instanceof BadValue)) return sum
  const message = `${entity.name}.${field.name}: adding ${quote(by)} leaves the range of its type, ${field.type}`
  throw new EntenteError('BAD_INPUT', message)
}

/**
 * Updates a row by key in one statement, with `_inc` computed at the source. That is possible if one part holds the
 * fields, the row cannot move, and no constraint depends on the change. Otherwise it just returns `undefined`.
 */
async function updateWithoutRead(
  { store, readSet, params }: DmlContext,
  { entity, where, set, inc, allowed }: Modification,
  returning: Returning,
): Promise<Applied | undefined> {
  const pinned = pinnedKey(entity, where, params)
  if (!pinned || !isAlways(pinned.rest) || !isAlways(allowed)) return undefined
  const placing = placingFields(entity.from)
  const assigned = new Set([...set.keys(), ...inc.keys()])
  for (const field of assigned) if (placing.has(field) || entity.key.includes(field)) return undefined
  if (isConstrained(store.catalog, entity, assigned)) return undefined
  if (readSet.includes(entity, keyOf(pinned.key))) return undefined

  const key = rowOf(entity.key, pinned.key)
  const [part, other] = candidates(entity.from, key)
  if (!part || other) return undefined
  const table = await store.table(entity, part)
  if (!needsNoRead(store.catalog)(table)) return undefined
  const after = { ...key }
  for (const [field, value] of set) after[field.name] = value
  const assignments = assignmentsOf(table, set, inc, after)
  if (!assignments) return undefined

  const count = await store.updateByKey(table, key, after, assignments)
  if (count === 0 || !returning) return { count, rows: [] }
  if (returning === 'key' && !mayChangeKey(table)) return { count, rows: [key] }
  const rows = (await store.lockBy(entity, entity.key, [pinned.key], toUpdate)).map(({ row }) => row)
  // An update may take a row out of a view.
  if (rows.length === 0 && !table.info.view) throw notFoundAgain(entity)
  return { count, rows }
}

/** Whether an update that does not name the key may still change it: by a trigger, or because the source computes it. */
const mayChangeKey = perObject(
  (table: PartTable): boolean =>
    !table.info.view &&
    (table.info.reaches === 'any' || table.identity.some((at) => table.described(at)?.derived === true)),
)

const needsNoRead = perObject((catalog: Catalog) =>
  perObject((table: PartTable) => holdsWholeRows(table) && isPredictable(catalog, table)),
)

/** Whether the part holds whole rows, and the key alone decides whether a row belongs to it. */
const holdsWholeRows = ({ entity, part }: PartTable): boolean =>
  pathTo(entity.from, part).every(
    ({ kind, where }) =>
      (kind === 'part' || kind === 'union') && fieldsIn(where).every((field) => entity.key.includes(field)),
  )

/** Whether the key as it is given finds the row, and the write changes just what it names. */
function isPredictable(catalog: Catalog, table: PartTable): boolean {
  const { entity, slots, keySlots, sharedColumnFields, info, fixed, identity } = table
  const mayAlter = info.reaches === 'any' || slots.some((slot) => slot.field.generated && !keySlots.includes(slot))
  const nonKeyFields = new Set([...entity.fields.values()].filter((field) => !entity.key.includes(field)))
  // What a trigger or a rule writes for a view may not be counted.
  if (info.view && info.maySkipRows) return false
  if (sharedColumnFields.size > 0 || (mayAlter && isConstrained(catalog, entity, nonKeyFields))) return false
  const matched = [...keySlots.flatMap(({ positions }) => positions), ...fixed.keys()]
  return keySlots.every((slot) => table.isPlain(slot)) && matched.every((position) => identity.includes(position))
}

function assignmentsOf(table: PartTable, set: Values, inc: Values, after: NamedRow): Assignment[] | undefined {
  const assignments: Assignment[] = []
  if (set.size > 0) {
    const slots = table.slots.filter(({ field, mapping }) => set.has(field) && mapping.write && !mapping.crosswalk)
    if (slots.length < set.size) return undefined
    for (const [position, value] of table.encode(slots, after)) {
      assignments.push({ column: table.column(position), op: 'set', value })
    }
  }
  for (const [field, by] of inc) {
    const slot = table.slots.find((one) => one.field === field)
    const value = slot && table.adds(slot) ? addendOf(table, slot, by) : null
    if (!slot || value === null) return undefined
    assignments.push({ column: table.column(must(slot.positions[0])), op: 'add', value })
  }
  return assignments
}

/** The increment in the column's unit; null unless the source would notice a sum that the field cannot hold. */
function addendOf(table: PartTable, slot: FieldSlot, by: Value): Value {
  if (table.isPlain(slot)) return by
  const { linear } = slot.mapping
  if (slot.field.type !== 'numeric' || !linear) return null
  const quotient = divideExactly(String(by), linear.factor) ?? null
  const local = cast('numeric', must(slot.mapping.columns[0]).type, quotient)
  return local instanceof BadValue ? null : local
}
