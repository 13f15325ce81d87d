/** Judges rows by one rule. Whatever it reads goes through the scheduler, so the verdict holds under races. */
import type { Entity, Field, Predicate, PredicateLeaf, Rule, Tx } from '../catalog/index.ts'
import { EntenteError, messageOf, quote } from '../runtime/index.ts'
import {
  type BoundPredicate,
  badValue,
  cellOf,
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
import {
  addDecimals,
  BadValue,
  type Cell,
  keyOf,
  type NamedRow,
  not,
  readStored,
  rowTest,
  scaleOf,
  type Value,
} from '../values/index.ts'

/** A row that was inserted or updated, or is about to be. */
export interface CheckedRow {
  readonly before: NamedRow | undefined
  readonly after: NamedRow
}

export const rowsOf = (outcomes: readonly CheckedRow[]): NamedRow[] => outcomes.map(({ after }) => after)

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
    const [row] = await satisfying(store, entity, rowsOf(outcomes), failing)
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

/** Works before the rows are stored and after: their own stored states are not counted. Nulls are never equal. */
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
  const tuples = tuplesOf(rowsOf(outcomes), fields)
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

// What a field asks of its own values.

export function checkValue(entity: Entity, field: Field, cell: Cell): void {
  const refuse = (code: 'BAD_INPUT' | 'RULE_VIOLATION', problem: string): never => {
    throw new EntenteError(code, `${entity.name}.${field.name} ${problem}`)
  }
  if (cell === null && !field.nullable) refuse('BAD_INPUT', 'needs a value')
  if (typeof cell !== 'string') return
  if (field.values && !field.values.includes(cell)) {
    refuse('RULE_VIOLATION', `must be one of ${quote(field.values)}, not ${quote(cell)}`)
  }
  if (field.type === 'numeric' && field.scale !== undefined && scaleOf(cell) > field.scale) {
    refuse('BAD_INPUT', `has ${field.scale} decimals, too few for ${quote(cell)}`)
  }
}

/** As in SQL, a null stays null. */
export function incremented(entity: Entity, row: NamedRow, field: Field, by: Value): Value {
  const cell = cellOf(row, field)
  if (cell instanceof BadValue) throw badValue(entity, row, field, cell)
  if (cell === null) return null
  const sum = readStored(
    field.type,
    typeof cell === 'number' ? cell + Number(by) : addDecimals(String(cell), String(by)),
  )
  if (!(sum instanceof BadValue)) return sum
  throw new EntenteError(
    'BAD_INPUT',
    `${entity.name}.${field.name}: adding ${quote(by)} leaves the range of its type, ${field.type}`,
  )
}
