import { EntenteError } from './errors.ts'

/** Every bound that a federation file can change under `limits`. */
export const defaultLimits = {
  /** A request's body. */
  bodyBytes: 16 * 1024 * 1024,
  /** Nesting of selections, arguments and variables. */
  depth: 64,
  /** Elements of one list in a request. */
  listLength: 100_000,
  /** Rows in one answer, nested ones included. */
  answerRows: 1_000_000,
  /** Aliases in one request. */
  aliases: 1_000,
  /** Fields in one request once its fragments are spread, which can multiply them; and arguments of one field. */
  fields: 10_000,
  /** Names, values and marks in a request's GraphQL text. Variables do not count. */
  tokens: 1_000_000,
  /** Comparisons in one filter. Each may be two values in a statement, of which SQLite takes 32,766. */
  conditions: 16_000,
  /** Patterns (`_like`, `_regex` and their kin) in one request. Each is compiled, and tried on every row. */
  patterns: 256,
  /** Rows that one request may hold in memory, by their estimated size. */
  memoryBytes: 128 * 1024 * 1024,
  /** One query. */
  queryMs: 30_000,
  /** One transaction with all its retries, unless `transactions.timeoutMs` says otherwise. */
  transactionMs: 30_000,
  /** Requests that run at once. */
  concurrency: 256,
  /** Requests that wait for their turn; more are refused. */
  queueLength: 1_024,
  /** Key locks that a transaction holds on one entity before it takes the whole entity instead. */
  keyLocks: 5_000,
  /** Rows that one copy may be behind before it is rebuilt instead. */
  backlogRows: 100_000,
  /** How long the answer to an idempotency key is kept. */
  idempotencyMs: 24 * 60 * 60 * 1000,
}

export type Limits = Readonly<typeof defaultLimits>

export function limitExceeded(limits: Limits, name: keyof Limits, what: string): EntenteError {
  return new EntenteError('LIMIT_EXCEEDED', `${what}: the limit is ${limits[name]} (limits.${name})`)
}
