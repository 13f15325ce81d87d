import type { Entity, Field, Part } from '../catalog/model.ts'
import type { Value } from '../values/types.ts'
import type { LockedRow } from './locate.ts'
import type { PartialRow } from './rows.ts'

/** What is to become of one row. An insert has no `before`, a delete no `after`. */
export interface RowRevision {
  readonly before?: LockedRow | undefined
  /** The fields that a source supplies are added as the row is stored. */
  readonly after?: PartialRow | undefined
  /** The fields that the caller sets or increments, whether or not that changes them. */
  readonly assigned: ReadonlySet<Field>
  readonly increments?: ReadonlyMap<Field, Value> | undefined
  /** The parts that are to hold it. */
  readonly targets: readonly Part[]
}

export const noFields: ReadonlySet<Field> = new Set()

/** The parts that are to hold any of the rows. */
export function targetsOf(revisions: readonly RowRevision[]): Set<Part> {
  const parts = new Set<Part>()
  for (const { targets } of revisions) for (const part of targets) parts.add(part)
  return parts
}

export interface RevisionBatch {
  readonly entity: Entity
  readonly revisions: readonly RowRevision[]
  /** The caller reports how many rows changed, so a row that its source skips can be left out, as in SQL. */
  readonly counted?: boolean | undefined
}
