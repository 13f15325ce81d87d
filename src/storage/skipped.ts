/**
 * Explains an update or a delete that its source counted fewer rows for than it was given.
 *
 * In most tables that means that a row changed meanwhile. But a policy or a trigger may skip a row, and a rule or a
 * trigger may carry the write out in a way that is not counted. Reading the rows again tells which.
 */
import { EntenteError } from '../runtime/errors.ts'
import { keyOf, type NamedRow } from '../values/types.ts'
import { type PartRow, readCommitted, readPartRows } from './locate.ts'
import type { PartTable } from './part-table.ts'
import { type RowStore, toUpdate } from './row-store.ts'
import { cellOf, keyIn } from './rows.ts'

export interface Shortfall {
  readonly table: PartTable
  readonly partRows: readonly PartRow[]
  readonly count: number
  /** For an update: the row as it was meant to become. */
  readonly wanted?: ((partRow: PartRow) => NamedRow) | undefined
}

/** The pieces that the write has left in place, or left as they were. */
export async function skippedIn(store: RowStore, { table, partRows, count, wanted }: Shortfall): Promise<PartRow[]> {
  const { entity, part, info, locks } = table
  const conflict = (): Error =>
    new EntenteError('CONFLICT', `a row of ${entity.name} changed in ${part.source} while it was being written`)
  if (!info.maySkipRows) throw conflict()
  const keys = partRows.map(({ values }) => values)
  const found = await readPartRows(store, entity, keys, toUpdate, () => [part])
  const now = ({ values }: PartRow): PartRow | undefined => found.get(keyIn(values, entity.key))?.get(part)
  const unchanged = partRows.filter((partRow) => keyOf(now(partRow)?.cells ?? []) === keyOf(partRow.cells))
  const remaining = partRows.filter(now)
  // Without locks, any other change may be a local application's, unless only this transaction sees it.
  // A row that has left a view is gone either way.
  const explained = unchanged.length + (!wanted && info.view ? partRows.length - remaining.length : count)
  if (!locks && explained < partRows.length) {
    const changed = wanted
      ? []
      : remaining.filter((partRow) => !unchanged.includes(partRow)).flatMap((partRow) => now(partRow) ?? [])
    if (explained + (await countOwnVersions(store, table, changed)) < partRows.length) throw conflict()
  }
  if (!wanted) return remaining
  return unchanged.filter((partRow) => wouldChange(partRow, wanted(partRow)))
}

/** How many of these versions this transaction has written: it still reads them, while others read something else. */
async function countOwnVersions(store: RowStore, table: PartTable, versions: readonly PartRow[]): Promise<number> {
  const { entity, part } = table
  const keys = versions.map(({ values }) => values)
  const committed = new Set((await readCommitted(store, table, keys)).map(({ cells }) => keyOf(cells)))
  const again = await readPartRows(store, entity, keys, toUpdate, () => [part])
  return versions.filter(({ values, cells }) => {
    const version = keyOf(cells)
    return !committed.has(version) && keyOf(again.get(keyIn(values, entity.key))?.get(part)?.cells ?? []) === version
  }).length
}

export const wouldChange = ({ table, values }: PartRow, wanted: NamedRow): boolean =>
  table.slots.some(({ field }) => cellOf(values, field) !== cellOf(wanted, field))

export function refuseSkipped({ entity, part }: PartTable): never {
  const cause = 'because of a trigger, a rule or a policy, and the rest of the write depends on it'
  throw new EntenteError('CONSTRAINT_VIOLATION', `${part.source} left a row of ${entity.name} as it was, ${cause}`)
}
