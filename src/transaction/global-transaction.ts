/**
 * One attempt at a global transaction, from its first lock to its commit or rollback.
 *
 * It owns the three things that an attempt acquires, and releases them in a fixed order: its `branches` at the sources
 * end first, then its choice of `replicas`, and its scheduler `locks` last. Its `state` is the only record of how far
 * it has come; the scheduler and the coordinator read it through `TransactionHandle`.
 */
import type { Entity, Field, Placement, Tx } from '../catalog/index.ts'
import type { Branches, CommitHints, Coordinator, Receipt, ReplicaFallback } from '../commit/index.ts'
import {
  isRunning,
  type LockClaim,
  type Scheduler,
  type TransactionHandle,
  type TransactionLocks,
  type TransactionState,
} from '../concurrency/index.ts'
import { ConstraintChecker } from '../constraints/index.ts'
import { type Applied, type DmlContext, insert, ReadSet, type Returning, remove, update } from '../dml/index.ts'
import type { Answer } from '../executor/index.ts'
import type { Mutation, Query, RowSet } from '../query/index.ts'
import { EntenteError, hasCode, ignore, invariant } from '../runtime/index.ts'
import { type Lock, type Sources, StaleDescription, suggestsAlteration } from '../source/index.ts'
import { LockingRowStore, type RepairStore, type ReplicaSession, type RowStoreDeps, toShare } from '../storage/index.ts'
import type { NamedRow, Params } from '../values/index.ts'
import type { Transaction } from './contract.ts'
import { createTx } from './library.ts'

export interface TransactionDeps extends RowStoreDeps {
  readonly sources: Sources
  readonly scheduler: Scheduler
  readonly coordinator: Coordinator
  /** Absent where no entity has replicas. */
  readonly openReplicas?: ((handle: TransactionHandle, repairs?: Placement) => ReplicaSession) | undefined
}

/** What all attempts of one transaction have in common. */
export interface TransactionRequest<T> extends CommitHints {
  readonly age: number
  readonly body: (transaction: Transaction, store: RepairStore) => Promise<T>
  readonly claims: readonly LockClaim[] | undefined
  /** The replica that it repairs, if that is its purpose. */
  readonly repairs: Placement | undefined
  /** Present if the request has an idempotency key. */
  readonly receipt: ((result: T) => Receipt) | undefined
}

const nextStates: Record<TransactionState, readonly TransactionState[]> = {
  active: ['validating', 'aborting'],
  validating: ['committing', 'aborting'],
  committing: ['ended'],
  aborting: ['ended'],
  ended: [],
}

export class GlobalTransaction<T> implements TransactionHandle, Transaction {
  readonly id: string
  readonly age: number
  readonly signal: AbortSignal
  #state: TransactionState = 'active'
  readonly #locks: TransactionLocks
  readonly #branches: Branches
  readonly #replicas: ReplicaSession | undefined
  readonly #store: LockingRowStore
  readonly #readSet = new ReadSet()
  readonly #checker: ConstraintChecker
  /** The version of the table descriptions when the attempt began. */
  readonly #descriptionsVersion: number
  readonly #abortController = new AbortController()
  /** Stops waiting for the body. */
  #interrupt: (reason: unknown) => void = ignore
  /** The body's last pending call. Calls run one at a time, in the order in which they were made. */
  #queue: Promise<unknown> | undefined
  /** A failure that the body may catch, but after which the attempt cannot commit. */
  #fatalError: { readonly error: unknown } | undefined
  /** The last `CONFLICT` of a read with `wait: false`. To retry for it would amount to waiting. */
  #noWaitConflict: unknown
  /** Set during validation, if replicas were written. */
  #fallback: ReplicaFallback | undefined
  #tx: Tx | undefined
  #ruleTx: Tx | undefined

  constructor(
    private readonly deps: TransactionDeps,
    private readonly request: TransactionRequest<T>,
    readonly restarts: number,
  ) {
    this.id = deps.coordinator.nextId()
    this.age = request.age
    this.signal = this.#abortController.signal
    this.#descriptionsVersion = deps.sources.version
    this.#branches = deps.coordinator.begin(this, request.receipt !== undefined, request)
    this.#locks = deps.scheduler.begin(this)
    this.#replicas = deps.openReplicas?.(this, request.repairs)
    this.#store = new LockingRowStore(deps, this.#locks, this.#branches, this.#replicas, this.signal)
    this.#checker = new ConstraintChecker(this.#store, () => this.#readOnlyTx)
  }

  get state(): TransactionState {
    return this.#state
  }

  async run(): Promise<T> {
    let committed = false
    let inDoubt = false
    try {
      const result = await this.#runUntilCommit().catch((error: unknown) => this.#rollBack(error))
      await this.#branches.commit(this.request.receipt?.(result), this.#fallback)
      committed = true
      return result
    } catch (error) {
      inDoubt = hasCode(error, 'OUTCOME_UNKNOWN')
      throw error
    } finally {
      this.#enter('ended')
      this.#replicas?.end(inDoubt)
      this.#locks.end(committed)
    }
  }

  abort(reason: EntenteError): void {
    if (!isRunning(this)) return
    this.#abortController.abort(reason)
    this.#interrupt(reason)
  }

  /** After `run` has failed: whether another attempt may succeed. Outdated table descriptions are replaced first. */
  async isWorthRetrying(error: unknown): Promise<boolean> {
    const { sources } = this.deps
    if (error instanceof StaleDescription) await sources.redescribe(error.source, error.table).catch(ignore)
    if (suggestsAlteration(error)) return sources.alteredSince(this.#descriptionsVersion, this.#store.tablesUsed)
    if (hasCode(error, 'SOURCE_UNAVAILABLE')) return this.#replicas?.canFailOver() ?? false
    return hasCode(error, 'CONFLICT') && (error !== this.#noWaitConflict || error instanceof StaleDescription)
  }

  get tx(): Tx {
    this.#tx ??= createTx(this.#store.catalog, {
      rows: (rows, fields, params, lock) => this.#enqueue(() => this.#readRows(rows, fields, params, lock), lock),
      apply: (mutation, params, returning) =>
        this.#enqueue(async () => {
          const applied = await this.#apply(mutation, params, returning)
          if (returning) await this.#addToReadSet(mutation.entity, applied.rows)
          return applied
        }),
    })
    return this.#tx
  }

  query(query: Query, params: Params, given?: readonly NamedRow[]): Promise<Answer> {
    return this.#enqueue(() => this.#store.query(query, params, given))
  }

  apply(mutation: Mutation, params: Params, returning: Returning): Promise<Applied> {
    return this.#enqueue(() => this.#apply(mutation, params, returning))
  }

  #enter(state: TransactionState): void {
    invariant(nextStates[this.#state].includes(state), 'a transaction moves through its states in order')
    this.#state = state
  }

  /** Runs the body and validates. An abort rejects at once, even while user code waits for something else. */
  async #runUntilCommit(): Promise<T> {
    const result = await new Promise<T>((resolve, reject) => {
      this.#interrupt = reject
      this.#runAndValidate().then(resolve, reject)
    })
    this.signal.throwIfAborted()
    this.#enter('committing')
    return result
  }

  async #runAndValidate(): Promise<T> {
    const { claims, body } = this.request
    if (claims) await this.#locks.declare(claims)
    const result = await body(this, this.#store)
    while (this.#queue) await this.#queue
    // The attempt may have been aborted, and even have ended, while its body ran.
    if (this.#state !== 'active') throw ended()
    this.#enter('validating')
    await this.#guard(() => this.#checker.checkDeferred())
    if (this.#fatalError) throw this.#fatalError.error
    await this.#locks.validate()
    if (this.#replicas) this.#fallback = await this.#replicas.prepare()
    return result
  }

  /** Rejects with the first cause of the failure, which the body may have caught or wrapped. */
  async #rollBack(error: unknown): Promise<never> {
    const conflict = hasCode(this.#fatalError?.error, 'CONFLICT') ? this.#fatalError?.error : undefined
    const cause: unknown = this.signal.aborted ? this.signal.reason : (conflict ?? error)
    if (this.#queue) this.#abortController.abort(ended())
    this.#enter('aborting')
    await this.#store.writesSettled()
    await this.#branches.rollback()
    throw cause
  }

  async #apply(mutation: Mutation, params: Params, returning: Returning): Promise<Applied> {
    const statement = { store: this.#store, checker: this.#checker, readSet: this.#readSet, params }
    const applied = await perform(statement, mutation, returning)
    await this.#checker.checkStatement()
    return applied
  }

  /** What a rule's function is given. It runs inside another call, so its own calls must bypass the queue. */
  get #readOnlyTx(): Tx {
    this.#ruleTx ??= createTx(this.#store.catalog, {
      rows: (rows, fields, params, lock) => this.#guard(() => this.#store.rows(rows, fields, params, lock), lock),
      apply: () => Promise.reject(new EntenteError('READ_ONLY', 'a rule may read, but not write')),
    })
    return this.#ruleTx
  }

  async #readRows(rows: RowSet, fields: readonly Field[], params: Params, lock: Lock): Promise<NamedRow[]> {
    const found = await this.#store.rows(rows, fields, params, lock)
    await this.#addToReadSet(rows.entity, found)
    return found
  }

  async #addToReadSet(entity: Entity, rows: readonly NamedRow[]): Promise<void> {
    if (await this.#store.lacksRowLocks(entity)) for (const row of rows) this.#readSet.note(entity, row)
  }

  #enqueue<R>(call: () => Promise<R>, lock = toShare): Promise<R> {
    if (this.#state !== 'active') return Promise.reject(this.signal.aborted ? this.signal.reason : ended())
    const start = (): Promise<R> => this.#guard(call, lock)
    const result = this.#queue ? this.#queue.then(start) : start()
    const leave = (): void => {
      if (this.#queue === last) this.#queue = undefined
    }
    const last: Promise<void> = result.then(leave, leave)
    this.#queue = last
    return result
  }

  /** Runs one call. The attempt survives its failure only if that is a refusal which had no effect at any source. */
  async #guard<R>(call: () => Promise<R>, { wait }: Lock = toShare): Promise<R> {
    if (this.#fatalError) throw this.#fatalError.error
    if (!isRunning(this)) throw ended()
    const { effects } = this.#store
    try {
      return await call()
    } catch (error) {
      const isNoWaitConflict = !wait && hasCode(error, 'CONFLICT') && !this.signal.aborted
      const isHarmless = isNoWaitConflict || hasCode(error, ...refusals)
      if (!isHarmless || effects !== this.#store.effects) this.#fatalError ??= { error }
      if (isNoWaitConflict) this.#noWaitConflict = error
      throw error
    }
  }
}

function perform(statement: DmlContext, mutation: Mutation, returning: Returning): Promise<Applied> {
  switch (mutation.kind) {
    case 'insert':
      return insert(statement, mutation, returning !== false)
    case 'update':
      return update(statement, mutation, returning)
    case 'delete':
      return remove(statement, mutation, returning !== false)
  }
}

const refusals = [
  'BAD_INPUT',
  'RULE_VIOLATION',
  'CONSTRAINT_VIOLATION',
  'NO_FRAGMENT',
  'READ_ONLY',
  'BAD_SOURCE_VALUE',
  'LIMIT_EXCEEDED',
] as const

const ended = (): EntenteError =>
  new EntenteError('BAD_INPUT', 'the transaction has ended: await every call of tx within its body')
