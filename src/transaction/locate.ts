/** Finds rows as a write needs them: locked, and with what each part holds of them. */
import type { Entity, Field, Part, Placement, Predicate, PredicateLeaf } from '../catalog/model.ts'
import type { Lock } from '../source/select.ts'
import { together } from '../values/async.ts'
import { chunksOf, entry } from '../values/collections.ts'
import { EntenteError } from '../values/errors.ts'
import { rowTest } from '../values/evaluate.ts'
import { and, conjunctsOf, isAlways } from '../values/filter.ts'
import { BadValue, keyOf, type NamedRow, type Row, type Value } from '../values/types.ts'
import { localKeys, toGlobal } from './crosswalk.ts'
import type { PartTable } from './part-table.ts'
import { admits, candidates } from './placing.ts'
import {
  badValue,
  cellOf,
  covering,
  type Draft,
  describe,
  isRowLocal,
  keyIn,
  pick,
  pinnedKey,
  rowOf,
  type Tuple,
  tuplesOf,
} from './rows.ts'
import { type Choice, everyRow, toShare, toUpdate, type Workspace } from './workspace.ts'

/** One part's share of a row. */
export interface Piece {
  readonly table: PartTable
  readonly cells: Row
  readonly values: NamedRow
}

export interface Located {
  readonly row: NamedRow
  readonly pieces: ReadonlyMap<Part, Piece>
}

/** The chosen rows, locked for a write. */
export async function locateChosen(space: Workspace, entity: Entity, choice: Choice): Promise<Located[]> {
  const pinned = pinnedKey(entity, choice.where, choice.params)
  if (pinned && isRowLocal(pinned.rest)) {
    const found = await locate(space, entity, [pinned.key], toUpdate)
    // A row that no longer passes may be one that a local application has changed since it was seen.
    for (const { row } of found) space.sightings.confirm(entity, row)
    return isAlways(pinned.rest) ? found : passing(found, choice)
  }
  const found = await locateFound(space, entity, choice, toUpdate, (among) =>
    space.select(entity, entity.key, among, toUpdate),
  )
  // Without row locks, a row may have changed between the two reads.
  return passing(found, choice)
}

/** Tests the conditions that look at the row alone. */
function passing(found: readonly Located[], { where, params }: Choice): Located[] {
  const conjuncts: readonly Predicate[] = conjunctsOf<PredicateLeaf>(where)
  const passes = rowTest(and(conjuncts.filter(isRowLocal)), params)
  return found.filter(({ row }) => passes(row))
}

/** The rows that have one of the tuples in these fields. */
export async function locateBy(
  space: Workspace,
  entity: Entity,
  by: readonly Field[],
  tuples: readonly Tuple[],
  lock: Lock,
): Promise<Located[]> {
  const isKey = by.length === entity.key.length && by.every((field, index) => field === entity.key[index])
  if (isKey) return locate(space, entity, tuples, lock)
  return locateFound(space, entity, everyRow, lock, (among) => space.lookUp(entity, by, tuples, lock, { among }))
}

/** The rows that a search finds. It runs at every copy that takes part, since a wrong copy may fail to find a row. */
async function locateFound(
  space: Workspace,
  entity: Entity,
  choice: Choice,
  lock: Lock,
  search: (among: Choice) => Promise<NamedRow[]>,
): Promise<Located[]> {
  const rows = await search(choice)
  for (const readable of space.copies?.alternatives(entity) ?? []) {
    const keys = new Set(rows.map((row) => keyIn(row, entity.key)))
    const missed = (await search({ ...choice, readable })).filter((row) => !keys.has(keyIn(row, entity.key)))
    // This throws if the copies disagree on one of them.
    await locateRows(space, entity, missed, lock)
  }
  return locateRows(space, entity, rows, lock)
}

/** The rows with the keys of these, in the same order. */
export function locateRows(
  space: Workspace,
  entity: Entity,
  rows: readonly NamedRow[],
  lock: Lock,
): Promise<Located[]> {
  for (const row of rows) {
    for (const field of entity.key) {
      const cell = cellOf(row, field)
      if (cell instanceof BadValue) throw badValue(entity, row, field, cell)
      if (cell === null) throw badValue(entity, row, field, new BadValue('null', 'cannot be part of a key'))
    }
  }
  return locate(space, entity, tuplesOf(rows, entity.key), lock)
}

export async function locate(space: Workspace, entity: Entity, keys: readonly Tuple[], lock: Lock): Promise<Located[]> {
  if (keys.length === 0) return []
  await space.schedule.read(entity, covering(entity.key, keys), lock)
  const rows = keys.map((key) => rowOf(entity.key, key))
  const from = space.narrow(entity.from)
  const found = await readPieces(space, entity, rows, lock, (row) => candidates(from, row))
  const located: Located[] = []
  for (const key of keys) {
    const pieces = found.get(keyOf(key))
    if (pieces) compareCopies(space, entity, pieces)
    const shown = pieces && assemble(entity, from, pieces)
    if (shown) located.push({ row: pick(shown.row, entity.fields.values()), pieces: shown.pieces })
  }
  return located
}

/** Throws unless the copies that the attempt uses agree on a row. `pieces` is all that they hold of it. */
export function compareCopies(space: Workspace, entity: Entity, pieces: ReadonlyMap<Part, Piece>): void {
  space.copies?.compare(entity, (copy) => assemble(entity, copy, pieces)?.row)
}

/** What the parts hold for the keys of these rows. The scheduler must know of the keys. */
export async function readPieces(
  space: Workspace,
  entity: Entity,
  rows: readonly NamedRow[],
  lock: Lock,
  partsFor: (row: NamedRow) => readonly Part[],
): Promise<Map<Value, Map<Part, Piece>>> {
  const asked = new Map<Part, NamedRow[]>()
  for (const row of rows) for (const part of partsFor(row)) entry(asked, part, () => []).push(row)
  const answers = await together([...asked].map(([part, keys]) => readPart(space, entity, part, keys, lock)))
  const found = new Map<Value, Map<Part, Piece>>()
  for (const piece of answers.flat()) {
    const { part } = piece.table
    const pieces = entry(found, keyIn(piece.values, entity.key), () => new Map())
    if (pieces.has(part)) throw ambiguous(entity, piece.values, `twice in ${part.name}`)
    pieces.set(part, piece)
  }
  return found
}

/** The rows as last committed: without this transaction's writes. Only for a table whose reads take no lock. */
export function readCommitted(space: Workspace, table: PartTable, keys: readonly NamedRow[]): Promise<Piece[]> {
  const read: Workspace['read'] = (_, statement, params) => table.source.read(statement, params)
  return readPart(space, table.entity, table.part, keys, toShare, read)
}

async function readPart(
  space: Workspace,
  entity: Entity,
  part: Part,
  keys: readonly NamedRow[],
  lock: Lock,
  readRows = space.read.bind(space),
): Promise<Piece[]> {
  const table = await space.tables.of(entity, part)
  const mode = space.catalog.sources.get(part.source)?.readOnly ? toShare : lock
  const pieces: Piece[] = []
  for (const some of chunksOf(keys, table.source.listLengthMax)) {
    const tuples = (await localKeys(space, table, some)).map((key) =>
      table.keySlots.map(({ field }) => cellOf(key, field)),
    )
    if (tuples.length === 0) continue
    const rows = await readRows(table, table.byKey(tuples.length === 1, mode), [tuples])
    const read = rows.map((cells) => ({ table, cells, values: table.decode(cells) }))
    const decoded = read.map(({ values }) => values)
    await toGlobal(space, table, decoded)
    const wanted = new Set(some.map((key) => keyIn(key, entity.key)))
    for (const piece of read)
      if (wanted.has(keyIn(piece.values, entity.key)) && admits(part)(piece.values)) pieces.push(piece)
  }
  return pieces
}

/** The row as a query would show it, and the pieces that count toward it. */
export function assemble(entity: Entity, placement: Placement, pieces: ReadonlyMap<Part, Piece>): Located | undefined {
  if (placement.kind === 'part') {
    const piece = pieces.get(placement)
    return piece && { row: piece.values, pieces: pieces.size === 1 ? pieces : new Map([[placement, piece]]) }
  }
  const members = placement.members.map((member) => assemble(entity, member, pieces))
  const holders = members.filter((member) => member !== undefined)
  const [first] = placement.kind === 'join' || placement.kind === 'replicas' ? members : holders
  if (!first) return undefined
  if (placement.kind === 'union' && holders.length > 1) {
    const names = placement.members.filter((_, index) => members[index]).map(({ name }) => name)
    throw ambiguous(entity, first.row, `in ${names.join(' and ')}`)
  }
  const supplierOf = (field: Field): Located | undefined => {
    if (placement.kind === 'merge') return holders.find((holder) => cellOf(holder.row, field) !== null)
    return placement.kind === 'join' ? members[placement.members.findIndex(({ fields }) => fields.has(field))] : first
  }
  const row: Draft = {}
  for (const field of placement.fields) row[field.name] = cellOf(supplierOf(field)?.row ?? {}, field)
  if (!admits(placement)(row)) return undefined
  return { row, pieces: holders.length === 1 ? first.pieces : new Map(holders.flatMap((holder) => [...holder.pieces])) }
}

export function ambiguous(entity: Entity, row: NamedRow, where: string): EntenteError {
  const message = `the ${entity.name} with ${describe(row, entity.key)} is stored ${where}: remove one of them at its source`
  return new EntenteError('BAD_SOURCE_VALUE', message, { discreet: `a key of ${entity.name} is stored twice` })
}
