import type { Entity, Field } from '../catalog/model.ts'
import { checkValue, incremented } from '../constraints/fields.ts'
import type { Modification } from '../query/mutation.ts'
import { type LockedRow, locateChosen } from '../storage/locate.ts'
import type { BoundPredicate } from '../storage/row-store.ts'
import type { Applied, Returning } from '../transaction/contract.ts'
import type { NamedRow, Value } from '../values/types.ts'
import { placeAll } from './derived-fragments.ts'
import { type DmlContext, revise } from './revise.ts'
import { updateUnread } from './update-unread.ts'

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
  const { store, params } = statement
  const { entity, where, set, inc, allowed } = modification
  // As in Hasura, an update that names no field changes no row.
  if (set.size + inc.size === 0) return { count: 0, rows: [] }
  const check = (value: Value, field: Field): void => checkValue(entity, field, value)
  set.forEach(check)
  inc.forEach(check)

  const unread = await updateUnread(statement, modification, returning)
  if (unread) return unread
  const found = await locateChosen(store, entity, { where, params })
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
  const { store } = statement
  const [first] = edits
  if (!first) return []
  const assigned = new Set([...first.set.keys(), ...(first.inc?.keys() ?? [])])
  const unplaced = edits.map(({ before, set, inc }) => {
    store.readSet.confirm(entity, before.row)
    const after = { ...before.row }
    for (const [field, value] of set) after[field.name] = value
    for (const [field, by] of inc ?? []) after[field.name] = incremented(entity, before.row, field, by)
    return { before, after, assigned, increments: inc }
  })
  return revise(statement, { entity, revisions: await placeAll(store, entity, unplaced), counted }, allowed, returning)
}
