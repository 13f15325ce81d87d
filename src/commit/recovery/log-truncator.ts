import { entry, invariant } from '../../runtime/index.ts'
import { expiryMs, retryMs, trimMs } from '../bounds.ts'
import type { CoordinatorContext } from '../context.ts'
import type { Receipt } from '../contract.ts'
import type { LogChange } from '../log/log.ts'
import type { MarkerRow, TransactionRecord } from '../transaction-record.ts'

/**
 * Removes what finished attempts leave, in batches. The order matters: an attempt leaves the log, durably, before its
 * markers leave the sources. Recovery would take a logged plan without its marker for an abort.
 */
export class LogTruncator {
  #ends: LogChange[] = []
  #markers: MarkerRow[] = []
  /** The receipts that have not yet moved from their attempts' entries to the log's receipt table. */
  readonly #receipts = new Map<string, Receipt>()
  /** By source: the markers that the log no longer needs. */
  readonly #spent = new Map<string, string[]>()
  readonly #forgetting = new Map<string, Promise<void>>()
  #trimming: Promise<void> = Promise.resolve()
  #cancel: (() => void) | undefined
  #expiredAtMs: number
  #stopped = false

  constructor(private readonly context: CoordinatorContext) {
    this.#expiredAtMs = context.clock.now()
  }

  retire(record: TransactionRecord): void {
    const { id, since, outcome, receipt, state } = record
    invariant(state === 'finished', 'a decision stays in the log until every source has carried it out')
    record.dropNotes()
    if (since !== null) this.#ends.push({ kind: 'end', attempt: id })
    if (receipt && outcome === 'commit') {
      this.#ends.push({ kind: 'keep', receipt, forMs: this.context.catalog.limits.idempotencyMs })
      this.#receipts.set(receipt.key, receipt)
    }
    if (since !== null) this.#schedule(trimMs)
  }

  /** Schedules the removal of marker rows. Their attempts must have been retired. */
  discard(markers: readonly MarkerRow[]): void {
    for (const marker of markers) this.#markers.push(marker)
    if (markers.length > 0) this.#schedule(trimMs)
  }

  receipt(key: string): Receipt | undefined {
    return this.#receipts.get(key)
  }

  /** Never rejects: what fails is tried again. */
  async trim(): Promise<void> {
    this.#trimming = this.#trimming.then(() => this.#trimLog())
    await this.#trimming
    const sources = new Set([...this.#spent.keys(), ...this.#forgetting.keys()])
    await Promise.all([...sources].map((source) => this.#forget(source)))
  }

  stop(): void {
    this.#stopped = true
    this.#cancel?.()
  }

  #schedule(ms: number): void {
    if (this.#stopped) return
    this.#cancel ??= this.context.background.after(ms, () => {
      this.#cancel = undefined
      void this.trim()
    })
  }

  async #trimLog(): Promise<void> {
    const { log, clock } = this.context
    const [ends, markers] = [this.#ends, this.#markers]
    this.#ends = []
    this.#markers = []
    const expire = ends.length > 0 && clock.now() - this.#expiredAtMs > expiryMs
    try {
      if (ends.length > 0) await log.write(expire ? [...ends, { kind: 'expire' }] : ends)
    } catch {
      this.#ends = [...ends, ...this.#ends]
      this.#markers = [...markers, ...this.#markers]
      return this.#schedule(retryMs)
    }
    if (expire) this.#expiredAtMs = clock.now()
    for (const change of ends) if (change.kind === 'keep') this.#receipts.delete(change.receipt.key)
    for (const { source, key } of markers) this.#spentAt(source).push(key)
  }

  /** One call at a time to each source, so that one which hangs holds up no other. */
  async #forget(source: string): Promise<void> {
    while (this.#forgetting.has(source)) await this.#forgetting.get(source)
    const keys = this.#spent.get(source)
    if (!keys) return
    this.#spent.delete(source)
    const forgetting = this.context.sites
      .get(source)
      .forget(keys)
      .catch(() => {
        this.#spent.set(source, [...keys, ...this.#spentAt(source)])
        this.#schedule(retryMs)
      })
      .finally(() => this.#forgetting.delete(source))
    this.#forgetting.set(source, forgetting)
    await forgetting
  }

  #spentAt(source: string): string[] {
    return entry(this.#spent, source, () => [])
  }
}
