import type { Tx } from '../catalog/index.ts'
import type { KeyedRequest } from '../commit/index.ts'
import type { LockClaim } from '../concurrency/index.ts'
import type { Applied, Returning } from '../dml/index.ts'
import type { Answer } from '../executor/index.ts'
import type { Mutation, Query } from '../query/index.ts'
import type { NamedRow, Params } from '../values/index.ts'

/** One attempt at a global transaction. */
export interface Transaction {
  readonly id: string
  /** The same transaction as users' code sees it, with the admin's rights. */
  readonly tx: Tx
  /** `given` are the rows of the query's `given` row sets, such as a mutation's. */
  query(query: Query, params: Params, given?: readonly NamedRow[]): Promise<Answer>
  apply(mutation: Mutation, params: Params, returning: Returning): Promise<Applied>
}

export interface TransactOptions {
  readonly retries?: number | undefined
  readonly timeoutMs?: number | undefined
  readonly claims?: readonly LockClaim[] | undefined
  /** The only sources that the body can write, if that is known. It may spare the commit some work. */
  readonly writes?: readonly string[] | undefined
  /** A hang-up. It has no effect once the commit has begun. */
  readonly signal?: AbortSignal | undefined
  /** For the log. */
  readonly requestId?: string | undefined
}

export interface Transactions {
  /** Runs the body and commits; runs it again if it loses a conflict. */
  run<T>(body: (transaction: Transaction) => Promise<T>, options?: TransactOptions): Promise<T>
  /** The same, at most once for the key. The body's result is the answer that a repeat gets. */
  runOnce(
    request: KeyedRequest,
    body: (transaction: Transaction) => Promise<string>,
    options?: TransactOptions,
  ): Promise<string>
}
