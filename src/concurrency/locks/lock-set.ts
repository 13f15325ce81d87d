/**
 * Accesses, which are what a transaction asks to read or write, and the one definition of conflict between them.
 *
 * S is compatible with S, and X with nothing. U is compatible with S only where they probably mean different rows: a
 * key and a predicate on other fields. On one row, the source would make one wait for the other anyway, and that wait
 * together with the upgrade waiting here would be a deadlock.
 */
import type { Entity, Field } from '../../catalog/index.ts'
import { entry } from '../../runtime/index.ts'
import {
  and,
  type Condition,
  conjunctsOf,
  equals,
  isAlways,
  isJunction,
  keyOf,
  leavesOf,
  mapLeaves,
  mayPass,
  type NamedRow,
  not,
  or,
  type RowFilter,
  type RowTest,
  rowTest,
  satisfiable,
  type Value,
} from '../../values/index.ts'
import type { IntentionLock } from './intention-locks.ts'

/** Shared, update (a read that a write will follow) and exclusive. A greater mode covers a lesser. */
export const S = 1
export const U = 2
export const X = 3
export type LockMode = typeof S | typeof U | typeof X

export const stronger = (a: LockMode | 0, b: LockMode): LockMode => (a > b ? (a as LockMode) : b)

interface Accessed {
  readonly entity: Entity
  readonly mode: LockMode
  /** The intention locks on the fragments that it may touch. */
  readonly intents: readonly IntentionLock[]
}

/** Rows by key, whether they exist or not. A write lists each row as it was and as it will be. */
export interface KeyAccess extends Accessed {
  readonly kind: 'rows'
  readonly rows: readonly NamedRow[]
}

/** Every row that satisfies a filter, or ever will. */
export interface PredicateAccess extends Accessed {
  readonly kind: 'predicate'
  readonly where: RowFilter<Field>
  readonly admits: RowTest<NamedRow>
  /** Whether a key alone tells if its row satisfies the filter. */
  readonly byKey: boolean
}

export type Access = KeyAccess | PredicateAccess

/** How many rows and predicates the accesses name. */
export const accessSize = (accesses: readonly Access[]): number =>
  accesses.reduce((sum, access) => sum + (access.kind === 'rows' ? access.rows.length : 1), 0)

export function predicateAccess(
  entity: Entity,
  where: RowFilter<Field>,
  mode: LockMode,
  intents: readonly IntentionLock[],
): PredicateAccess {
  let test: RowTest<NamedRow> | undefined
  // Most predicates never meet a row, so the test is built when one does.
  const admits = (row: NamedRow): boolean => {
    test ??= rowTest(where)
    return mayPass(test, row)
  }
  const byKey = leavesOf(where).every(({ ref }) => entity.key.includes(ref))
  return { kind: 'predicate', entity, mode, intents, where, admits, byKey }
}

export function rowKey({ key }: Entity, row: NamedRow): Value {
  const only = key.length === 1 && key[0] ? row[key[0].name] : undefined
  return only !== undefined && typeof only !== 'object' ? only : keyOf(key.map(({ name }) => row[name] ?? null))
}

export const hasKey = ({ key }: Entity, row: NamedRow): boolean => key.every(({ name }) => Object.hasOwn(row, name))

export const keyPart = ({ key }: Entity, row: NamedRow): NamedRow =>
  Object.fromEntries(key.map(({ name }) => [name, row[name] ?? null]))

/** The keys to which the filter restricts its rows, if it names at most `countMax` of them. */
export function keysNamed(entity: Entity, where: RowFilter<Field>, countMax: number): NamedRow[] | undefined {
  if (where.kind === 'compare' && entity.key.length === 1) {
    const values = where.ref === entity.key[0] ? valuesNamed(where) : undefined
    return values && [{ [where.ref.name]: values[0] ?? null }]
  }
  if (where.kind === 'or') return keysOfAlternatives(entity, where.filters, countMax)
  const conjuncts = conjunctsOf(where)
  let keys = keysOfProduct(entity, conjuncts, countMax)
  for (const conjunct of conjuncts) if (conjunct.kind === 'or') keys ??= keysNamed(entity, conjunct, countMax)
  return keys
}

function keysOfAlternatives(
  entity: Entity,
  alternatives: readonly RowFilter<Field>[],
  countMax: number,
): NamedRow[] | undefined {
  const keys: NamedRow[] = []
  for (const alternative of alternatives) {
    const named = keysNamed(entity, alternative, countMax - keys.length)
    if (!named || keys.length + named.length > countMax) return undefined
    for (const key of named) keys.push(key)
  }
  return keys
}

function keysOfProduct(
  entity: Entity,
  conjuncts: readonly RowFilter<Field>[],
  countMax: number,
): NamedRow[] | undefined {
  let keys: NamedRow[] = [{}]
  for (const field of entity.key) {
    let values: readonly Value[] | undefined
    for (const conjunct of conjuncts) {
      if (!isJunction(conjunct) && conjunct.ref === field) values ??= valuesNamed(conjunct)
    }
    if (!values || keys.length * values.length > countMax) return undefined
    keys = keys.flatMap((key) => values.map((value) => ({ ...key, [field.name]: value })))
  }
  return keys
}

function valuesNamed(condition: Condition<Field>): readonly Value[] | undefined {
  if (condition.kind === 'null' || condition.operand.kind !== 'literal') return undefined
  if (condition.kind === 'compare' && condition.op === 'eq') return [condition.operand.value as Value]
  return condition.kind === 'in' && !condition.negated ? (condition.operand.value as readonly Value[]) : undefined
}

/** Whether every row that satisfies `narrow` provably satisfies `wide`. */
export function implies(narrow: RowFilter<Field>, wide: RowFilter<Field>): boolean {
  const outside = mapLeaves(not(wide), (leaf: Condition<Field>) =>
    leaf.kind === 'null' ? leaf : or([leaf, equals(leaf.ref, null)]),
  )
  return !satisfiable(and([narrow, outside]))
}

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
  /** The strongest mode held on any of its rows. A request for the whole entity is compared with this alone. */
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
      access.intents.some(({ conflicting }) => conflicting.some((other) => this.intents.has(other)))
    )
  }
}
