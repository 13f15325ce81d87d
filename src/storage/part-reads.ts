/** Reads part rows by key, and assembles an entity's row from them as a query would. */
import { decidingMembers, type Entity, type Part, type Placement, suppliersOf } from '../catalog/index.ts'
import { chunksOf, EntenteError, entry, together } from '../runtime/index.ts'
import type { Lock } from '../source/index.ts'
import type { NamedRow, Value } from '../values/index.ts'
import type { PartAccess } from './contract.ts'
import { localKeys, toGlobalKeys } from './crosswalk.ts'
import type { PartTable } from './part-table.ts'
import { admits } from './routing.ts'
import {
  cellOf,
  describeKey,
  keyIn,
  type LockedRow,
  type PartialRow,
  type PartRow,
  type PartRowsByKey,
  toShare,
} from './rows.ts'

/** The parts in which to look for a key. */
export type PartsFor = (key: NamedRow) => readonly Part[]

/** Reads the part rows that have the keys of these rows. */
export async function readPartRows(
  access: PartAccess,
  entity: Entity,
  rows: readonly NamedRow[],
  lock: Lock,
  partsFor: PartsFor,
): Promise<PartRowsByKey> {
  const asked = new Map<Part, NamedRow[]>()
  for (const row of rows) for (const part of partsFor(row)) entry(asked, part, () => []).push(row)
  const answers = await together([...asked].map(([part, keys]) => readPart(access, entity, part, keys, lock)))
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
export function readCommitted(access: PartAccess, table: PartTable, keys: readonly NamedRow[]): Promise<PartRow[]> {
  const read: PartAccess['readPart'] = (_, statement, params) => table.source.read(statement, params)
  return readPart(access, table.entity, table.part, keys, toShare, read)
}

async function readPart(
  access: PartAccess,
  entity: Entity,
  part: Part,
  keys: readonly NamedRow[],
  lock: Lock,
  readRows = access.readPart.bind(access),
): Promise<PartRow[]> {
  const table = await access.table(entity, part)
  const mode = access.catalog.sources.get(part.source)?.readOnly ? toShare : lock
  const partRows: PartRow[] = []
  for (const some of chunksOf(keys, table.source.listLengthMax)) {
    const locals = table.hasCrosswalk ? await localKeys(access, table, some) : some
    const tuples = locals.map((key) => table.keySlots.map(({ field }) => cellOf(key, field)))
    if (tuples.length === 0) continue
    const rows = await readRows(table, table.byKey(tuples.length === 1, mode), [tuples])
    const read = rows.map((cells) => ({ table, cells, values: table.decode(cells) }))
    const decoded = read.map(({ values }) => values)
    if (table.hasCrosswalk) await toGlobalKeys(access, table, decoded)
    const wanted = new Set(some.map((key) => keyIn(key, entity.key)))
    for (const partRow of read)
      if (wanted.has(keyIn(partRow.values, entity.key)) && admits(part)(partRow.values)) partRows.push(partRow)
  }
  return partRows
}

/** The row as a query would show it, and the part rows that count toward it. */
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
  // Members without the row are left out where they cannot matter, or each field would cost a pass over all of them.
  const isPositional = placement.kind === 'join' || placement.kind === 'replicas'
  const supplying = isPositional ? placement : { ...placement, members: [...held.keys()] }
  const row: PartialRow = {}
  for (const field of placement.fields) {
    const cells = suppliersOf(supplying, field).map((member) => cellOf(held.get(member)?.row ?? {}, field))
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
