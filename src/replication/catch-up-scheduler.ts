/** Decides what one copy needs next, and when. */
import { messageOf } from '../runtime/index.ts'
import type { Backlog } from './backlog.ts'
import {
  batchRows,
  compareMs,
  compareRestFactor,
  gatherMs,
  pauseMsFirst,
  pingMs,
  roundRows,
  troublePauseMsMax,
} from './bounds.ts'
import { isFirst } from './groups.ts'
import { type RepairDeps, ReplicaRepair } from './replica-repair.ts'

export class CatchUpScheduler {
  /** Why the last round failed. */
  trouble: string | null = null
  readonly #repair: ReplicaRepair
  #compareAtMs: number
  #pauseMs = pauseMsFirst
  #round: Promise<void> | undefined
  #timer: NodeJS.Timeout | undefined
  #dueAtMs = Number.POSITIVE_INFINITY

  constructor(
    private readonly tools: RepairDeps,
    readonly backlog: Backlog,
  ) {
    const { copy } = backlog
    this.#repair = new ReplicaRepair(tools, backlog)
    this.#compareAtMs =
      copy.group.form.localWrites && !isFirst(copy) ? Date.now() + compareMs : Number.POSITIVE_INFINITY
    this.#plan(this.#restMs())
  }

  /** There may be something to do. A copy in trouble keeps its pause. */
  wake(): void {
    if (this.trouble === null && !this.#round && !this.backlog.isEmpty) this.#plan(gatherMs)
  }

  /** Works until nothing is due, or a round fails. Rows that are written meanwhile are left for later. */
  async workOff(): Promise<void> {
    await this.#round
    for (let left = this.backlog.size; left > 0 && this.#isDue(); left -= roundRows) {
      await this.#run()
      if (this.trouble !== null) return
    }
  }

  /** Offers the parked rows now. A round that is under way may have looked at the copy before it was put right. */
  async retry(): Promise<void> {
    await this.#round
    for (const missedRow of this.backlog.missedRows) if (missedRow.refusal) missedRow.dueAtMs = 0
    await this.workOff()
  }

  /** For after the signal has aborted. */
  stop(): void {
    clearTimeout(this.#timer)
  }

  #isDue(): boolean {
    return !this.backlog.rebuild && this.tools.replicaStates.isUp(this.backlog.copy) && this.backlog.due(1).length > 0
  }

  #plan(ms: number): void {
    if (this.tools.signal.aborted || Date.now() + ms >= this.#dueAtMs) return
    clearTimeout(this.#timer)
    this.#dueAtMs = Date.now() + ms
    this.#timer = setTimeout(() => this.#run(), ms).unref()
  }

  #run(): Promise<void> {
    clearTimeout(this.#timer)
    this.#dueAtMs = Number.POSITIVE_INFINITY
    this.#round ??= this.#work()
      .then(
        () => this.#succeeded(),
        (error: unknown) => this.#failed(error),
      )
      .then((restMs) => {
        this.#round = undefined
        this.#plan(restMs)
      })
    return this.#round
  }

  async #work(): Promise<void> {
    const { backlog, tools } = this
    if (!tools.replicaStates.isUp(backlog.copy) || backlog.staleBecause !== undefined) return
    if (backlog.rebuild) return this.#repair.rebuild(backlog.rebuild)
    const missedRows = backlog.due(roundRows)
    if (missedRows.length > 0) await this.#repair.catchUp(missedRows)
    const startMs = Date.now()
    if (startMs < this.#compareAtMs) return
    try {
      if (backlog.copy.group.copies.filter(isFirst).every(tools.replicaStates.isUp)) await this.#repair.compare()
    } finally {
      this.#compareAtMs = Date.now() + Math.max(compareMs, (Date.now() - startMs) * compareRestFactor)
    }
  }

  #succeeded(): number {
    this.trouble = null
    this.#pauseMs = pauseMsFirst
    return this.#restMs()
  }

  #failed(error: unknown): number {
    const { group, form } = this.backlog.copy
    const trouble = messageOf(error)
    if (this.trouble === null && !this.tools.signal.aborted) {
      this.tools.logger.warn(
        { entity: group.entity.name, copy: form.name, error: trouble },
        'a copy cannot catch up yet',
      )
    }
    this.trouble = trouble
    this.#pauseMs = Math.min(this.#pauseMs * 2, troublePauseMsMax)
    return this.#pauseMs
  }

  /** Infinite if there is nothing to wait for. */
  #restMs(): number {
    const { backlog, tools } = this
    if (backlog.staleBecause !== undefined) return Number.POSITIVE_INFINITY
    let dueAtMs = backlog.rebuild ? 0 : this.#compareAtMs
    for (const missedRow of backlog.missedRows) {
      dueAtMs = Math.min(dueAtMs, missedRow.dueAtMs)
      if (dueAtMs === 0) break
    }
    const gatheringMs = backlog.size > batchRows ? 0 : gatherMs
    return Math.max(dueAtMs - Date.now(), tools.replicaStates.isUp(backlog.copy) ? gatheringMs : pingMs)
  }
}
