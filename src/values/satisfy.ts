import { groupBy } from '../runtime/index.ts'
import { comparatorOf } from './compare.ts'
import { addDecimals } from './decimal.ts'
import { type Condition, conditionTest, conjunctsOf, isJunction, mayPass, type RowFilter, resolve } from './filter.ts'
import type { Typed, Value } from './types.ts'

/** Alternatives tried before giving up, since their number can double with each `or`. */
const alternativesMax = 2000

/**
 * Whether some row may satisfy the filter. `false` is a proof; `true` only says that no proof was found.
 * Fields are told apart by name, and a condition on a parameter only says that its field is not null.
 */
export function satisfiable(filter: RowFilter): boolean {
  let alternativesLeft = alternativesMax

  function search(filters: readonly RowFilter[], known: readonly Condition<Typed>[]): boolean {
    const conjuncts = filters.flatMap(conjunctsOf)
    const [choice, ...later] = conjuncts.filter(isJunction)
    const conditions = known.concat(conjuncts.filter((conjunct) => !isJunction(conjunct)) as Condition<Typed>[])
    if (!compatible(conditions)) return false
    if (!choice) return true
    return choice.filters.some((alternative) => alternativesLeft-- <= 0 || search([alternative, ...later], conditions))
  }

  return search([filter], [])
}

function compatible(conditions: readonly Condition<Typed>[]): boolean {
  return [...groupBy(conditions, ({ ref }) => ref.name).values()].every(someValueSatisfies)
}

function someValueSatisfies(conditions: readonly Condition<Typed>[]): boolean {
  if (conditions.some((condition) => condition.kind === 'null' && !condition.negated))
    return conditions.every(mayAdmitNull)
  const literals = conditions.filter((condition) => condition.kind !== 'null' && condition.operand.kind === 'literal')
  const candidates = listedValues(literals) ?? valuesInRange(literals)
  if (!candidates) return true
  const tests = literals.map((condition) => conditionTest(condition, []))
  return candidates.some((value) => tests.every((test) => mayPass(test, value)))
}

function mayAdmitNull(condition: Condition<Typed>): boolean {
  if (condition.kind === 'null') return !condition.negated
  if (condition.kind !== 'in' || !condition.negated) return false
  return condition.operand.kind !== 'literal' || condition.operand.value.length === 0
}

/** The only values that can pass, if a condition or the type lists them. */
function listedValues(conditions: readonly Condition<Typed>[]): readonly Value[] | undefined {
  for (const condition of conditions) {
    if (condition.kind === 'in' && !condition.negated) return resolve(condition.operand, [])
    if (condition.kind !== 'compare') continue
    const value = resolve(condition.operand, [])
    if (value === null) return []
    if (condition.op === 'eq') return [value]
    if (condition.ref.type === 'boolean') return [false, true]
  }
  return undefined
}

const inwardSteps = { gt: 1, lt: -1, gte: 0, lte: 0, eq: 0 }

/** The only values that can pass, if the bounds leave at most one. */
function valuesInRange(conditions: readonly Condition<Typed>[]): readonly Value[] | undefined {
  let lowest: Value = null
  let highest: Value = null
  let order = -1
  for (const condition of conditions) {
    if (condition.kind !== 'compare' || condition.op === 'neq') continue
    const compare = comparatorOf(condition.ref.type)
    const bound = nextWhole(condition.ref, resolve(condition.operand, []), inwardSteps[condition.op])
    if (condition.op === 'gt' || condition.op === 'gte') {
      if (lowest === null || compare(bound, lowest) > 0) lowest = bound
    } else if (highest === null || compare(bound, highest) < 0) highest = bound
    if (lowest !== null && highest !== null) order = compare(lowest, highest)
  }
  if (order < 0) return undefined
  return order === 0 ? [lowest] : []
}

/** On whole numbers, a strict bound is the inclusive bound one step further in. */
function nextWhole({ type }: Typed, value: Value, step: number): Value {
  if (type === 'int') return Number(value) + step
  return type === 'bigint' ? addDecimals(String(value), String(step)) : value
}
