/** Checks rows against one rule. Every read takes locks, so the result holds under concurrent transactions. */
import type { Entity, Field, Predicate, PredicateLeaf, Rule, Tx } from '../catalog/index.ts'
import { EntenteError, messageOf } from '../runtime/index.ts'
import {
  type BoundPredicate,
  describeKey,
  isRowLocal,
  keyIn,
  plainRow,
  type RowStore,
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
    const [row] = await satisfying(
      store,
      entity,
      outcomes.map(({ after }) => after),
      failing,
    )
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

/**
 * A row that repeats another's values. It ignores the rows' own stored versions, so it works before and after the
 * write.
 */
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
  const tuples = tuplesOf(
    outcomes.map(({ after }) => after),
    fields,
  )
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
