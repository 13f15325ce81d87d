/** Checks rows against one rule or foreign key. Every read takes locks, so the result holds under concurrency. */
import type { Entity, Field, Predicate, PredicateLeaf, Relation, Rule, Tx } from '../catalog/index.ts'
import { leadsToKey, severalMatches } from '../planner/index.ts'
import { EntenteError, groupBy, messageOf, perObject } from '../runtime/index.ts'
import {
  type BoundPredicate,
  cellOf,
  describeKey,
  isRowLocal,
  keyIn,
  ownFields,
  plainRow,
  type RowStore,
  targetFields,
  toShare,
  toUpdate,
  tupleOf,
  tuplesOf,
} from '../storage/index.ts'
import { keyOf, type NamedRow, not, rowTest, type Value } from '../values/index.ts'

/** A row that was inserted or updated, or is about to be. */
export interface CheckedRow {
  readonly before: NamedRow | undefined
  readonly after: NamedRow
}

const newRows = (outcomes: readonly CheckedRow[]): NamedRow[] => outcomes.map(({ after }) => after)

export async function checkRule(
  store: RowStore,
  entity: Entity,
  rule: Rule,
  outcomes: readonly CheckedRow[],
  tx: Tx,
): Promise<void> {
  const broken = (row?: NamedRow, fields = entity.key): EntenteError => {
    const what = `the rule ${rule.name} of ${entity.name} is broken`
    const why = rule.message === undefined ? '' : `: ${rule.message}`
    const by = row ? ` by the row with ${describeKey(row, fields)}` : ''
    return new EntenteError('RULE_VIOLATION', `${what}${by}${why}`, { discreet: `${what}${why}` })
  }
  if (rule.kind === 'check') {
    // As with SQL's CHECK, a filter that is unknown because of a null does not break the rule.
    const failing = { where: not<PredicateLeaf>(rule.predicate), params: [] }
    const [row] = await satisfying(store, entity, newRows(outcomes), failing)
    if (row) throw broken(row)
  } else if (rule.kind === 'unique') {
    const row = await duplicate(store, entity, rule.fields, outcomes)
    if (row) throw broken(row, rule.fields)
  } else if (rule.kind === 'transition') {
    for (const { before, after } of outcomes) {
      if (!before) continue
      const ask = (): unknown => rule.allows(plainRow(entity, before), plainRow(entity, after))
      if (!(await verdict(entity, rule, ask))) throw broken(after)
    }
  } else if (!(await verdict(entity, rule, () => rule.holds(tx)))) throw broken()
}

/** Those of the rows that satisfy a predicate. One that looks through a relation needs them to be stored. */
export async function satisfying(
  store: RowStore,
  entity: Entity,
  rows: readonly NamedRow[],
  among: BoundPredicate,
): Promise<NamedRow[]> {
  const where: Predicate = among.where
  if (isRowLocal(where)) return rows.filter(rowTest(where, among.params))
  const found = await store.lookUp(entity, entity.key, tuplesOf(rows, entity.key), toShare, { among })
  const keys = new Set(found.map((row) => keyIn(row, entity.key)))
  return rows.filter((row) => keys.has(keyIn(row, entity.key)))
}

/** A row that repeats another's values. The rows' own stored versions are ignored, so the write may be done or not. */
async function duplicate(
  store: RowStore,
  entity: Entity,
  fields: readonly Field[],
  outcomes: readonly CheckedRow[],
): Promise<NamedRow | undefined> {
  const own = new Set<Value>()
  const claimed = new Set<Value>()
  for (const { before, after } of outcomes) {
    for (const row of before ? [before, after] : [after]) own.add(keyIn(row, entity.key))
    const tuple = tupleOf(after, fields)
    if (!tuple) continue
    if (claimed.has(keyOf(tuple))) return after
    claimed.add(keyOf(tuple))
  }
  const tuples = tuplesOf(newRows(outcomes), fields)
  return (await store.lookUp(entity, fields, tuples, toUpdate)).find((row) => !own.has(keyIn(row, entity.key)))
}

async function verdict(entity: Entity, rule: Rule, ask: () => unknown): Promise<boolean> {
  const what = `the rule ${rule.name} of ${entity.name}`
  let answer: unknown
  try {
    answer = await ask()
  } catch (cause) {
    if (cause instanceof EntenteError) throw cause
    throw new EntenteError('RULE_VIOLATION', `${what} failed: ${messageOf(cause)}`, {
      cause,
      discreet: `${what} failed`,
    })
  }
  if (typeof answer === 'boolean') return answer
  throw new EntenteError('BAD_CONFIG', `${what} must answer true or false`)
}

/** An enforced relation is a foreign key across sources. As in SQL, a link with a null in it refers to nothing. */
const isEnforced = ({ onDelete }: Relation): boolean => onDelete !== undefined

export const referencesFrom = perObject((entity: Entity) => [...entity.relations.values()].filter(isEnforced))
export const referencesTo = perObject((entity: Entity) => entity.incoming.filter(isEnforced))

/** An entity ranks above all that it refers to, directly or not. Entities in a cycle rank equally. */
export const rankOf = perObject((entity: Entity): number => {
  const reached = new Set([entity])
  for (const one of reached) for (const { target } of referencesFrom(one)) reached.add(target)
  return reached.size
})

/** Checks that the rows which these refer to exist, and locks them against deletion. */
export async function assertParents(store: RowStore, relation: Relation, children: readonly NamedRow[]): Promise<void> {
  const [own, theirs] = [ownFields(relation), targetFields(relation)]
  const parents = await store.lookUp(relation.target, theirs, tuplesOf(children, own, theirs), toShare)
  const present = new Set(parents.map((parent) => keyIn(parent, theirs)))
  const orphan = children.find((child) => {
    const tuple = tupleOf(child, own, theirs)
    return tuple ? !present.has(keyOf(tuple)) : own.every((field) => cellOf(child, field) !== null)
  })
  if (orphan) throw broken(relation, `no ${relation.target.name} matches`, describeKey(orphan, own))
}

/** The rows that refer to one of these. */
export function childrenOf(store: RowStore, relation: Relation, parents: readonly NamedRow[]): Promise<NamedRow[]> {
  const own = ownFields(relation)
  return store.lookUp(relation.owner, own, tuplesOf(parents, targetFields(relation), own), toShare)
}

/** Refuses a child with several parents, which it can have if local applications break a `unique` rule. */
export async function assertSoleParents(
  store: RowStore,
  relation: Relation,
  children: readonly NamedRow[],
): Promise<void> {
  if (leadsToKey(relation) || children.length === 0) return
  const theirs = targetFields(relation)
  const parents = await store.lookUp(relation.target, theirs, tuplesOf(children, ownFields(relation), theirs), toShare)
  for (const [first, second] of groupBy(parents, (parent) => keyIn(parent, theirs)).values()) {
    if (first && second) throw severalMatches(relation, describeKey(first, theirs))
  }
}

export const stillReferred = (relation: Relation, child: NamedRow): EntenteError =>
  broken(
    relation,
    `a row of ${relation.owner.name} still refers to the ${relation.target.name}`,
    describeKey(child, ownFields(relation)),
  )

function broken({ owner, name }: Relation, problem: string, values: string): EntenteError {
  const discreet = `the relation ${owner.name}.${name} is broken: ${problem}`
  return new EntenteError('RULE_VIOLATION', `${discreet} (${values})`, { discreet })
}
