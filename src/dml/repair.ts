/** Makes one copy hold the rows that another holds. */
import type { Entity, Field, Part, Placement } from '../catalog/index.ts'
import { must, perObject } from '../runtime/index.ts'
import {
  assemble,
  badValue,
  candidates,
  cellOf,
  compareCopies,
  isComputed,
  keyIn,
  type LockedRow,
  noFields,
  type RowRevision,
  type RowStore,
  readPartRows,
  toShare,
  toUpdate,
  writeRevisions,
} from '../storage/index.ts'
import { BadValue, type Cell, type NamedRow, type Value } from '../values/index.ts'
import { placeAll, type Unplaced } from './derived-fragments.ts'

/** By key. A key that is absent has no row. */
export type Originals = ReadonlyMap<Value, NamedRow>

const shares = perObject((entity: Entity) =>
  perObject((from: Placement): Entity => {
    const fields = new Map([...entity.fields].filter(([, field]) => from.fields.has(field)))
    return { ...entity, from, fields }
  }),
)

/** The entity as it would be if this form were all of it. */
export const alone = (entity: Entity, form: Placement): Entity => shares(entity)(form)

export const isSame = (a: Cell, b: Cell): boolean =>
  a instanceof BadValue && b instanceof BadValue ? a.stored === b.stored : a === b

/** The rows as the first of the copies has them, if the others agree. The scheduler must know of the keys. */
export async function readOriginals(
  store: RowStore,
  entity: Entity,
  copies: readonly Placement[],
  keys: readonly NamedRow[],
): Promise<Originals> {
  const forms = copies.map((copy) => store.narrow(copy))
  const partsFor = (key: NamedRow): Part[] => forms.flatMap((form) => candidates(form, key))
  const originals = new Map<Value, NamedRow>()
  for (const [key, held] of await readPartRows(store, entity, keys, toShare, partsFor)) {
    compareCopies(store, entity, held)
    const located = assemble(entity, must(forms[0]), held)
    if (located) originals.set(key, located.row)
  }
  return originals
}

/** Inserts, updates and deletes the copy's rows with these keys, as far as they differ from the originals. */
export async function repairRows(
  store: RowStore,
  entity: Entity,
  copy: Placement,
  keys: readonly NamedRow[],
  originals: Originals,
): Promise<void> {
  const form = store.narrow(copy)
  const found = await readPartRows(store, entity, keys, toUpdate, (key) => candidates(form, key))
  const gone: RowRevision[] = []
  const kept: Unplaced[] = []
  for (const key of keys) {
    const held = found.get(keyIn(key, entity.key))
    const original = originals.get(keyIn(key, entity.key))
    const before = held && { row: assemble(entity, form, held)?.row ?? key, partRows: held }
    if (!original) {
      if (before) gone.push({ before, assigned: noFields, targets: [] })
    } else {
      const assigned = before ? differences(entity, copy, before, original) : noFields
      kept.push({ before, after: { ...original }, assigned })
    }
  }
  const revisions = [...gone, ...(await placeAll(store, alone(entity, copy), kept))]
  await writeRevisions(store, [{ entity, revisions }])
}

function differences(entity: Entity, copy: Placement, { row, partRows }: LockedRow, original: NamedRow): Set<Field> {
  const isComputedThere = (field: Field): boolean =>
    [...partRows.values()].some(({ table }) =>
      table.slots.some(
        (slot) => slot.field === field && (!slot.mapping.write || slot.positions.some((at) => isComputed(table, at))),
      ),
    )
  const differing = [...copy.fields].filter(
    (field) => !isSame(cellOf(row, field), cellOf(original, field)) && !(field.generated && isComputedThere(field)),
  )
  for (const field of differing) {
    const cell = cellOf(original, field)
    if (cell instanceof BadValue) throw badValue(entity, original, field, cell)
  }
  return new Set(differing)
}
