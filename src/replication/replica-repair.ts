/**
 * Repairs one replica: it copies the rows in its backlog, rebuilds it, and under `localWrites` compares it with the
 * first replica periodically.
 *
 * Rows are read under the scheduler's locks, which a writer holds from before it adds a key to the backlog until it has
 * committed. Nobody else writes a replica that is behind, so the locks are released before it is written, and a slow
 * replica delays no writer. Under load, though, the backlog would then never be empty. So where writers must resume
 * writing the replica, the last batch locks the whole entity until it has committed.
 */
import { type Field, partsOf } from '../catalog/index.ts'
import type { LocalCoordinator } from '../commit/index.ts'
import type { LockClaim } from '../concurrency/index.ts'
import { isSame, type Originals, repairRows, restrictedTo } from '../dml/index.ts'
import type { Queries, RunContext } from '../executor/index.ts'
import type { RowSet } from '../query/index.ts'
import {
  atMost,
  type Clock,
  chunksOf,
  EntenteError,
  hasCode,
  ignore,
  type Logger,
  messageOf,
  must,
  together,
} from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import {
  cellOf,
  covering,
  describeKey,
  formsOf,
  keyIn,
  type PartTables,
  type RepairStore,
  rowOf,
  rowsWhere,
  type Tuple,
  tuplesOf,
} from '../storage/index.ts'
import type { TransactionRunner } from '../transaction/index.ts'
import { always, type NamedRow, param } from '../values/index.ts'
import type { Backlog, MissedRow, Rebuild } from './backlog.ts'
import { batchRows, entityHoldMsMax, pingMsMax } from './bounds.ts'
import type { Replica } from './groups.ts'
import { ReplicaChoice } from './replica-choice.ts'
import type { ReplicaStates } from './replica-states.ts'

export interface RepairDeps {
  readonly replicaStates: ReplicaStates
  readonly sources: Sources
  readonly queries: Queries
  readonly tables: PartTables
  readonly transactions: Pick<TransactionRunner, 'runRepair'>
  readonly coordinator: Pick<LocalCoordinator, 'recovered' | 'checkIdentity'>
  readonly logger: Logger
  readonly clock: Clock
  /** Aborts when the federation closes. */
  readonly signal: AbortSignal
}

/** The errors that concern a single row, and not the replica as a whole. */
const refusals = [
  'CONSTRAINT_VIOLATION',
  'BAD_INPUT',
  'BAD_SOURCE_VALUE',
  'NO_FRAGMENT',
  'READ_ONLY',
  'SOURCE_ERROR',
] as const

export class ReplicaRepair {
  readonly #replica: Replica

  constructor(
    private readonly deps: RepairDeps,
    private readonly backlog: Backlog,
  ) {
    this.#replica = backlog.replica
  }

  /** Copies some rows of the backlog, in parallel batches. */
  async catchUp(missedRows: readonly MissedRow[]): Promise<void> {
    const { backlog } = this
    await this.#checkOriginals()
    const sizeBefore = backlog.size
    if (missedRows.some(({ refusal }) => refusal)) await this.#redescribe()
    const copyMissed = (some: readonly MissedRow[]): Promise<void> => this.#copyMissed(some)
    const batches = [...chunksOf(missedRows, batchRows)]
    await together(batches.map((batch) => this.#bisecting(batch, ({ key }) => key, copyMissed)))
    if (this.#replica.group.form.write === 'primary' || backlog.size === 0) return
    // Block writers for the last batch, or for any batch if the backlog is not shrinking.
    if ((backlog.size <= batchRows || backlog.size >= sizeBefore) && this.#canFinish()) await this.#finish()
  }

  async rebuild(rebuild: Rebuild): Promise<void> {
    rebuild.started = true
    // From now on every written key enters the backlog. Taking the lock waits for the writers that began earlier.
    await this.#holdingEntity(async () => {})
    await this.#redescribe()
    await this.compare(() => this.backlog.rebuild === rebuild)
    if (this.backlog.staleBecause !== undefined || this.backlog.isEmpty) return
    if (this.backlog.rebuild !== rebuild) {
      const message = 'more than limits.backlogRows were written or refused during the rebuild'
      throw new EntenteError('LIMIT_EXCEEDED', message)
    }
    this.backlog.finish(rebuild)
  }

  async compare(isWanted = (): boolean => true): Promise<void> {
    const { replicaStates, sources, queries, coordinator, signal } = this.deps
    await this.#checkOriginals()
    const choice = new ReplicaChoice(replicaStates, (group) => replicaStates.forTransaction(group).slice(0, 1))
    const original = must(choice.of(this.#replica.group)[0])
    for (const source of [...original.sources, ...this.#replica.sources]) await coordinator.recovered(source)
    if (!replicaStates.isUp(original) || !replicaStates.isUp(this.#replica)) throw interrupted(original)
    const context = { reader: (source: string) => sources.get(source), readable: choice.readable, signal }
    for await (const keys of differingKeys(queries, context, original, this.#replica)) {
      if (!isWanted()) return
      await this.#bisecting(
        keys,
        (key) => key,
        (some) => this.#copyRows(some),
      )
    }
    if (choice.lapsed()) throw interrupted(original)
  }

  /** Rows must not be copied from a source that was just restored. One that does not reply fails later, when read. */
  async #checkOriginals(): Promise<void> {
    const { replicaStates } = this.deps
    const originals = this.#replica.group.replicas.filter(
      (replica) => replicaStates.isCurrent(replica) && replicaStates.isUp(replica),
    )
    await checkReplicaIdentities(this.deps, originals)
  }

  /** An operator may have altered the replica's tables to make them fit. */
  async #redescribe(): Promise<void> {
    for (const part of partsOf(this.#replica.form)) await this.deps.tables.refresh(part)
  }

  /** Splits a refused batch in half until the offending rows are isolated, and parks those. */
  async #bisecting<T>(
    items: readonly T[],
    keyOf: (item: T) => Tuple,
    run: (items: readonly T[]) => Promise<void>,
  ): Promise<void> {
    try {
      await run(items)
    } catch (error) {
      if (!hasCode(error, ...refusals)) throw error
      if (items.length === 1) return this.#park(keyOf(must(items[0])), messageOf(error))
      const half = items.length >> 1
      for (const some of [items.slice(0, half), items.slice(half)]) await this.#bisecting(some, keyOf, run)
    }
  }

  #park(key: Tuple, reason: string): void {
    if (!this.backlog.park(key, reason)) return
    const { group, form } = this.#replica
    const row = describeKey(rowOf(group.entity.key, key), group.entity.key)
    const about = { entity: group.entity.name, copy: form.name, row, error: reason }
    this.deps.logger.warn(about, 'a copy has refused a row, which is parked. See: entente copies status')
  }

  async #copyMissed(missedRows: readonly MissedRow[]): Promise<void> {
    let settle = ignore
    const keys = missedRows.map(({ key }) => key)
    await this.#copyRows(keys, () => {
      settle = this.#settlement(missedRows)
    })
    settle()
  }

  #canFinish(): boolean {
    const nowMs = this.deps.clock.now()
    return [...this.backlog.missedRows].every(({ refusal, doubtUntilMs }) => !refusal && doubtUntilMs <= nowMs)
  }

  /** Copies the last batch while the entity is locked. If a row is refused, the next round finds out which. */
  async #finish(): Promise<void> {
    const finishing = this.#holdingEntity(async (store) => {
      const missedRows = this.backlog.due(batchRows)
      const keys = missedRows.map(({ key }) => key)
      const settle = this.#settlement(missedRows)
      await this.#write(store, keys, await this.#read(store, keys))
      return settle
    })
    await this.#requeuingInDoubt(finishing, () => [...this.backlog.missedRows].map(({ key }) => key)).then(
      (settle) => settle(),
      (error: unknown) => (hasCode(error, ...refusals) ? undefined : Promise.reject(error)),
    )
  }

  /** Call this while the keys are locked, and its result once the rows are copied, to clear them from the backlog. */
  #settlement(missedRows: readonly MissedRow[]): () => void {
    const seen = missedRows.map((missedRow) => [missedRow, missedRow.version] as const)
    const readAtMs = this.deps.clock.now()
    return () => {
      for (const [missedRow, version] of seen) this.backlog.settle(missedRow, version, readAtMs)
    }
  }

  async #copyRows(keys: readonly Tuple[], whenLocked?: () => void): Promise<void> {
    const { transactions, replicaStates, signal } = this.deps
    const { group, form, sources } = this.#replica
    const claims: LockClaim[] = [{ entity: group.entity, where: covering(group.entity.key, keys), mode: 'share' }]
    // Keep the locks while writing if others may write too: the replica is current, or has replicas nested in it.
    const isShared = replicaStates.isCurrent(this.#replica) || formsOf(form).some(({ kind }) => kind === 'replicas')
    const copying = async (): Promise<void> => {
      const originals = await transactions.runRepair(
        form,
        async (store) => {
          whenLocked?.()
          const read = await this.#read(store, keys)
          if (isShared) await this.#write(store, keys, read)
          return read
        },
        { claims, signal, writes: sources },
      )
      if (!isShared)
        await transactions.runRepair(form, (store) => this.#write(store, keys, originals), { signal, writes: sources })
    }
    await this.#requeuingInDoubt(copying(), () => keys)
  }

  #requeuingInDoubt<T>(copying: Promise<T>, keys: () => readonly Tuple[]): Promise<T> {
    return copying.catch((error: unknown) => {
      if (hasCode(error, 'OUTCOME_UNKNOWN')) this.backlog.recordMissed(keys(), true)
      throw error
    })
  }

  #holdingEntity<T>(body: (store: RepairStore) => Promise<T>): Promise<T> {
    const { transactions, signal } = this.deps
    const { group, form, sources } = this.#replica
    const claims: LockClaim[] = [{ entity: group.entity, where: always, mode: 'share' }]
    return transactions.runRepair(form, body, { claims, signal, timeoutMs: entityHoldMsMax, writes: sources })
  }

  #read(store: RepairStore, keys: readonly Tuple[]): Promise<Originals> {
    const { group } = this.#replica
    const rows = keys.map((key) => rowOf(group.entity.key, key))
    return store.readOriginals(group.entity, rows)
  }

  #write(store: RepairStore, keys: readonly Tuple[], originals: Originals): Promise<void> {
    const { group, form } = this.#replica
    if (this.backlog.staleBecause !== undefined) throw new EntenteError('SOURCE_UNAVAILABLE', `${form.name} is stale`)
    const rows = keys.map((key) => rowOf(group.entity.key, key))
    return repairRows(store, group.entity, form, rows, originals)
  }
}

const interrupted = ({ form }: Replica): EntenteError =>
  new EntenteError('SOURCE_UNAVAILABLE', `the comparison with ${form.name} was interrupted, and will start again`)

/**
 * Finds the keys at which a replica differs from the original, without locks and one batch at a time. The replica's
 * surplus rows come first, since they may hold unique values that other rows need.
 */
async function* differingKeys(
  queries: Queries,
  context: RunContext,
  original: Replica,
  replica: Replica,
): AsyncIterable<Tuple[]> {
  const { entity, form } = replica.group
  const { key } = entity
  const rowsOf = (one: Replica, where: RowSet['where']): RowSet => rowsWhere(restrictedTo(entity, one.form), where)

  /** The keys of the rows of `one` that have no equal in `other`, in these fields. */
  async function* unmatched(one: Replica, other: Replica, fields: readonly Field[]): AsyncIterable<Tuple[]> {
    for await (const batch of queries.prepareRows(rowsOf(one, always), fields).stream([], context)) {
      for (const some of chunksOf(batch, batchRows)) {
        const rows = some.map((cells) => rowOf(fields, cells))
        const counterparts = new Map((await lookUp(other, fields, rows)).map((row) => [keyIn(row, key), row]))
        const differs = (row: NamedRow): boolean => {
          const counterpart = counterparts.get(keyIn(row, key))
          return !counterpart || fields.some((field) => !isSame(cellOf(row, field), cellOf(counterpart, field)))
        }
        const keys = tuplesOf(rows.filter(differs), key)
        if (keys.length > 0) yield keys
      }
    }
  }

  async function lookUp(one: Replica, fields: readonly Field[], rows: readonly NamedRow[]): Promise<NamedRow[]> {
    const params: unknown[] = []
    const where = covering(key, tuplesOf(rows, key), (value) => param(params.push(value) - 1))
    const found = await queries.prepareRows(rowsOf(one, where), fields).run(params, context)
    return found.map((cells) => rowOf(fields, cells))
  }

  yield* unmatched(replica, original, key)
  yield* unmatched(original, replica, [...form.fields])
}

/** Checks now whether the replicas' sources were restored, which makes them stale. Skips those that do not reply. */
export function checkReplicaIdentities(
  { coordinator, clock }: Pick<RepairDeps, 'coordinator' | 'clock'>,
  replicas: readonly Replica[],
): Promise<void> {
  const sources = [...new Set(replicas.flatMap((replica) => replica.sources))]
  return atMost(clock, pingMsMax, Promise.allSettled(sources.map((source) => coordinator.checkIdentity(source))))
}
