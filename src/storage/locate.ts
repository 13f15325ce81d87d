/** Finds rows as a write needs them: locked, and with what each part holds of them. */
import {
  decidingMembers,
  type Entity,
  type Field,
  type Part,
  type Placement,
  type Predicate,
  type PredicateLeaf,
  suppliersOf,
} from '../catalog/index.ts'
import { chunksOf, EntenteError, entry, together } from '../runtime/index.ts'
import type { Lock } from '../source/index.ts'
import {
  and,
  BadValue,
  conjunctsOf,
  isAlways,
  keyOf,
  type NamedRow,
  type Row,
  rowTest,
  type Value,
} from '../values/index.ts'
import { localKeys, toGlobalKeys } from './crosswalk.ts'
import type { PartTable } from './part-table.ts'
import { admits, candidates } from './routing.ts'
import { type BoundPredicate, everyRow, type RowStore, toShare, toUpdate } from './row-store.ts'
import {
  badValue,
  cellOf,
  covering,
  describeKey,
  isRowLocal,
  keyIn,
  type PartialRow,
  pick,
  pinnedKey,
  rowOf,
  type Tuple,
  tuplesOf,
} from './rows.ts'

/** One part's share of a row. */
export interface PartRow {
  readonly table: PartTable
  readonly cells: Row
  readonly values: NamedRow
}

export interface LockedRow {
  readonly row: NamedRow
  readonly partRows: ReadonlyMap<Part, PartRow>
}

/** The chosen rows, locked for a write. */
export async function locateChosen(store: RowStore, entity: Entity, choice: BoundPredicate): Promise<LockedRow[]> {
  const pinned = pinnedKey(entity, choice.where, choice.params)
  if (pinned && isRowLocal(pinned.rest)) {
    const found = await locate(store, entity, [pinned.key], toUpdate)
    // A row that no longer passes may be one that a local application has changed since it was seen.
    for (const { row } of found) store.readSet.confirm(entity, row)
    return isAlways(pinned.rest) ? found : passing(found, choice)
  }
  const found = await locateFound(store, entity, choice, toUpdate, (among) =>
    store.select(entity, entity.key, among, toUpdate),
  )
  // Without row locks, a row may have changed between the two reads.
  return passing(found, choice)
}

/** Tests the conditions that look at the row alone. */
function passing(found: readonly LockedRow[], { where, params }: BoundPredicate): LockedRow[] {
  const conjuncts: readonly Predicate[] = conjunctsOf<PredicateLeaf>(where)
  const passes = rowTest(and(conjuncts.filter(isRowLocal)), params)
  return found.filter(({ row }) => passes(row))
}

/** The rows that have one of the tuples in these fields. */
export async function locateBy(
  store: RowStore,
  entity: Entity,
  by: readonly Field[],
  tuples: readonly Tuple[],
  lock: Lock,
): Promise<LockedRow[]> {
  const isKey = by.length === entity.key.length && by.every((field, index) => field === entity.key[index])
  if (isKey) return locate(store, entity, tuples, lock)
  return locateFound(store, entity, everyRow, lock, (among) => store.lookUp(entity, by, tuples, lock, { among }))
}

/** The rows that a search finds. It runs at every copy that takes part, since a wrong copy may fail to find a row. */
async function locateFound(
  store: RowStore,
  entity: Entity,
  choice: BoundPredicate,
  lock: Lock,
  search: (among: BoundPredicate) => Promise<NamedRow[]>,
): Promise<LockedRow[]> {
  const rows = await search(choice)
  for (const readable of store.copies?.alternatives(entity) ?? []) {
    const keys = new Set(rows.map((row) => keyIn(row, entity.key)))
    const missed = (await search({ ...choice, readable })).filter((row) => !keys.has(keyIn(row, entity.key)))
    // This throws if the copies disagree on one of them.
    await locateRows(store, entity, missed, lock)
  }
  return locateRows(store, entity, rows, lock)
}

/** The rows with the keys of these, in the same order. */
export function locateRows(
  store: RowStore,
  entity: Entity,
  rows: readonly NamedRow[],
  lock: Lock,
): Promise<LockedRow[]> {
  for (const row of rows) {
    for (const field of entity.key) {
      const cell = cellOf(row, field)
      if (cell instanceof BadValue) throw badValue(entity, row, field, cell)
      if (cell === null) throw badValue(entity, row, field, new BadValue('null', 'cannot be part of a key'))
    }
  }
  return locate(store, entity, tuplesOf(rows, entity.key), lock)
}

export async function locate(
  store: RowStore,
  entity: Entity,
  keys: readonly Tuple[],
  lock: Lock,
): Promise<LockedRow[]> {
  if (keys.length === 0) return []
  await store.schedule.read(entity, covering(entity.key, keys), lock)
  const rows = keys.map((key) => rowOf(entity.key, key))
  const from = store.narrow(entity.from)
  const found = await readPartRows(store, entity, rows, lock, (row) => candidates(from, row))
  const located: LockedRow[] = []
  for (const key of keys) {
    const partRows = found.get(keyOf(key))
    if (partRows) compareCopies(store, entity, partRows)
    const shown = partRows && assemble(entity, from, partRows)
    if (shown) located.push({ row: pick(shown.row, entity.fields.values()), partRows: shown.partRows })
  }
  return located
}

/** Throws unless the copies that the attempt uses agree on a row. `pieces` is all that they hold of it. */
export function compareCopies(store: RowStore, entity: Entity, partRows: ReadonlyMap<Part, PartRow>): void {
  store.copies?.compare(entity, (copy) => assemble(entity, copy, partRows)?.row)
}

/** What the parts hold for the keys of these rows. The scheduler must know of the keys. */
export async function readPartRows(
  store: RowStore,
  entity: Entity,
  rows: readonly NamedRow[],
  lock: Lock,
  partsFor: (row: NamedRow) => readonly Part[],
): Promise<Map<Value, Map<Part, PartRow>>> {
  const asked = new Map<Part, NamedRow[]>()
  for (const row of rows) for (const part of partsFor(row)) entry(asked, part, () => []).push(row)
  const answers = await together([...asked].map(([part, keys]) => readPart(store, entity, part, keys, lock)))
  const found = new Map<Value, Map<Part, PartRow>>()
  for (const partRow of answers.flat()) {
    const { part } = partRow.table
    const partRows = entry(found, keyIn(partRow.values, entity.key), () => new Map())
    if (partRows.has(part)) throw ambiguous(entity, partRow.values, `twice in ${part.name}`)
    partRows.set(part, partRow)
  }
  return found
}

/** The rows as last committed: without this transaction's writes. Only for a table whose reads take no lock. */
export function readCommitted(store: RowStore, table: PartTable, keys: readonly NamedRow[]): Promise<PartRow[]> {
  const read: RowStore['read'] = (_, statement, params) => table.source.read(statement, params)
  return readPart(store, table.entity, table.part, keys, toShare, read)
}

async function readPart(
  store: RowStore,
  entity: Entity,
  part: Part,
  keys: readonly NamedRow[],
  lock: Lock,
  readRows = store.read.bind(store),
): Promise<PartRow[]> {
  const table = await store.tables.of(entity, part)
  const mode = store.catalog.sources.get(part.source)?.readOnly ? toShare : lock
  const partRows: PartRow[] = []
  for (const some of chunksOf(keys, table.source.listLengthMax)) {
    const tuples = (await localKeys(store, table, some)).map((key) =>
      table.keySlots.map(({ field }) => cellOf(key, field)),
    )
    if (tuples.length === 0) continue
    const rows = await readRows(table, table.byKey(tuples.length === 1, mode), [tuples])
    const read = rows.map((cells) => ({ table, cells, values: table.decode(cells) }))
    const decoded = read.map(({ values }) => values)
    await toGlobalKeys(store, table, decoded)
    const wanted = new Set(some.map((key) => keyIn(key, entity.key)))
    for (const partRow of read)
      if (wanted.has(keyIn(partRow.values, entity.key)) && admits(part)(partRow.values)) partRows.push(partRow)
  }
  return partRows
}

/** The row as a query would show it, and the pieces that count toward it. */
export function assemble(
  entity: Entity,
  placement: Placement,
  partRows: ReadonlyMap<Part, PartRow>,
): LockedRow | undefined {
  if (placement.kind === 'part') {
    const partRow = partRows.get(placement)
    return (
      partRow && { row: partRow.values, partRows: partRows.size === 1 ? partRows : new Map([[placement, partRow]]) }
    )
  }
  const held = new Map<Placement, LockedRow>()
  for (const member of placement.members) {
    const found = assemble(entity, member, partRows)
    if (found) held.set(member, found)
  }
  const [first] = decidingMembers(placement).flatMap((member) => held.get(member) ?? [])
  if (!first) return undefined
  if (placement.kind === 'union' && held.size > 1) {
    throw ambiguous(entity, first.row, `in ${[...held.keys()].map(({ name }) => name).join(' and ')}`)
  }
  const row: PartialRow = {}
  for (const field of placement.fields) {
    const cells = suppliersOf(placement, field).map((member) => cellOf(held.get(member)?.row ?? {}, field))
    row[field.name] = cells.find((cell) => cell !== null) ?? null
  }
  if (!admits(placement)(row)) return undefined
  return {
    row,
    partRows: held.size === 1 ? first.partRows : new Map([...held.values()].flatMap((holder) => [...holder.partRows])),
  }
}

export function ambiguous(entity: Entity, row: NamedRow, where: string): EntenteError {
  const message = `the ${entity.name} with ${describeKey(row, entity.key)} is stored ${where}: remove one of them at its source`
  return new EntenteError('BAD_SOURCE_VALUE', message, { discreet: `a key of ${entity.name} is stored twice` })
}
