/**
 * Updates and deletes the rows of one part. Rows that get the same change share a statement.
 *
 * A source may count fewer rows than it was sent. In most tables that means that a row was changed concurrently. But a
 * policy or a trigger may skip a row, and a rule or a trigger may carry out a write without counting it. `skippedIn`
 * reads the rows again to tell these cases apart.
 */
import { chunksOf, EntenteError, entry, groupBy, must } from '../runtime/index.ts'
import type { Assignment, RowMatch, Update } from '../source/index.ts'
import {
  BadValue,
  type Cell,
  cast,
  keyOf,
  type NamedRow,
  subtractDecimals,
  type TypeName,
  type Value,
} from '../values/index.ts'
import type { PartAccess } from './contract.ts'
import { toLocalKeys } from './crosswalk.ts'
import { ambiguous, readCommitted, readPartRows } from './part-reads.ts'
import type { FieldSlot, PartTable } from './part-table.ts'
import { cellOf, keyIn, type PartRow, type RowRevision, toUpdate } from './rows.ts'

/** If the row moves between two parts of one table, `partRow` belongs to the part that it leaves. */
export interface PartRowUpdate {
  readonly partRow: PartRow
  readonly revision: RowRevision
}

interface SameChange {
  readonly assignments: Assignment[]
  readonly partRows: PartRow[]
}

const updatesPerList = 1000

/** Returns the part rows that the source skipped. Unless that is `tolerated`, it is an error. */
export async function updatePartRows(
  access: PartAccess,
  table: PartTable,
  rowUpdates: readonly PartRowUpdate[],
  tolerated = false,
): Promise<PartRow[]> {
  const skipped: PartRow[] = []
  const slotsFor = ({ partRow, revision }: PartRowUpdate): FieldSlot[] =>
    table.slots.filter(({ field, mapping }) => {
      const movesWithRow = partRow.table !== table && mapping.write && !field.generated
      return revision.assigned.has(field) || movesWithRow
    })
  // A row whose values do not change is counted, yet looks skipped. In a group it could mask a concurrent change.
  const needsOwnStatement = ({ partRow, revision }: PartRowUpdate): boolean =>
    table.info.maySkipRows === true && !table.locks && !wouldChange(partRow, must(revision.after))
  const shapeOf = (rowUpdate: PartRowUpdate): string =>
    slotsFor(rowUpdate).reduce(
      (shape, { field }) => `${shape}\0${field.name}`,
      `${needsOwnStatement(rowUpdate)} ${rowUpdate.partRow.table.part.name}`,
    )

  for (const group of groupBy(rowUpdates, shapeOf).values()) {
    const slots = slotsFor(must(group[0]))
    const owner = must(group[0]).partRow.table
    const globals = group.map(({ revision }) => must(revision.after))
    const rows = table.hasCrosswalk ? await toLocalKeys(access, table, slots, globals) : globals
    const changes = new Map<string, SameChange>()
    group.forEach((rowUpdate, index) => {
      const assignments = assignmentsOf(table, slots, must(rows[index]), rowUpdate)
      const key = JSON.stringify(assignments.map(({ op, value }) => [op, value]))
      entry(changes, key, () => ({ assignments, partRows: [] })).partRows.push(rowUpdate.partRow)
    })
    let count = 0
    for (const some of chunksOf([...changes.values()], updatesPerList)) count += await writeChanges(access, owner, some)
    if (count === group.length) continue
    const afters = new Map(group.map(({ partRow, revision }) => [partRow, must(revision.after)]))
    const wanted = (partRow: PartRow): NamedRow => must(afters.get(partRow))
    for (const partRow of await skippedIn(access, owner, [...afters.keys()], count, wanted)) skipped.push(partRow)
  }
  return skipped.length === 0 || tolerated ? skipped : refuseSkipped(table)
}

/** Returns how many rows the source counted. */
async function writeChanges(access: PartAccess, table: PartTable, changes: readonly SameChange[]): Promise<number> {
  const { ref } = table
  const update = (match: RowMatch, assignments: Assignment[]): Update => ({
    kind: 'update',
    table: ref,
    match,
    assignments,
  })
  if (canBatch(table, changes)) {
    const updates = changes.map(({ assignments, partRows }) =>
      update(matchOf(table, comparedIn(table), partRows), assignments),
    )
    const { count } = await access.writePart(table, { kind: 'updates', table: ref, updates })
    const all = changes.flatMap(({ partRows }) => partRows)
    return atMostOnceEach(table, all, count)
  }
  let count = 0
  for (const { assignments, partRows } of changes)
    count += await writeMatching(table, partRows, (match) => access.writePart(table, update(match, assignments)))
  return count
}

/** Updates are not batched if one could make a row match the next, or if a bad value is left out of a match. */
function canBatch(table: PartTable, changes: readonly SameChange[]): boolean {
  if (changes.length < 2) return false
  const identity = table.identity.map((position) => table.column(position).name)
  const keepsIdentity = ({ column }: Assignment): boolean => !identity.includes(column.name)
  const isWhole = ({ cells }: PartRow): boolean => !comparedIn(table).some((at) => cells[at] instanceof BadValue)
  return changes.every(({ assignments, partRows }) => assignments.every(keepsIdentity) && partRows.every(isWhole))
}

/** Returns the part rows that the source kept. Unless that is `tolerated`, it is an error. */
export async function deletePartRows(
  access: PartAccess,
  table: PartTable,
  partRows: readonly PartRow[],
  tolerated = false,
): Promise<PartRow[]> {
  const count = await writeMatching(table, partRows, (match) =>
    access.writePart(table, { kind: 'delete', table: table.ref, match }),
  )
  const skipped = count === partRows.length ? [] : await skippedIn(access, table, partRows, count)
  return skipped.length === 0 || tolerated ? skipped : refuseSkipped(table)
}

function assignmentsOf(
  table: PartTable,
  slots: readonly FieldSlot[],
  row: NamedRow,
  rowUpdate: PartRowUpdate,
): Assignment[] {
  const { partRow, revision } = rowUpdate
  const stays = partRow.table === table
  const edits = table.encode(slots, row, stays ? partRow.cells : [])
  if (!stays) for (const [position, value] of table.fixed) edits.set(position, value)
  return [...edits].map(([position, value]) => {
    const column = stays ? table.column(position) : { ...table.column(position), table: partRow.table.ref }
    const slot = slots.find(({ positions }) => positions.includes(position))
    const adds = stays && slot && revision.increments?.has(slot.field) && table.adds(slot)
    const addend = adds ? addendOf(column.type, partRow.cells[position] ?? null, value, slot, rowUpdate) : null
    return addend === null ? { column, op: 'set', value } : { column, op: 'add', value: addend }
  })
}

/** The amount to add to the cell to reach its new value, or null if it must be set instead. */
function addendOf(type: TypeName, from: Cell, to: Value, { field }: FieldSlot, { revision }: PartRowUpdate): Value {
  if (from === null || to === null || from instanceof BadValue) return null
  if (type === 'float') {
    const increment = revision.increments?.get(field) ?? null
    return field.type === 'float' && Number(from) + Number(increment) === to ? increment : null
  }
  const addend = cast('numeric', type, subtractDecimals(String(to), String(from)))
  return addend instanceof BadValue ? null : addend
}

/** Where rows cannot be locked, a write matches every column that was read, which makes it a compare-and-set. */
const comparedIn = (table: PartTable): readonly number[] => (table.locks ? table.identity : table.content)

const matchOf = (table: PartTable, positions: readonly number[], partRows: readonly PartRow[]): RowMatch => ({
  columns: positions.map((position) => table.column(position)),
  tuples: partRows.map(({ cells }) => positions.map((position) => (cells[position] ?? null) as Value)),
})

async function writeMatching(
  table: PartTable,
  partRows: readonly PartRow[],
  write: (match: RowMatch) => Promise<{ readonly count: number }>,
): Promise<number> {
  const compared = comparedIn(table)
  const goodIn = ({ cells }: PartRow): number[] => compared.filter((position) => !(cells[position] instanceof BadValue))
  let total = 0
  for (const group of groupBy(partRows, (partRow) => goodIn(partRow).join()).values()) {
    const { count } = await write(matchOf(table, goodIn(must(group[0])), group))
    total += atMostOnceEach(table, group, count)
  }
  return total
}

function atMostOnceEach({ entity, part }: PartTable, partRows: readonly PartRow[], count: number): number {
  if (count > partRows.length) throw ambiguous(entity, must(partRows[0]).values, `twice in ${part.name}`)
  return count
}

/** After a write that was counted short: the part rows that it skipped. `wanted` gives an update's intended rows. */
async function skippedIn(
  access: PartAccess,
  table: PartTable,
  partRows: readonly PartRow[],
  count: number,
  wanted?: (partRow: PartRow) => NamedRow,
): Promise<PartRow[]> {
  const { entity, part, info, locks } = table
  const conflict = (): Error =>
    new EntenteError('CONFLICT', `a row of ${entity.name} changed in ${part.source} while it was being written`)
  if (!info.maySkipRows) throw conflict()
  const keys = partRows.map(({ values }) => values)
  const found = await readPartRows(access, entity, keys, toUpdate, () => [part])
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
    if (explained + (await countOwnVersions(access, table, changed)) < partRows.length) throw conflict()
  }
  if (!wanted) return remaining
  return unchanged.filter((partRow) => wouldChange(partRow, wanted(partRow)))
}

/** How many of these versions this transaction has written: it still reads them, while others read something else. */
async function countOwnVersions(access: PartAccess, table: PartTable, versions: readonly PartRow[]): Promise<number> {
  const { entity, part } = table
  const keys = versions.map(({ values }) => values)
  const committed = new Set((await readCommitted(access, table, keys)).map(({ cells }) => keyOf(cells)))
  const again = await readPartRows(access, entity, keys, toUpdate, () => [part])
  return versions.filter(({ values, cells }) => {
    const version = keyOf(cells)
    return !committed.has(version) && keyOf(again.get(keyIn(values, entity.key))?.get(part)?.cells ?? []) === version
  }).length
}

const wouldChange = ({ table, values }: PartRow, wanted: NamedRow): boolean =>
  table.slots.some(({ field }) => cellOf(values, field) !== cellOf(wanted, field))

function refuseSkipped({ entity, part }: PartTable): never {
  const cause = 'because of a trigger, a rule or a policy, and the rest of the write depends on it'
  throw new EntenteError('CONSTRAINT_VIOLATION', `${part.source} left a row of ${entity.name} as it was, ${cause}`)
}
