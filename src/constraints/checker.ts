/**
 * Decides which rules a write could break, and when each is checked:
 *
 * - before the write, where the row is known and the rule needs nothing that the write changes. A refused write is
 *   then never seen, even at a source without transactions;
 * - else at the end of the statement, with its nested inserts and cascades;
 * - or, if deferred, before the commit. If a deferred trigger may change the rows, the others are checked again then.
 *
 * The last two read the rows again, and so check them as they are stored.
 */
import type { Catalog, Entity, Field, Predicate, PredicateLeaf, Relation, Rule, Tx } from '../catalog/index.ts'
import { EntenteError, entry, groupBy, perObject, quote } from '../runtime/index.ts'
import {
  type BoundPredicate,
  fieldsIn,
  isRowLocal,
  keyIn,
  keysOf,
  ownFields,
  type RowStore,
  targetFields,
  toShare,
  tuplesOf,
} from '../storage/index.ts'
import { type Cell, isAlways, isCondition, leavesOf, type NamedRow, scaleOf, type Value } from '../values/index.ts'
import {
  assertParents,
  type CheckedRow,
  checkRule,
  childrenOf,
  referencesFrom,
  referencesTo,
  satisfying,
} from './checks.ts'

/** Writes of one kind to one entity. */
export interface WriteEvent {
  readonly entity: Entity
  /** The fields that an update may change. An insert or a delete changes all. */
  readonly fields: ReadonlySet<Field> | 'all'
  readonly changes: readonly { readonly before: NamedRow | undefined; readonly after: NamedRow | undefined }[]
  /** What the caller's role demands of the stored rows. */
  readonly allowed: BoundPredicate
}

/** For each rule, the rows that are still to be checked, by their current keys. */
type PendingChecks = Map<Rule, { readonly entity: Entity; readonly rows: Map<Value, CheckedRow> }>

const touches = (changed: WriteEvent['fields'], fields: readonly Field[]): boolean =>
  changed === 'all' || fields.some((field) => changed.has(field))

function concerns(rule: Rule, changed: WriteEvent['fields']): boolean {
  if (rule.kind === 'check') return touches(changed, fieldsIn(rule.predicate))
  if (rule.kind === 'unique') return touches(changed, rule.fields)
  return rule.kind === 'assert' || changed !== 'all'
}

/** Whether any rule or enforced relation must be checked when these fields are updated. */
export function isConstrained(catalog: Catalog, entity: Entity, changed: ReadonlySet<Field>): boolean {
  return (
    entity.rules.some((rule) => concerns(rule, changed)) ||
    referencesFrom(entity).some((relation) => touches(changed, ownFields(relation))) ||
    referencesTo(entity).some((relation) => touches(changed, targetFields(relation))) ||
    dependentRulesOf(catalog, entity).some(({ fields }) => touches(changed, fields))
  )
}

/** Checks the constraints of a single field: not null, its list of values, and its scale. */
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

const needsStoredRows = (rule: Rule): boolean =>
  rule.deferred || rule.kind === 'assert' || (rule.kind === 'check' && !isRowLocal(rule.predicate))

const isSelfReference = ({ owner, target }: Relation): boolean => owner === target

export class ConstraintChecker {
  readonly #tasks: (() => Promise<void>)[] = []
  readonly #immediate: PendingChecks = new Map()
  readonly #deferred: PendingChecks = new Map()
  /** The sources whose deferred triggers must run before the last rules are checked. */
  readonly #deferring = new Set<string>()

  /** `tx` is what an `assert` is given. */
  constructor(
    private readonly store: RowStore,
    private readonly tx: () => Tx,
  ) {}

  /** Runs the checks that need no stored rows. Every field of the rows must be known. */
  async checkBeforeWrite(event: WriteEvent): Promise<void> {
    const { entity, fields, allowed } = event
    const outcomes = outcomesOf(event)
    const rows = rowsOf(outcomes)
    if (isRowLocal(allowed.where)) await this.#assertAllowed(entity, rows, allowed)
    for (const rule of entity.rules) {
      if (concerns(rule, fields) && !needsStoredRows(rule))
        await checkRule(this.store, entity, rule, outcomes, this.tx())
    }
    for (const relation of referencesFrom(entity)) {
      if (touches(fields, ownFields(relation)) && !isSelfReference(relation))
        await assertParents(this.store, relation, rows)
    }
  }

  /** Schedules the remaining checks of stored rows. `checkedBefore`: they have passed `checkBeforeWrite`. */
  record(event: WriteEvent, checkedBefore: boolean): void {
    const { entity, fields, allowed } = event
    const outcomes = outcomesOf(event)
    const rows = rowsOf(outcomes)
    if (!isAlways(allowed.where) && !(checkedBefore && isRowLocal(allowed.where))) {
      this.#tasks.unshift(() => this.#assertAllowed(entity, rows, allowed))
    }
    this.#rekey(event)
    for (const rule of entity.rules) {
      if (concerns(rule, fields) && (!checkedBefore || needsStoredRows(rule))) this.#addPending(entity, rule, outcomes)
    }
    if (entity.rules.length > 0) this.#awaitTriggers(entity, outcomes)
    for (const relation of referencesFrom(entity)) {
      if (!touches(fields, ownFields(relation)) || (checkedBefore && !isSelfReference(relation))) continue
      this.#tasks.push(() => assertParents(this.store, relation, rows))
    }
    this.#recordForOthers(event)
  }

  /** Runs the checks that are due at the end of a statement. */
  async checkStatement(): Promise<void> {
    for (const task of this.#tasks.splice(0)) await task()
    await this.#checkPending(this.#immediate)
  }

  /** Runs the deferred triggers, and then the checks that are due before the commit. */
  async checkDeferred(): Promise<void> {
    for (const source of this.#deferring) await this.store.runDeferredTriggers(source)
    await this.#checkPending(this.#deferred)
  }

  /** Repeats the rules after deferred triggers, except a `transition`: allowed steps may add up to a forbidden one. */
  #awaitTriggers(entity: Entity, outcomes: readonly CheckedRow[]): void {
    const sources = this.store.deferringSources(entity)
    for (const source of sources) this.#deferring.add(source)
    for (const rule of sources.length > 0 ? entity.rules : []) {
      if (rule.kind !== 'transition') this.#addPending(entity, rule, outcomes, true)
    }
  }

  #recordForOthers({ entity, fields, changes }: WriteEvent): void {
    const store = this.store
    for (const relation of fields === 'all' ? [] : referencesTo(entity)) {
      const link = targetFields(relation)
      const gone = changes.flatMap(({ before, after }) =>
        before && keyIn(before, link) !== keyIn(after ?? {}, link) ? [before] : [],
      )
      this.#tasks.push(async () => assertParents(store, relation, await childrenOf(store, relation, gone)))
    }
    for (const dependent of dependentRulesOf(store.catalog, entity)) {
      if (!touches(fields, dependent.fields)) continue
      const states = changes.flatMap(({ before, after }) => [before ?? [], after ?? []].flat())
      this.#tasks.push(async () => {
        const affected = await affectedBy(store, dependent, states)
        const outcomes = affected.map((after) => ({ before: undefined, after }))
        this.#addPending(dependent.owner, dependent.rule, outcomes)
      })
    }
  }

  /** A row that is written twice keeps its first `before`. */
  #addPending(entity: Entity, rule: Rule, outcomes: readonly CheckedRow[], deferred = rule.deferred): void {
    const { rows } = entry(deferred ? this.#deferred : this.#immediate, rule, () => ({ entity, rows: new Map() }))
    if (rule.kind === 'assert') return
    for (const outcome of outcomes) entry(rows, keyIn(outcome.after, entity.key), () => outcome)
  }

  /** Keeps track of rows that are deleted, or get another key, before they are checked. */
  #rekey({ entity, changes }: WriteEvent): void {
    for (const { entity: owner, rows } of [...this.#deferred.values(), ...this.#immediate.values()]) {
      if (owner !== entity) continue
      const moved = changes.flatMap(({ before, after }) => {
        const waiting = before && rows.get(keyIn(before, entity.key))
        if (!before || !waiting) return []
        rows.delete(keyIn(before, entity.key))
        return after ? [{ before: waiting.before, after }] : []
      })
      for (const outcome of moved) rows.set(keyIn(outcome.after, entity.key), outcome)
    }
  }

  async #checkPending(pending: PendingChecks): Promise<void> {
    for (const [rule, { entity, rows }] of pending) {
      pending.delete(rule)
      const waiting = rowsOf([...rows.values()])
      const stored = await this.store.lockBy(entity, entity.key, keysOf(entity, waiting), toShare)
      const outcomes = stored.map(({ row }) => ({
        before: rule.kind === 'transition' ? rows.get(keyIn(row, entity.key))?.before : undefined,
        after: row,
      }))
      await checkRule(this.store, entity, rule, outcomes, this.tx())
    }
  }

  async #assertAllowed(entity: Entity, rows: readonly NamedRow[], allowed: BoundPredicate): Promise<void> {
    if (isAlways(allowed.where) || (await satisfying(this.store, entity, rows, allowed)).length === rows.length) return
    throw new EntenteError('FORBIDDEN', `the role may not store such a row of ${entity.name}`)
  }
}

const rowsOf = (outcomes: readonly CheckedRow[]): NamedRow[] => outcomes.map(({ after }) => after)

const outcomesOf = ({ changes }: WriteEvent): CheckedRow[] =>
  changes.filter((change): change is CheckedRow => change.after !== undefined)

/** A `check` that follows relations, and so can be broken by a write to another entity than its own. */
export interface DependentRule {
  readonly owner: Entity
  readonly rule: Rule
  /** The relations from the written entity back to the rule's own. */
  readonly path: readonly Relation[]
  /** The fields of the written entity that the rule depends on. */
  readonly fields: readonly Field[]
}

const dependentRulesByEntity = perObject((catalog: Catalog) => {
  const all = [...catalog.entities.values()].flatMap((owner) =>
    owner.rules.flatMap((rule) => (rule.kind === 'check' ? dependentRulesIn(owner, rule, rule.predicate, []) : [])),
  )
  return groupBy(all, ({ path }) => path[0]?.target)
})

const dependentRulesOf = (catalog: Catalog, entity: Entity): readonly DependentRule[] =>
  dependentRulesByEntity(catalog).get(entity) ?? []

function dependentRulesIn(owner: Entity, rule: Rule, predicate: Predicate, back: readonly Relation[]): DependentRule[] {
  return leavesOf<PredicateLeaf>(predicate).flatMap((leaf) => {
    if (isCondition(leaf)) return []
    const path = [leaf.relation, ...back]
    const fields = [
      ...targetFields(leaf.relation),
      ...fieldsIn(leaf.where),
      ...(leaf.kind === 'count' ? leaf.fields : []),
    ]
    return [{ owner, rule, path, fields }, ...dependentRulesIn(owner, rule, leaf.where, path)]
  })
}

/** The rows of the rule's entity that reach one of these. */
async function affectedBy(
  store: RowStore,
  { path }: DependentRule,
  changed: readonly NamedRow[],
): Promise<readonly NamedRow[]> {
  let rows = changed
  for (const [index, relation] of path.entries()) {
    const next = path[index + 1]
    const own = ownFields(relation)
    const tuples = tuplesOf(rows, targetFields(relation), own)
    rows = await store.lookUp(relation.owner, own, tuples, toShare, { more: next ? targetFields(next) : [] })
  }
  return rows
}
