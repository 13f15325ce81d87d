/** Settles the fields that an insert leaves out, once for all the parts that will hold the row. */
import type { Entity, Field, Part } from '../catalog/model.ts'
import { checkValue } from '../constraints/fields.ts'
import { perObject } from '../runtime/collections.ts'
import type { RowRevision } from '../storage/revision.ts'
import { formsOf, keeps, testedBy } from '../storage/routing.ts'
import type { RowStore } from '../storage/row-store.ts'
import { has, type PartialRow } from '../storage/rows.ts'
import type { Cell } from '../values/types.ts'

/** The fields that choose between fragments. No source's default can stand for them, since no source is chosen yet. */
const choosingFields = perObject(({ from }: Entity): ReadonlySet<Field> => {
  const fragments = formsOf(from).flatMap((form) =>
    form.kind === 'union' && form.members.length > 1 ? form.members : [],
  )
  return new Set(fragments.flatMap(testedBy).filter(({ generated }) => !generated))
})

/** Before the row is placed. */
export function applyDefaults(entity: Entity, row: PartialRow): void {
  for (const field of entity.fields.values()) {
    if (has(row, field)) continue
    if (field.default !== undefined) row[field.name] = field.default
    else if (choosingFields(entity).has(field)) {
      checkValue(entity, field, null)
      row[field.name] = null
    }
  }
}

/** What the first part that keeps a field will read as; `undefined` if only its source can tell. */
async function unwritten(
  store: RowStore,
  entity: Entity,
  field: Field,
  part: Part | undefined,
): Promise<Cell | undefined> {
  if (!part) return null
  const table = await store.tables.of(entity, part)
  const slot = table.slots.find((one) => one.field === field)
  if (!slot) return part.mappings.get(field)?.read([])
  const isOpen =
    field.generated || table.entangled.has(field) || slot.positions.some((position) => table.fills(position))
  return isOpen ? undefined : slot.mapping.read(slot.positions.map(() => null))
}

/** After the rows are placed. What is still absent then, the sources supply. */
export async function settleOmitted(store: RowStore, entity: Entity, revisions: readonly RowRevision[]): Promise<void> {
  for (const field of entity.fields.values()) {
    const settled = new Map<Part | undefined, Cell | undefined>()
    for (const { after = {}, targets } of revisions) {
      if (has(after, field)) continue
      const part = targets.find((target) => keeps(target, field))
      if (!settled.has(part)) settled.set(part, await unwritten(store, entity, field, part))
      const cell = settled.get(part)
      if (cell === undefined) continue
      checkValue(entity, field, cell)
      after[field.name] = cell
    }
  }
}
