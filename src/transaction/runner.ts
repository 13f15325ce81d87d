/**
 * Runs each transaction as a series of attempts: it retries after a lost conflict or a schema change, within a number
 * of retries and a time limit.
 */
import type { Placement } from '../catalog/index.ts'
import type { KeyedRequest, Receipt } from '../commit/index.ts'
import { inChildSpan } from '../observe/index.ts'
import {
  type Clock,
  EntenteError,
  hasCode,
  type Logger,
  messageOf,
  onAbort,
  pause,
  systemClock,
} from '../runtime/index.ts'
import type { RepairStore } from '../storage/index.ts'
import type { Transaction, Transactions, TransactOptions } from './contract.ts'
import { GlobalTransaction, type TransactionDeps, type TransactionRequest } from './global-transaction.ts'

/** The longest pause before a retry. It can be short, because a retry claims its locks up front. */
const backoffMsMax = 100

export class TransactionRunner implements Transactions {
  readonly #running = new Set<Promise<unknown>>()
  #ages = 0
  #closed = false
  /** Attempts that lost a conflict and ran again. */
  restarts = 0

  /** A simulation supplies `clock` and `random`, so that a run depends on its seed alone. */
  constructor(
    private readonly deps: TransactionDeps,
    private readonly logger: Logger,
    private readonly clock: Clock = systemClock,
    private readonly random: () => number = Math.random,
  ) {}

  run<T>(body: (transaction: Transaction) => Promise<T>, options: TransactOptions = {}): Promise<T> {
    return this.#admit(() => this.#runWithRetries(body, options))
  }

  /** Runs a step in the repair of a replica. Its writes are not checked against the rules. */
  runRepair<T>(replica: Placement, body: (store: RepairStore) => Promise<T>, options: TransactOptions): Promise<T> {
    return this.#admit(() => this.#runWithRetries<T>((_, store) => body(store), options, { repairs: replica }))
  }

  runOnce(
    request: KeyedRequest,
    body: (transaction: Transaction) => Promise<string>,
    options: TransactOptions = {},
  ): Promise<string> {
    const receipt = (answer: string): Receipt => ({ ...request, answer })
    const run = (): Promise<string> => this.#runWithRetries(body, options, { receipt, key: request.key })
    return this.#admit(() => this.deps.coordinator.once(request, run))
  }

  /** Refuses new transactions, and waits for the running ones. */
  async drain(): Promise<void> {
    this.#closed = true
    await Promise.allSettled(this.#running)
  }

  #admit<T>(start: () => Promise<T>): Promise<T> {
    if (this.#closed) return Promise.reject(closedError())
    const running = start()
    const leave = (): boolean => this.#running.delete(running)
    this.#running.add(running)
    running.then(leave, leave)
    return running
  }

  async #runWithRetries<T>(
    body: TransactionRequest<T>['body'],
    options: TransactOptions,
    { receipt, key, repairs }: Partial<TransactionRequest<T>> = {},
  ): Promise<T> {
    const settings = this.deps.catalog.transactions
    const { retries = settings.retries, timeoutMs = settings.timeoutMs, claims, signal, requestId, writes } = options
    const request = { age: ++this.#ages, body, claims, receipt, timeoutMs: options.timeoutMs, writes, key, repairs }
    let attempt: GlobalTransaction<T> | undefined
    let stopped: EntenteError | undefined
    const stop = (why: string): void => {
      stopped ??= new EntenteError('TIMEOUT', why)
      attempt?.abort(stopped)
    }
    const hangUp = (): void => stop('the caller hung up before the transaction committed')
    const timeOut = (): void => stop(`the transaction did not finish within ${timeoutMs} ms`)
    const cancelTimer = this.clock.after(timeoutMs, timeOut)
    if (signal?.aborted) hangUp()
    const stopListening = onAbort(signal, hangUp)
    try {
      for (let restarts = 0; !stopped; restarts++) {
        attempt = new GlobalTransaction(this.deps, request, restarts)
        const about = { requestId, transactionId: attempt.id, restarts }
        try {
          const result = await traced(attempt)
          this.logger.debug(about, 'transaction committed')
          return result
        } catch (error) {
          const runsAgain = (await attempt.isWorthRetrying(error)) && restarts < retries
          this.#report(about, error, runsAgain)
          if (!runsAgain) throw error
        }
        this.restarts++
        await pause(this.clock, this.random() * Math.min(2 ** restarts, backoffMsMax))
      }
      throw stopped
    } finally {
      cancelTimer()
      stopListening()
    }
  }

  #report(about: object, error: unknown, runsAgain: boolean): void {
    const fields = { ...about, code: error instanceof EntenteError ? error.code : undefined, error: messageOf(error) }
    if (hasCode(error, 'OUTCOME_UNKNOWN', 'UNDO_CONFLICT')) this.logger.error(fields, 'transaction needs attention')
    else this.logger.debug(fields, runsAgain ? 'transaction runs again' : 'transaction rolled back')
  }
}

function traced<T>(attempt: GlobalTransaction<T>): Promise<T> {
  const attributes = { 'entente.transaction.id': attempt.id, 'entente.transaction.restarts': attempt.restarts }
  return inChildSpan('attempt', attributes, () => attempt.run())
}

export const closedError = (): EntenteError => new EntenteError('SOURCE_UNAVAILABLE', 'the federation has been closed')
