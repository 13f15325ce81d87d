/**
 * Queues branches for an engine with a single writer, so that they run in order and their waits are known.
 *
 * Local applications are not in the queue. They retry every 100 ms, and would never find the lock free between two of
 * our branches. So after we have held it almost continuously, it is left free for longer than that.
 */
import { Pool, type PoolOptions, type PoolRequest, type Wait } from '../../../src/source/index.ts'

const periodMs = 2000
const heldShareMax = 0.8
const breakMs = 120

export class WriterQueue {
  readonly #pool: Pool<object>
  #periodStartMs = performance.now()
  #heldMs = 0

  constructor(refusal: PoolOptions<object>['refusal']) {
    this.#pool = new Pool({ size: 1, create: async () => ({}), usable: () => true, destroy: async () => {}, refusal })
  }

  /** Resolves when it is the request's turn, with a function that ends the turn. */
  async enter(request: PoolRequest): Promise<() => void> {
    const turn = await this.#pool.acquire(request)
    const startMs = performance.now()
    if (startMs - this.#periodStartMs > 2 * periodMs) this.#startPeriod(startMs)
    return () => {
      if (this.#needsBreak(startMs)) setTimeout(() => this.#pool.release(turn), breakMs)
      else this.#pool.release(turn)
    }
  }

  waits(): Wait[] {
    return this.#pool.waits()
  }

  close(): Promise<void> {
    return this.#pool.close()
  }

  #needsBreak(startMs: number): boolean {
    const nowMs = performance.now()
    const lengthMs = nowMs - this.#periodStartMs
    this.#heldMs += nowMs - startMs
    if (lengthMs < periodMs) return false
    const greedy = this.#heldMs > lengthMs * heldShareMax
    this.#startPeriod(nowMs)
    return greedy
  }

  #startPeriod(nowMs: number): void {
    this.#periodStartMs = nowMs
    this.#heldMs = 0
  }
}
