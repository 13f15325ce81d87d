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
  /** The same transaction as user code sees it, with the admin's rights. */
  readonly tx: Tx
  /** `given` supplies the rows of the query's `given` row sets, such as those that a mutation returned. */
  query(query: Query, params: Params, given?: readonly NamedRow[]): Promise<Answer>
  apply(mutation: Mutation, params: Params, returning: Returning): Promise<Applied>
}

export interface TransactOptions {
  readonly retries?: number | undefined
  readonly timeoutMs?: number | undefined
  readonly claims?: readonly LockClaim[] | undefined
  /** The only sources that the body can write, if known. The commit may then skip recording undo images. */
  readonly writes?: readonly string[] | undefined
  /** Aborts the transaction, as when the client disconnects. It has no effect once the commit has begun. */
  readonly signal?: AbortSignal | undefined
  /** Included in log lines. */
  readonly requestId?: string | undefined
}

export interface Transactions {
  /** Runs the body and commits; runs it again if it loses a conflict. */
  run<T>(body: (transaction: Transaction) => Promise<T>, options?: TransactOptions): Promise<T>
  /** Like `run`, but at most once for the idempotency key. A repeated request gets the stored result. */
  runOnce(
    request: KeyedRequest,
    body: (transaction: Transaction) => Promise<string>,
    options?: TransactOptions,
  ): Promise<string>
}
