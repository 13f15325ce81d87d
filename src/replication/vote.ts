/** Compares one row across the copies that hold it. */
import type { Field } from '../catalog/model.ts'
import { isSame } from '../dml/repair.ts'
import { cellOf } from '../storage/rows.ts'
import type { Cell, NamedRow } from '../values/types.ts'
import type { ReplicaGroup } from './groups.ts'

/** A float that went through a copy's own unit and back can differ in its last digits. */
const floatTolerance = 1e-12

/** A row, or its absence. */
type Version = NamedRow | undefined

function isEqualIn(field: Field, a: Cell, b: Cell): boolean {
  if (isSame(a, b)) return true
  if (field.type !== 'float' || typeof a !== 'number' || typeof b !== 'number') return false
  return Number.isFinite(a - b) && Math.abs(a - b) <= Math.abs(a) * floatTolerance
}

/** Each copy may compute a generated field for itself, as it does a time stamp. */
function agree({ form }: ReplicaGroup, a: Version, b: Version): boolean {
  if (!a || !b) return a === b
  for (const field of form.fields) {
    if (!field.generated && !isEqualIn(field, cellOf(a, field), cellOf(b, field))) return false
  }
  return true
}

/**
 * The positions of the versions that are outvoted: none if all agree. `undefined` if they disagree, and no version is
 * held by more than half of all the group's copies, those that were not read included.
 */
export function outvoted(group: ReplicaGroup, versions: readonly Version[]): number[] | undefined {
  for (const candidate of versions) {
    const against = versions.flatMap((version, index) => (agree(group, candidate, version) ? [] : [index]))
    if (against.length === 0 || (versions.length - against.length) * 2 > group.copies.length) return against
  }
  return undefined
}
