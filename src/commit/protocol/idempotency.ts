import { atMost, EntenteError, ignore, must, quote } from '../../runtime/index.ts'
import { recoveryWaitMsMax } from '../bounds.ts'
import type { CoordinatorContext } from '../context.ts'
import type { KeyedRequest, Receipt } from '../contract.ts'
import type { LogTruncator } from '../recovery/log-truncator.ts'
import type { RecoveryManager } from '../recovery/recovery-manager.ts'
import { parkedError } from './branch-set.ts'

/**
 * Runs a request at most once for its key. A receipt is logged in its attempt's plan, so it counts exactly if that
 * attempt commits. It moves from recovery to the log truncator to the log's table, and is sought in that order.
 */
export class Idempotency {
  readonly #running = new Map<string, { readonly fingerprint: string; readonly answer: Promise<string> }>()

  constructor(
    private readonly context: CoordinatorContext,
    private readonly recoveryManager: RecoveryManager,
    private readonly truncator: LogTruncator,
  ) {}

  async once(request: KeyedRequest, run: () => Promise<string>): Promise<string> {
    const { key, fingerprint } = request
    for (let other = this.#running.get(key); other; other = this.#running.get(key)) {
      if (other.fingerprint !== fingerprint) throw reused(key)
      await other.answer.catch(ignore)
    }
    const answer = this.#answer(request, run).finally(() => this.#running.delete(key))
    this.#running.set(key, { fingerprint, answer })
    return answer
  }

  async #answer({ key, fingerprint }: KeyedRequest, run: () => Promise<string>): Promise<string> {
    const receipt =
      (await this.#ofUnfinished(key)) ?? this.truncator.receipt(key) ?? (await this.context.log.receipt(key))
    if (!receipt) return run()
    if (receipt.fingerprint !== fingerprint) throw reused(key)
    this.context.counters.replays++
    return receipt.answer
  }

  async #ofUnfinished(key: string): Promise<Receipt | undefined> {
    for (const unfinished of this.recoveryManager.unfinished) {
      const { record } = unfinished
      if (record.key !== key) continue
      if (!record.outcome) await atMost(this.context.clock, recoveryWaitMsMax, this.recoveryManager.advance(unfinished))
      if (record.outcome === 'commit') return must(record.receipt)
      if (record.state === 'parked') throw parkedError(record)
      if (record.outcome && record.exposed.length === 0) continue
      const earlier = `transaction ${record.id}, an earlier try of this request, is unfinished`
      throw new EntenteError('OUTCOME_UNKNOWN', `${earlier}: ${unfinished.lastError}. Send it again later`)
    }
    return undefined
  }
}

const reused = (key: string): EntenteError =>
  new EntenteError('BAD_INPUT', `the idempotency key ${quote(key)} was already used for another request`)
