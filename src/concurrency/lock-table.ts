import type { Entity } from '../catalog/model.ts'
import { entry } from '../values/collections.ts'
import type { Value } from '../values/types.ts'
import { type Access, rowKey } from './access.ts'
import type { Attempt } from './attempt.ts'
import type { Intent } from './fragments.ts'

interface EntityIndex {
  readonly byKey: Map<Value, Attempt[]>
  readonly all: Set<Attempt>
  /** Those who hold a predicate or the whole entity. */
  readonly broad: Set<Attempt>
}

/** The live attempts' footprints, indexed so that a key meets only the attempts that could conflict with it. */
export class LockTable {
  readonly #entities = new Map<Entity, EntityIndex>()
  readonly #intents = new Map<Intent, Set<Attempt>>()

  /** The other attempts that hold something in conflict with one of the accesses; `undefined` if there is none. */
  holders(asker: Attempt, accesses: readonly Access[]): Set<Attempt> | undefined {
    let found: Set<Attempt> | undefined
    for (const access of accesses) {
      for (const holder of this.#candidates(access)) {
        if (holder === asker || found?.has(holder) || !holder.footprint.conflicts(access)) continue
        found ??= new Set()
        found.add(holder)
      }
    }
    return found
  }

  #candidates(access: Access): Iterable<Attempt> {
    const { byKey, all, broad } = this.#index(access.entity)
    let candidates = access.kind === 'rows' ? broad : all
    const shared = candidates
    const include = (more: Iterable<Attempt> | undefined): void => {
      for (const attempt of more ?? nobody) {
        if (candidates === shared) candidates = new Set(shared)
        candidates.add(attempt)
      }
    }
    if (access.kind === 'rows') for (const row of access.rows) include(byKey.get(rowKey(access.entity, row)))
    for (const { rivals } of access.intents) for (const rival of rivals) include(this.#intents.get(rival))
    return candidates
  }

  grant(attempt: Attempt, access: Access): void {
    const { byKey, all, broad } = this.#index(access.entity)
    all.add(attempt)
    if (access.kind === 'predicate') broad.add(attempt)
    else if (access.mode > (attempt.footprint.holdings.get(access.entity)?.whole ?? 0)) {
      for (const row of access.rows) {
        const key = rowKey(access.entity, row)
        const holders = byKey.get(key)
        if (!holders) byKey.set(key, [attempt])
        else if (!holders.includes(attempt)) holders.push(attempt)
      }
    }
    for (const intent of access.intents) entry(this.#intents, intent, () => new Set()).add(attempt)
    attempt.footprint.add(access)
  }

  release(attempt: Attempt): void {
    for (const [entity, holding] of attempt.footprint.holdings) {
      const { byKey, all, broad } = this.#index(entity)
      all.delete(attempt)
      broad.delete(attempt)
      for (const key of holding.keys.keys()) {
        const holders = byKey.get(key)
        if (holders && holders.length > 1) holders.splice(holders.indexOf(attempt), 1)
        else byKey.delete(key)
      }
    }
    for (const intent of attempt.footprint.intents) this.#intents.get(intent)?.delete(attempt)
  }

  #index(entity: Entity): EntityIndex {
    return entry(this.#entities, entity, () => ({ byKey: new Map(), all: new Set(), broad: new Set() }))
  }
}

const nobody: readonly Attempt[] = []
