import type { Entity } from '../../catalog/model.ts'
import { entry } from '../../runtime/collections.ts'
import { TransientSet } from '../../runtime/transient.ts'
import type { Value } from '../../values/types.ts'
import type { LockOwner } from './attempt.ts'
import type { IntentionLock } from './intention-locks.ts'
import { type Access, rowKey } from './lock-set.ts'

interface EntityIndex {
  readonly byKey: Map<Value, LockOwner[]>
  readonly all: TransientSet<LockOwner>
  /** Those who hold a predicate or the whole entity. */
  readonly broad: TransientSet<LockOwner>
}

/** The live attempts' footprints, indexed so that a key meets only the attempts that could conflict with it. */
export class LockTable {
  readonly #entities = new Map<Entity, EntityIndex>()
  readonly #intents = new Map<IntentionLock, TransientSet<LockOwner>>()

  /** The other attempts that hold something in conflict with one of the accesses; `undefined` if there is none. */
  holders(asker: LockOwner, accesses: readonly Access[]): Set<LockOwner> | undefined {
    let found: Set<LockOwner> | undefined
    for (const access of accesses) {
      for (const holder of this.#candidates(access)) {
        if (holder === asker || found?.has(holder) || !holder.lockSet.conflicts(access)) continue
        found ??= new Set()
        found.add(holder)
      }
    }
    return found
  }

  #candidates(access: Access): Iterable<LockOwner> {
    const { byKey, all, broad } = this.#index(access.entity)
    const shared = access.kind === 'rows' ? broad : all
    let candidates: Set<LockOwner> | undefined
    const include = (more: Iterable<LockOwner> | undefined): void => {
      for (const attempt of more ?? nobody) {
        candidates ??= new Set(shared)
        candidates.add(attempt)
      }
    }
    if (access.kind === 'rows') for (const row of access.rows) include(byKey.get(rowKey(access.entity, row)))
    for (const { rivals } of access.intents) for (const rival of rivals) include(this.#intents.get(rival))
    return candidates ?? shared
  }

  grant(attempt: LockOwner, access: Access): void {
    const { byKey, all, broad } = this.#index(access.entity)
    all.add(attempt)
    if (access.kind === 'predicate') broad.add(attempt)
    else if (access.mode > (attempt.lockSet.holdings.get(access.entity)?.whole ?? 0)) {
      for (const row of access.rows) {
        const key = rowKey(access.entity, row)
        const holders = byKey.get(key)
        if (!holders) byKey.set(key, [attempt])
        else if (!holders.includes(attempt)) holders.push(attempt)
      }
    }
    for (const intent of access.intents) entry(this.#intents, intent, () => new TransientSet()).add(attempt)
    attempt.lockSet.add(access)
  }

  release(attempt: LockOwner): void {
    for (const [entity, holding] of attempt.lockSet.holdings) {
      const { byKey, all, broad } = this.#index(entity)
      all.delete(attempt)
      broad.delete(attempt)
      for (const key of holding.keys.keys()) {
        const holders = byKey.get(key)
        // The array is emptied as well, because a discarded table of the map may still refer to it.
        if (holders?.includes(attempt)) holders.splice(holders.indexOf(attempt), 1)
        if (!holders?.length) byKey.delete(key)
      }
    }
    for (const intent of attempt.lockSet.intents) this.#intents.get(intent)?.delete(attempt)
  }

  #index(entity: Entity): EntityIndex {
    return entry(this.#entities, entity, () => ({
      byKey: new Map(),
      all: new TransientSet(),
      broad: new TransientSet(),
    }))
  }
}

const nobody: readonly LockOwner[] = []
