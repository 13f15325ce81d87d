/** One run of a transaction's body, from its first lock to its commit or rollback. */

import type { Entity, Field, Tx } from '../catalog/index.ts'
import type { Branches, CommitHints, Coordinator, Receipt } from '../commit/index.ts'
import type { LockClaim, Scheduler, TransactionHandle } from '../concurrency/index.ts'
import { ConstraintChecker } from '../constraints/index.ts'
import { type Applied, type DmlContext, insert, type Returning, remove, update } from '../dml/index.ts'
import type { Answer } from '../executor/index.ts'
import type { Mutation, Query, RowSet } from '../query/index.ts'
import { EntenteError, hasCode, ignore } from '../runtime/index.ts'
import type { Lock } from '../source/index.ts'
import { RowStore, type RowStoreDeps, toShare } from '../storage/index.ts'
import type { NamedRow, Params } from '../values/index.ts'
import type { Transaction } from './contract.ts'
import { createTx } from './library.ts'

export interface TransactionDeps extends RowStoreDeps {
  readonly scheduler: Scheduler
  readonly coordinator: Coordinator
}

export interface TransactionRequest<T> extends CommitHints {
  readonly age: number
  readonly body: (attempt: GlobalTransaction<T>) => Promise<T>
  readonly claims: readonly LockClaim[] | undefined
  /** Present if the request has an idempotency key. */
  readonly receipt: ((result: T) => Receipt) | undefined
}

export class GlobalTransaction<T> implements TransactionHandle, Transaction {
  readonly id: string
  readonly age: number
  readonly signal: AbortSignal
  readonly store: RowStore
  finishing = false
  /** What was last thrown at a call that would not wait for a lock. Running again for it would be waiting. */
  refusal: unknown
  readonly #terms: TransactionRequest<T>
  readonly #stop = new AbortController()
  readonly #work: Branches
  readonly #checker: ConstraintChecker
  /** Calls run one at a time, in the order in which they were made. */
  #queue: Promise<unknown> | undefined
  /** A failure that the body may catch, but that the attempt cannot survive. */
  #fatalError: { readonly error: unknown } | undefined
  #interrupt: (reason: unknown) => void = ignore
  #closed = false
  #tx: Tx | undefined
  #ruleTx: Tx | undefined

  constructor(
    deps: TransactionDeps,
    terms: TransactionRequest<T>,
    readonly restarts: number,
  ) {
    this.id = deps.coordinator.nextId()
    this.age = terms.age
    this.signal = this.#stop.signal
    this.#terms = terms
    this.#work = deps.coordinator.begin(this, terms.receipt !== undefined, terms)
    this.store = new RowStore(deps, this.#work, deps.scheduler.begin(this), this)
    this.#checker = new ConstraintChecker(this.store, () => this.#readOnlyTx)
  }

  async run(): Promise<T> {
    const { schedule, copies } = this.store
    let committed = false
    try {
      const result = await this.#reachDecision().catch((error: unknown) => this.#rollBack(error))
      await this.#work.commit(this.#terms.receipt?.(result), copies)
      committed = true
      return result
    } catch (error) {
      if (hasCode(error, 'OUTCOME_UNKNOWN')) copies?.doubt()
      throw error
    } finally {
      copies?.end()
      schedule.end(committed)
    }
  }

  abort(reason: EntenteError): void {
    if (this.finishing) return
    this.#stop.abort(reason)
    this.#interrupt(reason)
  }

  get tx(): Tx {
    this.#tx ??= createTx(this.store.catalog, {
      rows: (rows, fields, params, lock) => this.#enqueue(() => this.#see(rows, fields, params, lock), lock),
      apply: (mutation, params, returning) =>
        this.#enqueue(async () => {
          const applied = await this.#apply(mutation, params, returning)
          if (returning) await this.#noteSeen(mutation.entity, applied.rows)
          return applied
        }),
    })
    return this.#tx
  }

  query(query: Query, params: Params, given?: readonly NamedRow[]): Promise<Answer> {
    return this.#enqueue(() => this.store.query(query, params, toShare, given))
  }

  apply(mutation: Mutation, params: Params, returning: Returning): Promise<Applied> {
    return this.#enqueue(() => this.#apply(mutation, params, returning))
  }

  async #apply(mutation: Mutation, params: Params, returning: Returning): Promise<Applied> {
    const statement = { store: this.store, checker: this.#checker, params }
    const applied = await perform(statement, mutation, returning)
    await this.#checker.settle()
    return applied
  }

  /** A rule runs within another call, so its own calls do not queue. */
  get #readOnlyTx(): Tx {
    this.#ruleTx ??= createTx(this.store.catalog, {
      rows: (rows, fields, params, lock) => this.#guard(() => this.store.rows(rows, fields, params, lock), lock),
      apply: () => Promise.reject(new EntenteError('READ_ONLY', 'a rule may read, but not write')),
    })
    return this.#ruleTx
  }

  async #see(rows: RowSet, fields: readonly Field[], params: Params, lock: Lock): Promise<NamedRow[]> {
    const found = await this.store.rows(rows, fields, params, lock)
    await this.#noteSeen(rows.entity, found)
    return found
  }

  async #noteSeen(entity: Entity, rows: readonly NamedRow[]): Promise<void> {
    if (await this.store.tables.lacksLocks(entity)) for (const row of rows) this.store.readSet.note(entity, row)
  }

  /** An abort ends the attempt at once, even while users' code sleeps. */
  async #reachDecision(): Promise<T> {
    const result = await new Promise<T>((resolve, reject) => {
      this.#interrupt = reject
      this.#runBody().then(resolve, reject)
    })
    this.signal.throwIfAborted()
    this.finishing = true
    return result
  }

  async #runBody(): Promise<T> {
    const { claims, body } = this.#terms
    if (claims) await this.store.schedule.declare(claims)
    const result = await body(this)
    while (this.#queue) await this.#queue
    this.#closed = true
    await this.#guard(() => this.#checker.conclude())
    if (this.#fatalError) throw this.#fatalError.error
    await this.store.schedule.validate()
    if (this.store.copies) await this.store.copies.record()
    return result
  }

  async #rollBack(error: unknown): Promise<never> {
    const lost = hasCode(this.#fatalError?.error, 'CONFLICT') ? this.#fatalError?.error : undefined
    const cause: unknown = this.signal.aborted ? this.signal.reason : (lost ?? error)
    if (this.#queue) this.#stop.abort(ended())
    this.#closed = true
    this.finishing = true
    await Promise.allSettled(this.store.writing.values())
    await this.#work.rollback()
    throw cause
  }

  #enqueue<R>(call: () => Promise<R>, lock = toShare): Promise<R> {
    if (this.#closed) return Promise.reject(this.signal.aborted ? this.signal.reason : ended())
    const start = (): Promise<R> => this.#guard(call, lock)
    const result = this.#queue ? this.#queue.then(start) : start()
    const leave = (): void => {
      if (this.#queue === last) this.#queue = undefined
    }
    const last: Promise<void> = result.then(leave, leave)
    this.#queue = last
    return result
  }

  /** The body may go on after a refusal that left no trace, and after no other. */
  async #guard<R>(call: () => Promise<R>, { wait }: Lock = toShare): Promise<R> {
    if (this.#fatalError) throw this.#fatalError.error
    if (this.finishing) throw ended()
    const { commitments } = this.store
    try {
      return await call()
    } catch (error) {
      const isRefusal = !wait && hasCode(error, 'CONFLICT') && !this.signal.aborted
      const isHarmless = isRefusal || hasCode(error, ...refusals)
      if (!isHarmless || commitments !== this.store.commitments) this.#fatalError ??= { error }
      if (isRefusal) this.refusal = error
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
