/** Writes the current rows to a replica that is behind. */
import type { Entity, Field, Placement } from '../catalog/index.ts'
import { perObject } from '../runtime/index.ts'
import {
  assemble,
  badValue,
  cellOf,
  isComputed,
  keyIn,
  type LockedRow,
  noFields,
  type RepairStore,
  type RowRevision,
} from '../storage/index.ts'
import { BadValue, type Cell, type NamedRow, type Value } from '../values/index.ts'
import { placeAll, type Unplaced } from './revise.ts'

/** The current rows by key. A key that is absent has no row. */
export type Originals = ReadonlyMap<Value, NamedRow>

const restrictions = perObject((entity: Entity) =>
  perObject((from: Placement): Entity => {
    const fields = new Map([...entity.fields].filter(([, field]) => from.fields.has(field)))
    return { ...entity, from, fields }
  }),
)

/** The entity as it would be if it were stored in this form alone. */
export const restrictedTo = (entity: Entity, form: Placement): Entity => restrictions(entity)(form)

export const isSame = (a: Cell, b: Cell): boolean =>
  a instanceof BadValue && b instanceof BadValue ? a.stored === b.stored : a === b

/** Inserts, updates and deletes the replica's rows with these keys, as far as they differ from the originals. */
export async function repairRows(
  store: RepairStore,
  entity: Entity,
  replica: Placement,
  keys: readonly NamedRow[],
  originals: Originals,
): Promise<void> {
  const form = store.narrow(replica)
  const found = await store.readReplica(entity, form, keys)
  const gone: RowRevision[] = []
  const kept: Unplaced[] = []
  for (const key of keys) {
    const held = found.get(keyIn(key, entity.key))
    const original = originals.get(keyIn(key, entity.key))
    const before = held && { row: assemble(entity, form, held)?.row ?? key, partRows: held }
    if (!original) {
      if (before) gone.push({ before, assigned: noFields, targets: [] })
    } else {
      const assigned = before ? differences(entity, replica, before, original) : noFields
      kept.push({ before, after: { ...original }, assigned })
    }
  }
  const revisions = [...gone, ...(await placeAll(store, restrictedTo(entity, replica), kept))]
  await store.writeReplica({ entity, revisions })
}

function differences(entity: Entity, replica: Placement, { row, partRows }: LockedRow, original: NamedRow): Set<Field> {
  const isComputedThere = (field: Field): boolean =>
    [...partRows.values()].some(({ table }) =>
      table.slots.some(
        (slot) => slot.field === field && (!slot.mapping.write || slot.positions.some((at) => isComputed(table, at))),
      ),
    )
  const differing = [...replica.fields].filter(
    (field) => !isSame(cellOf(row, field), cellOf(original, field)) && !(field.generated && isComputedThere(field)),
  )
  for (const field of differing) {
    const cell = cellOf(original, field)
    if (cell instanceof BadValue) throw badValue(entity, original, field, cell)
  }
  return new Set(differing)
}
