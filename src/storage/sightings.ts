/**
 * What users' code has seen of rows. Where a source has no row locks, a local application can change a row between
 * that read and a write which was computed from it. Such a write loses, and its transaction runs again.
 */
import type { Entity } from '../catalog/model.ts'
import { entry } from '../runtime/collections.ts'
import { EntenteError } from '../runtime/errors.ts'
import { BadValue, type NamedRow, type Value } from '../values/types.ts'
import { keyIn } from './rows.ts'

export class ReadSet {
  readonly #seen = new Map<Entity, Map<Value, NamedRow>>()

  /** The first sight of each field counts. */
  note(entity: Entity, row: NamedRow): void {
    const rows = entry(this.#seen, entity, () => new Map())
    const key = keyIn(row, entity.key)
    rows.set(key, { ...row, ...rows.get(key) })
  }

  includes(entity: Entity, key: Value): boolean {
    return this.#seen.get(entity)?.has(key) === true
  }

  /** Before the row is written, with its present state. */
  confirm(entity: Entity, row: NamedRow): void {
    const seen = this.#seen.get(entity)?.get(keyIn(row, entity.key))
    if (!seen || Object.entries(seen).every(([name, cell]) => cell instanceof BadValue || row[name] === cell)) return
    throw new EntenteError('CONFLICT', `a local application changed a row of ${entity.name} after it was read`)
  }

  /** After the transaction's own write: the sight is replaced by what was written. */
  replace(entity: Entity, before: NamedRow, after: NamedRow | undefined): void {
    if (this.#seen.get(entity)?.delete(keyIn(before, entity.key)) && after) this.note(entity, after)
  }
}
