/**
 * Brings one copy into line: it works off the backlog, rebuilds, and under `localWrites` compares now and then.
 *
 * Rows are read under the scheduler's locks, which a writer holds from before it books a key until it has committed.
 * While the copy is behind nobody else writes it, so the locks are given up before it is written, and a slow copy slows
 * no writer. But under load there would then always be a new debt. So where writers are to take the copy back, the
 * last batch holds the whole entity until it has committed.
 */
import { type Field, partsOf } from '../catalog/index.ts'
import type { LocalCoordinator } from '../commit/index.ts'
import type { LockClaim } from '../concurrency/index.ts'
import { alone, isSame, type Originals, repairRows } from '../dml/index.ts'
import type { Queries, RunContext } from '../executor/index.ts'
import type { RowSet } from '../query/index.ts'
import {
  atMost,
  chunksOf,
  EntenteError,
  hasCode,
  ignore,
  type Logger,
  messageOf,
  must,
  systemClock,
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
  /** Aborts when the federation closes. */
  readonly signal: AbortSignal
}

/** What speaks against a row, and not against the copy as a whole. */
const refusals = [
  'CONSTRAINT_VIOLATION',
  'BAD_INPUT',
  'BAD_SOURCE_VALUE',
  'NO_FRAGMENT',
  'READ_ONLY',
  'SOURCE_ERROR',
] as const

export class ReplicaRepair {
  readonly #copy: Replica

  constructor(
    private readonly tools: RepairDeps,
    private readonly backlog: Backlog,
  ) {
    this.#copy = backlog.copy
  }

  /** Copies some of the backlog, in batches that run side by side. */
  async catchUp(missedRows: readonly MissedRow[]): Promise<void> {
    const { backlog } = this
    await this.#checkOriginals()
    const sizeBefore = backlog.size
    if (missedRows.some(({ refusal }) => refusal)) await this.#lookAgain()
    const repay = (some: readonly MissedRow[]): Promise<void> => this.#repay(some)
    await together([...chunksOf(missedRows, batchRows)].map((batch) => this.#sparing(batch, ({ key }) => key, repay)))
    if (this.#copy.group.form.write === 'primary' || backlog.size === 0) return
    // Writers wait for the last batch, and for any while they outpace the copy.
    if ((backlog.size <= batchRows || backlog.size >= sizeBefore) && this.#canFinish()) await this.#finish()
  }

  async rebuild(rebuild: Rebuild): Promise<void> {
    rebuild.started = true
    // From here on every key is booked. The writers whose keys were not must have ended.
    await this.#holdingEntity(async () => {})
    await this.#lookAgain()
    await this.compare(() => this.backlog.rebuild === rebuild)
    if (this.backlog.staleBecause !== undefined || this.backlog.isEmpty) return
    if (this.backlog.rebuild !== rebuild) {
      throw new EntenteError(
        'LIMIT_EXCEEDED',
        'more than limits.backlogRows were written or refused during the rebuild',
      )
    }
    this.backlog.finish(rebuild)
  }

  async compare(isWanted = (): boolean => true): Promise<void> {
    const { replicaStates, sources, queries, coordinator, signal } = this.tools
    await this.#checkOriginals()
    const choice = new ReplicaChoice(replicaStates, (group) => replicaStates.forTransaction(group).slice(0, 1))
    const original = must(choice.of(this.#copy.group)[0])
    for (const source of [...original.sources, ...this.#copy.sources]) await coordinator.recovered(source)
    if (!replicaStates.isUp(original) || !replicaStates.isUp(this.#copy)) throw interrupted(original)
    const context = { reader: (source: string) => sources.get(source), readable: choice.readable, signal }
    for await (const keys of differingKeys(queries, context, original, this.#copy)) {
      if (!isWanted()) return
      await this.#sparing(
        keys,
        (key) => key,
        (some) => this.#copyRows(some),
      )
    }
    if (choice.lapsed()) throw interrupted(original)
  }

  /** A copy that was restored a moment ago must not be copied from. One that does not answer fails when it is read. */
  async #checkOriginals(): Promise<void> {
    const { replicaStates, coordinator } = this.tools
    const originals = this.#copy.group.copies.filter(
      (copy) => replicaStates.isCurrent(copy) && replicaStates.isUp(copy),
    )
    await checkReplicaIdentities(coordinator, originals)
  }

  /** An operator may have altered the copy's tables to make them fit. */
  async #lookAgain(): Promise<void> {
    for (const part of partsOf(this.#copy.form)) await this.tools.tables.refresh(part)
  }

  /** Halves a batch that is refused, until the rows at fault stand alone. Those are parked. */
  async #sparing<T>(
    items: readonly T[],
    keyOf: (item: T) => Tuple,
    copy: (items: readonly T[]) => Promise<void>,
  ): Promise<void> {
    try {
      await copy(items)
    } catch (error) {
      if (!hasCode(error, ...refusals)) throw error
      if (items.length === 1) return this.#park(keyOf(must(items[0])), messageOf(error))
      const half = items.length >> 1
      for (const some of [items.slice(0, half), items.slice(half)]) await this.#sparing(some, keyOf, copy)
    }
  }

  #park(key: Tuple, reason: string): void {
    if (!this.backlog.park(key, reason)) return
    const { group, form } = this.#copy
    const row = describeKey(rowOf(group.entity.key, key), group.entity.key)
    const about = { entity: group.entity.name, copy: form.name, row, error: reason }
    this.tools.logger.warn(about, 'a copy has refused a row, which is parked. See: entente copies status')
  }

  async #repay(missedRows: readonly MissedRow[]): Promise<void> {
    let settle = ignore
    const keys = missedRows.map(({ key }) => key)
    await this.#copyRows(keys, () => {
      settle = this.#settlement(missedRows)
    })
    settle()
  }

  #canFinish(): boolean {
    const nowMs = Date.now()
    return [...this.backlog.missedRows].every(({ refusal, doubtUntilMs }) => !refusal && doubtUntilMs <= nowMs)
  }

  /** A refusal here is left to the next batch, which finds the row at fault. */
  async #finish(): Promise<void> {
    const finishing = this.#holdingEntity(async (store) => {
      const missedRows = this.backlog.due(batchRows)
      const keys = missedRows.map(({ key }) => key)
      const settle = this.#settlement(missedRows)
      await this.#write(store, keys, await this.#read(store, keys))
      return settle
    })
    await this.#doubting(finishing, () => [...this.backlog.missedRows].map(({ key }) => key)).then(
      (settle) => settle(),
      (error: unknown) => (hasCode(error, ...refusals) ? undefined : Promise.reject(error)),
    )
  }

  /** To be made while the keys are locked, and called when the copy has their rows. */
  #settlement(missedRows: readonly MissedRow[]): () => void {
    const seen = missedRows.map((missedRow) => [missedRow, missedRow.version] as const)
    const readAtMs = Date.now()
    return () => {
      for (const [missedRow, version] of seen) this.backlog.settle(missedRow, version, readAtMs)
    }
  }

  async #copyRows(keys: readonly Tuple[], whenLocked?: () => void): Promise<void> {
    const { transactions, replicaStates, signal } = this.tools
    const { group, form, sources } = this.#copy
    const claims: LockClaim[] = [{ entity: group.entity, where: covering(group.entity.key, keys), mode: 'share' }]
    // Others write a copy that is current, and mend the copies within a copy.
    const isShared = replicaStates.isCurrent(this.#copy) || formsOf(form).some(({ kind }) => kind === 'replicas')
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
    await this.#doubting(copying(), () => keys)
  }

  #doubting<T>(copying: Promise<T>, keys: () => readonly Tuple[]): Promise<T> {
    return copying.catch((error: unknown) => {
      if (hasCode(error, 'OUTCOME_UNKNOWN')) this.backlog.recordMissed(keys(), true)
      throw error
    })
  }

  #holdingEntity<T>(body: (store: RepairStore) => Promise<T>): Promise<T> {
    const { transactions, signal } = this.tools
    const { group, form, sources } = this.#copy
    const claims: LockClaim[] = [{ entity: group.entity, where: always, mode: 'share' }]
    return transactions.runRepair(form, body, { claims, signal, timeoutMs: entityHoldMsMax, writes: sources })
  }

  #read(store: RepairStore, keys: readonly Tuple[]): Promise<Originals> {
    const { group } = this.#copy
    const rows = keys.map((key) => rowOf(group.entity.key, key))
    return store.readOriginals(group.entity, rows)
  }

  #write(store: RepairStore, keys: readonly Tuple[], originals: Originals): Promise<void> {
    const { group, form } = this.#copy
    if (this.backlog.staleBecause !== undefined) throw new EntenteError('SOURCE_UNAVAILABLE', `${form.name} is stale`)
    const rows = keys.map((key) => rowOf(group.entity.key, key))
    return repairRows(store, group.entity, form, rows, originals)
  }
}

const interrupted = ({ form }: Replica): EntenteError =>
  new EntenteError('SOURCE_UNAVAILABLE', `the comparison with ${form.name} was interrupted, and will start again`)

// Finds the keys at which one copy differs from another. It takes no locks, and holds one batch of rows at a time.

/** First the rows that `copy` has in excess, since they may hold unique values that the others need. */
async function* differingKeys(
  queries: Queries,
  context: RunContext,
  original: Replica,
  copy: Replica,
): AsyncIterable<Tuple[]> {
  const { entity, form } = copy.group
  const { key } = entity
  const rowsOf = (one: Replica, where: RowSet['where']): RowSet => ({
    entity: alone(entity, one.form),
    origin: 'all',
    where,
    order: [],
    distinctOn: [],
  })

  /** The keys of the rows of `one` that have no equal in `other`, in these fields. */
  async function* unmatched(one: Replica, other: Replica, fields: readonly Field[]): AsyncIterable<Tuple[]> {
    for await (const batch of queries.prepareRows(rowsOf(one, always), fields).stream([], context)) {
      for (const some of chunksOf(batch, batchRows)) {
        const rows = some.map((cells) => rowOf(fields, cells))
        const twins = new Map((await lookUp(other, fields, rows)).map((twin) => [keyIn(twin, key), twin]))
        const differs = (row: NamedRow): boolean => {
          const twin = twins.get(keyIn(row, key))
          return !twin || fields.some((field) => !isSame(cellOf(row, field), cellOf(twin, field)))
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

  yield* unmatched(copy, original, key)
  yield* unmatched(original, copy, [...form.fields])
}

/** Looks now whether the copies' sources were restored, which makes those copies stale. Silent ones are left out. */
export function checkReplicaIdentities(
  coordinator: Pick<LocalCoordinator, 'checkIdentity'>,
  copies: readonly Replica[],
): Promise<void> {
  const sources = [...new Set(copies.flatMap((copy) => copy.sources))]
  return atMost(systemClock, pingMsMax, Promise.allSettled(sources.map((source) => coordinator.checkIdentity(source))))
}
