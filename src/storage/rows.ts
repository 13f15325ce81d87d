/** Rows by field name, and the tuples of values by which they are found. */
import type { Entity, Field, Part, PlainRow, Predicate, PredicateLeaf, Relation } from '../catalog/index.ts'
import { EntenteError, quote } from '../runtime/index.ts'
import {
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
  type RowFilter,
  resolve,
  type Value,
} from '../values/index.ts'
import type { LockedRow } from './locate.ts'

/** A row that is being put together. A field that is absent is not settled yet. */
export type PartialRow = Record<string, Cell>

/** Values of some fields, none of them null. */
export type Tuple = readonly Value[]

export const has = (row: NamedRow, { name }: Field): boolean => Object.hasOwn(row, name)

export const cellOf = (row: NamedRow, field: Field): Cell => (has(row, field) ? (row[field.name] ?? null) : null)

export const keyIn = (row: NamedRow, fields: readonly Field[]): Value =>
  keyOf(fields.map((field) => cellOf(row, field)))

/** A row of just these fields. */
export function pick(row: NamedRow, fields: Iterable<Field>): PartialRow {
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

/** The row's values in `fields`, as values of the fields `as`. There is none if it could equal nothing. */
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

export const ownFields = ({ on }: Relation): Field[] => on.map(([own]) => own)
export const targetFields = ({ on }: Relation): Field[] => on.map(([, target]) => target)

/** Admits each of the tuples and, with several fields, their other combinations too. */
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

/** Whether it looks at one row alone. */
export const isRowLocal = (predicate: Predicate): predicate is RowFilter<Field> =>
  leavesOf<PredicateLeaf>(predicate).every(isCondition)

/** The fields of the row itself that a predicate depends on. */
export const fieldsIn = (predicate: Predicate): Field[] =>
  leavesOf<PredicateLeaf>(predicate).flatMap((leaf) => (isCondition(leaf) ? [leaf.ref] : ownFields(leaf.relation)))

/** The one key that a predicate allows, and what else it asks of that row. */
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
  fields.map((field) => `${field.name} = ${has(row, field) ? quote(cellOf(row, field)) : 'a new value'}`).join(', ')

export function badValue(entity: Entity, row: NamedRow, field: Field, { stored, reason }: BadValue): EntenteError {
  const path = `${entity.name}.${field.name}`
  const cure = 'set the field to a good value, or list this one under "nulls" in its mapping'
  const message = `${path} of the row with ${describeKey(row, entity.key)} holds ${quote(stored)}, which ${reason}: ${cure}`
  return new EntenteError('BAD_SOURCE_VALUE', message, { discreet: `a row of ${entity.name} holds a bad value` })
}

/** Makes a field fail when it is used, and leaves the rest of the row good. */
export function spoil(row: PlainRow, name: string, error: EntenteError): void {
  const get = (): never => {
    throw error
  }
  Object.defineProperty(row, name, { get, enumerable: true, configurable: true })
}

/** The row as users' code sees it. */
export function plainRow(entity: Entity, row: NamedRow, fields: Iterable<Field> = entity.fields.values()): PlainRow {
  const plain: PlainRow = {}
  for (const field of fields) {
    const cell = cellOf(row, field)
    if (cell instanceof BadValue) spoil(plain, field.name, badValue(entity, row, field, cell))
    else plain[field.name] = present(field, cell)
  }
  return plain
}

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
