/**
 * A set of accesses, and the one definition of conflict.
 *
 * S goes with S, and X with nothing. U goes with S only where they may well mean different rows: a key beside a
 * predicate on other fields. On one row the source would make one wait for the other anyway, and a wait there, with
 * the upgrade waiting here, is a deadlock.
 */
import type { Entity } from '../../catalog/model.ts'
import { entry } from '../../runtime/collections.ts'
import { and, isAlways } from '../../values/filter.ts'
import { satisfiable } from '../../values/satisfy.ts'
import type { NamedRow, Value } from '../../values/types.ts'
import type { IntentionLock } from './intention-locks.ts'
import { type Access, type LockMode, type PredicateAccess, rowKey, S, stronger, X } from './lock-set.ts'

interface KeyLock {
  mode: LockMode
  /** The key alone, or every state in which the row was written. */
  rows: NamedRow[]
}

const clash = (a: LockMode | 0, b: LockMode): boolean => a !== 0 && (a !== S || b !== S)

function meets(predicate: PredicateAccess, mode: LockMode, rows: readonly NamedRow[]): boolean {
  if (!clash(predicate.mode, mode)) return false
  const updateBesideShare = mode !== X && predicate.mode !== X && mode !== predicate.mode
  return (predicate.byKey || !updateBesideShare) && rows.some(predicate.admits)
}

/** The locks on one entity. */
export class EntityLocks {
  readonly keys = new Map<Value, KeyLock>()
  readonly predicates: PredicateAccess[] = []
  /** The mode in which the whole entity is held. */
  whole: LockMode | 0 = 0
  /** The strongest mode held on any of it, which answers for all its keys when another asks for the whole. */
  intention: LockMode | 0 = 0

  add(access: Access): void {
    const { entity, mode } = access
    this.intention = stronger(this.intention, mode)
    if (mode <= this.whole) return
    if (access.kind === 'rows') for (const row of access.rows) this.#addRow(rowKey(entity, row), mode, row)
    else if (isAlways(access.where)) this.whole = mode
    else this.predicates.push(access)
  }

  #addRow(key: Value, mode: LockMode, row: NamedRow): void {
    const held = this.keys.get(key)
    if (!held || mode > held.mode) this.keys.set(key, { mode, rows: [row] })
    else if (mode === X) held.rows.push(row)
  }

  conflicts(access: Access): boolean {
    const { entity, mode } = access
    if (!clash(this.intention, mode)) return false
    if (clash(this.whole, mode)) return true
    if (access.kind === 'rows') {
      return (
        access.rows.some((row) => clash(this.keys.get(rowKey(entity, row))?.mode ?? 0, mode)) ||
        this.predicates.some((predicate) => meets(predicate, mode, access.rows))
      )
    }
    if (isAlways(access.where)) return true
    for (const lock of this.keys.values()) if (meets(access, lock.mode, lock.rows)) return true
    return this.predicates.some((held) => clash(held.mode, mode) && satisfiable(and([held.where, access.where])))
  }
}

export class LockSet {
  readonly holdings = new Map<Entity, EntityLocks>()
  readonly intents = new Set<IntentionLock>()

  add(access: Access): void {
    entry(this.holdings, access.entity, () => new EntityLocks()).add(access)
    for (const intent of access.intents) this.intents.add(intent)
  }

  conflicts(access: Access): boolean {
    return (
      this.holdings.get(access.entity)?.conflicts(access) ||
      access.intents.some(({ rivals }) => rivals.some((rival) => this.intents.has(rival)))
    )
  }
}
