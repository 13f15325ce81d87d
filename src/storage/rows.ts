/** The forms that rows take in a write (read, locked, revised), and the helpers for their fields and keys. */
import type { Entity, Field, Part, PlainRow, Predicate, PredicateLeaf, Relation } from '../catalog/index.ts'
import { EntenteError, quote } from '../runtime/index.ts'
import type { Lock } from '../source/index.ts'
import {
  always,
  and,
  BadValue,
  type Cell,
  type Condition,
  cast,
  conjunctsOf,
  isCondition,
  isGood,
  keyOf,
  leavesOf,
  literal,
  type NamedRow,
  type Operand,
  type Params,
  present,
  type Row,
  type RowFilter,
  resolve,
  type Value,
} from '../values/index.ts'
import type { BoundPredicate } from './contract.ts'
import type { PartTable } from './part-table.ts'

/** A row that is being built. An absent field has no value yet, which differs from null. */
export type PartialRow = Record<string, Cell>

/** Values of some fields, none of them null. */
export type Tuple = readonly Value[]

/** What one part stores of an entity's row: its cells, and their values by field. */
export interface PartRow {
  readonly table: PartTable
  readonly cells: Row
  readonly values: NamedRow
}

export type PartRowsByKey = ReadonlyMap<Value, ReadonlyMap<Part, PartRow>>

/** An entity's row, with the part rows that it was assembled from. */
export interface LockedRow {
  readonly row: NamedRow
  readonly partRows: ReadonlyMap<Part, PartRow>
}

/** The change to one row. An insert has no `before`, and a delete no `after`. */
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
  /** Checks a new row again once the sources have supplied the values that it lacked. */
  readonly checkCompleted?: ((revision: RowRevision) => void) | undefined
}

export const toShare: Lock = { mode: 'share', wait: true }
export const toUpdate: Lock = { mode: 'update', wait: true }

export const everyRow: BoundPredicate = { where: always, params: [] }

export const hasField = (row: NamedRow, { name }: Field): boolean => Object.hasOwn(row, name)

export const cellOf = (row: NamedRow, field: Field): Cell => (hasField(row, field) ? (row[field.name] ?? null) : null)

export const keyIn = (row: NamedRow, fields: readonly Field[]): Value =>
  keyOf(fields.map((field) => cellOf(row, field)))

/** A row of just these fields. */
export function pickFields(row: NamedRow, fields: Iterable<Field>): PartialRow {
  const picked: PartialRow = {}
  for (const field of fields) picked[field.name] = cellOf(row, field)
  return picked
}

export function rowOf(fields: readonly Field[], cells: readonly Cell[]): PartialRow {
  const row: PartialRow = {}
  fields.forEach(({ name }, index) => {
    row[name] = cells[index] ?? null
  })
  return row
}

/** The row's values in `fields`, cast to the types of `as`. Undefined if one is null or bad, and so equals nothing. */
export function tupleOf(row: NamedRow, fields: readonly Field[], as = fields): Tuple | undefined {
  const cells = fields.map((field, index) => cast(field.type, (as[index] ?? field).type, cellOf(row, field)))
  return cells.every(isGood) ? cells : undefined
}

/** The distinct tuples of the rows. */
export function tuplesOf(rows: Iterable<NamedRow>, fields: readonly Field[], as = fields): Tuple[] {
  const tuples = new Map<Value, Tuple>()
  for (const row of rows) {
    const tuple = tupleOf(row, fields, as)
    if (tuple) tuples.set(keyOf(tuple), tuple)
  }
  return [...tuples.values()]
}

/** The distinct keys of stored rows. `BAD_SOURCE_VALUE` if one of them is null or unreadable. */
export function keysOf(entity: Entity, rows: readonly NamedRow[]): Tuple[] {
  for (const row of rows) {
    for (const field of entity.key) {
      const cell = cellOf(row, field)
      if (cell instanceof BadValue) throw badValue(entity, row, field, cell)
      if (cell === null) throw badValue(entity, row, field, new BadValue('null', 'cannot be part of a key'))
    }
  }
  return tuplesOf(rows, entity.key)
}

/** Whether the row has a value, if only null, for each of the fields. */
export function hasAll(row: NamedRow, fields: readonly Field[]): boolean {
  for (const field of fields) if (!hasField(row, field)) return false
  return true
}

export const ownFields = ({ on }: Relation): Field[] => on.map(([own]) => own)
export const targetFields = ({ on }: Relation): Field[] => on.map(([, target]) => target)

/** A filter that accepts each tuple. With several fields it also accepts other combinations of their values. */
export function covering(
  fields: readonly Field[],
  tuples: readonly Tuple[],
  operand: <T>(value: T) => Operand<T> = literal,
): RowFilter<Field> {
  return and(
    fields.map((ref, index): Condition<Field> => {
      const values = [...new Set(tuples.map((tuple) => tuple[index] ?? null))]
      if (values.length === 1) return { kind: 'compare', ref, op: 'eq', operand: operand(values[0] ?? null) }
      return { kind: 'in', ref, negated: false, operand: operand(values) }
    }),
  )
}

/** Whether the predicate depends on the row alone, and on no related row. */
export const isRowLocal = (predicate: Predicate): predicate is RowFilter<Field> =>
  leavesOf<PredicateLeaf>(predicate).every(isCondition)

/** The fields of the row itself that a predicate depends on. */
export const fieldsIn = (predicate: Predicate): Field[] =>
  leavesOf<PredicateLeaf>(predicate).flatMap((leaf) => (isCondition(leaf) ? [leaf.ref] : ownFields(leaf.relation)))

/** If the predicate fixes the whole key by equalities: that key, and the rest of the predicate. */
export function pinnedKey(
  entity: Entity,
  where: Predicate,
  params: Params,
): { key: Tuple; rest: Predicate } | undefined {
  const pinned = new Map<Field, Value>()
  const rest = conjunctsOf<PredicateLeaf>(where).filter((conjunct) => {
    if (conjunct.kind !== 'compare' || conjunct.op !== 'eq') return true
    if (!entity.key.includes(conjunct.ref) || pinned.has(conjunct.ref)) return true
    pinned.set(conjunct.ref, resolve(conjunct.operand, params))
    return false
  })
  const key = entity.key.map((field) => pinned.get(field) ?? null)
  return key.includes(null) ? undefined : { key, rest: and(rest) }
}

/** As in `id = 7, line = 2`. */
export const describeKey = (row: NamedRow, fields: readonly Field[]): string =>
  fields
    .map((field) => `${field.name} = ${hasField(row, field) ? quote(cellOf(row, field)) : 'a new value'}`)
    .join(', ')

export function badValue(entity: Entity, row: NamedRow, field: Field, { stored, reason }: BadValue): EntenteError {
  const path = `${entity.name}.${field.name}`
  const cure = 'set the field to a good value, or list this one under "nulls" in its mapping'
  const message = `${path} of the row with ${describeKey(row, entity.key)} holds ${quote(stored)}, which ${reason}: ${cure}`
  return new EntenteError('BAD_SOURCE_VALUE', message, { discreet: `a row of ${entity.name} holds a bad value` })
}

/** Makes a field fail when it is used, and leaves the rest of the row good. */
export function failOnAccess(row: PlainRow, name: string, error: EntenteError): void {
  const get = (): never => {
    throw error
  }
  Object.defineProperty(row, name, { get, enumerable: true, configurable: true })
}

/** The row as user code sees it. */
export function plainRow(entity: Entity, row: NamedRow, fields: Iterable<Field> = entity.fields.values()): PlainRow {
  const plain: PlainRow = {}
  for (const field of fields) {
    const cell = cellOf(row, field)
    if (cell instanceof BadValue) failOnAccess(plain, field.name, badValue(entity, row, field, cell))
    else plain[field.name] = present(field, cell)
  }
  return plain
}
