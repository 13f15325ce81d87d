/** A write as a value. Its values are canonical; its predicates may have parameters. */
import type { Entity, Field, Predicate, Relation } from '../catalog/index.ts'
import type { NamedRow, Value } from '../values/index.ts'

export type Mutation = Insertion | Modification | Deletion

export interface Insertion {
  readonly kind: 'insert'
  readonly entity: Entity
  readonly rows: readonly InsertedRow[]
  readonly onConflict?: OnConflict | undefined
  /** What the caller's role demands of each stored row, or the write is `FORBIDDEN`. */
  readonly allowed: Predicate
}

export interface InsertedRow {
  /** Only the fields that the caller gave. */
  readonly values: NamedRow
  /** Related rows to insert with it. The fields that link them are filled in. */
  readonly nested: readonly NestedInsertion[]
}

export interface NestedInsertion {
  readonly relation: Relation
  readonly insertion: Insertion
}

export interface OnConflict {
  /** The key, or the fields of a `unique` rule. */
  readonly constraint: readonly Field[]
  /** The fields that the existing row takes from the new one. With none, the new row is skipped. */
  readonly update: readonly Field[]
  /** An existing row that fails this is left alone. It includes the role's filter for updates. */
  readonly where: Predicate
  /** What the role demands of an updated row. */
  readonly allowed: Predicate
  /** The existing rows that the role may read. */
  readonly readable: Predicate
}

export interface Modification {
  readonly kind: 'update'
  readonly entity: Entity
  /** It includes the role's filter. */
  readonly where: Predicate
  readonly set: ReadonlyMap<Field, Value>
  /** None of these is null, or also in `set`. */
  readonly inc: ReadonlyMap<Field, Value>
  readonly allowed: Predicate
}

export interface Deletion {
  readonly kind: 'delete'
  readonly entity: Entity
  readonly where: Predicate
}
