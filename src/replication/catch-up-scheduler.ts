/** Decides what one replica needs next, and when. */
import { ignore, messageOf } from '../runtime/index.ts'
import type { Backlog } from './backlog.ts'
import {
  batchRows,
  compareMs,
  compareRestFactor,
  failurePauseMsMax,
  gatherMs,
  pauseMsFirst,
  pingMs,
  roundRows,
} from './bounds.ts'
import { isFirst } from './groups.ts'
import type { RepairDeps, ReplicaRepair } from './replica-repair.ts'

export type Repair = Pick<ReplicaRepair, 'catchUp' | 'rebuild' | 'compare'>

export class CatchUpScheduler {
  /** Why the last round failed. */
  failure: string | null = null
  #compareAtMs: number
  #pauseMs = pauseMsFirst
  #round: Promise<void> | undefined
  #cancelTimer = ignore
  #dueAtMs = Number.POSITIVE_INFINITY

  constructor(
    private readonly deps: Pick<RepairDeps, 'replicaStates' | 'logger' | 'signal' | 'clock'>,
    readonly backlog: Backlog,
    private readonly repair: Repair,
  ) {
    const { replica } = backlog
    this.#compareAtMs =
      replica.group.form.localWrites && !isFirst(replica) ? this.deps.clock.now() + compareMs : Number.POSITIVE_INFINITY
    this.#schedule(this.#idleMs())
  }

  /** There may be something to do. A replica whose last round failed keeps its pause. */
  wake(): void {
    if (this.failure === null && !this.#round && !this.backlog.isEmpty) this.#schedule(gatherMs)
  }

  /** Works until nothing is due, or a round fails. Rows that are written meanwhile are left for later. */
  async drain(): Promise<void> {
    await this.#round
    for (let left = this.backlog.size; left > 0 && this.#isDue(); left -= roundRows) {
      await this.#run()
      if (this.failure !== null) return
    }
  }

  /** Offers the parked rows now. A round that is under way may have looked at the replica before it was put right. */
  async retry(): Promise<void> {
    await this.#round
    for (const missedRow of this.backlog.missedRows) if (missedRow.refusal) missedRow.dueAtMs = 0
    await this.drain()
  }

  /** For after the signal has aborted. */
  stop(): void {
    this.#cancelTimer()
  }

  #isDue(): boolean {
    return !this.backlog.rebuild && this.deps.replicaStates.isUp(this.backlog.replica) && this.backlog.due(1).length > 0
  }

  #schedule(ms: number): void {
    if (this.deps.signal.aborted || this.deps.clock.now() + ms >= this.#dueAtMs) return
    this.#cancelTimer()
    this.#dueAtMs = this.deps.clock.now() + ms
    this.#cancelTimer = this.deps.clock.background.after(ms, () => this.#run())
  }

  #run(): Promise<void> {
    this.#cancelTimer()
    this.#dueAtMs = Number.POSITIVE_INFINITY
    this.#round ??= this.#work()
      .then(
        () => this.#succeeded(),
        (error: unknown) => this.#failed(error),
      )
      .then((pauseMs) => {
        this.#round = undefined
        this.#schedule(pauseMs)
      })
    return this.#round
  }

  async #work(): Promise<void> {
    const { backlog, deps } = this
    if (!deps.replicaStates.isUp(backlog.replica) || backlog.staleBecause !== undefined) return
    if (backlog.rebuild) return this.repair.rebuild(backlog.rebuild)
    const missedRows = backlog.due(roundRows)
    if (missedRows.length > 0) await this.repair.catchUp(missedRows)
    const startMs = this.deps.clock.now()
    if (startMs < this.#compareAtMs) return
    try {
      if (backlog.replica.group.replicas.filter(isFirst).every(deps.replicaStates.isUp)) await this.repair.compare()
    } finally {
      this.#compareAtMs =
        this.deps.clock.now() + Math.max(compareMs, (this.deps.clock.now() - startMs) * compareRestFactor)
    }
  }

  #succeeded(): number {
    this.failure = null
    this.#pauseMs = pauseMsFirst
    return this.#idleMs()
  }

  #failed(error: unknown): number {
    const { group, form } = this.backlog.replica
    const failure = messageOf(error)
    if (this.failure === null && !this.deps.signal.aborted) {
      this.deps.logger.warn(
        { entity: group.entity.name, copy: form.name, error: failure },
        'a copy cannot catch up yet',
      )
    }
    this.failure = failure
    this.#pauseMs = Math.min(this.#pauseMs * 2, failurePauseMsMax)
    return this.#pauseMs
  }

  /** Infinite if there is nothing to wait for. */
  #idleMs(): number {
    const { backlog, deps } = this
    if (backlog.staleBecause !== undefined) return Number.POSITIVE_INFINITY
    let dueAtMs = backlog.rebuild ? 0 : this.#compareAtMs
    for (const missedRow of backlog.missedRows) {
      dueAtMs = Math.min(dueAtMs, missedRow.dueAtMs)
      if (dueAtMs === 0) break
    }
    const gatheringMs = backlog.size > batchRows ? 0 : gatherMs
    return Math.max(dueAtMs - this.deps.clock.now(), deps.replicaStates.isUp(backlog.replica) ? gatheringMs : pingMs)
  }
}
