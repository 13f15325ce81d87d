/** What a transaction asks to read or write, in the one form that all schedulers judge. */
import type { Entity, Field } from '../../catalog/model.ts'
import { mayPass, type RowTest, rowTest } from '../../values/evaluate.ts'
import {
  and,
  type Condition,
  conjunctsOf,
  equals,
  isJunction,
  leavesOf,
  mapLeaves,
  not,
  or,
  type RowFilter,
} from '../../values/filter.ts'
import { satisfiable } from '../../values/satisfy.ts'
import { keyOf, type NamedRow, type Value } from '../../values/types.ts'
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

/** The keys outside which no row satisfies the filter, if it names at most `countMax` of them. */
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
