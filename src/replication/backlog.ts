/**
 * The keys that one replica has missed. It holds no values, since catching up copies the rows as they are by then:
 * a key counts once however often it is written, and costs a write of the log only the first time.
 */
import { partsOf } from '../catalog/index.ts'
import type { BacklogEntry } from '../commit/index.ts'
import { type Clock, invariant, must } from '../runtime/index.ts'
import type { Tuple } from '../storage/index.ts'
import { keyOf, type Value } from '../values/index.ts'
import type { BacklogRecord, BacklogStore, StoredBacklogRecord } from './backlog-store.ts'
import { doubtMs, parkedPauseMsMax, pauseMsFirst } from './bounds.ts'
import type { Replica } from './groups.ts'

/** A record in the log. It is ended when the last of its rows has been copied. */
interface CountedRecord {
  readonly record: BacklogRecord
  missedRows: number
}

export interface MissedRow {
  readonly key: Tuple
  /** The record that keeps the key in the log. */
  counted: CountedRecord
  sinceMs: number
  /** Grows with each write, so that copying an older state of the row does not take it off the backlog. */
  version: number
  /** Until then, a commit that went unanswered may still change the row. Infinite until the sources answer again. */
  doubtUntilMs: number
  dueAtMs: number
  refusal: { readonly reason: string; readonly pauseMs: number } | undefined
}

/** In place of a list of keys: any row may differ, so all are to be compared. */
export interface Rebuild {
  readonly record: BacklogRecord
  readonly sinceMs: number
  /** Until the comparison starts, there is no need to know which keys are written. */
  started: boolean
  /** The replica holds something other than missed writes, so it is not overwritten until an operator says so. */
  readonly staleBecause: string | undefined
}

export const backlogSubjectOf = ({
  group: { entity },
  form,
}: Replica): Pick<BacklogEntry, 'entity' | 'key' | 'tables'> => ({
  entity: entity.name,
  key: entity.key.map(({ name }) => name),
  tables: partsOf(form).map(({ source, table }) => [source, table.schema ?? null, table.table]),
})

export class Backlog {
  /** Oldest first. */
  readonly #missedRows = new Map<Value, MissedRow>()
  #rebuild: Rebuild | undefined

  constructor(
    readonly replica: Replica,
    private readonly backlogStore: BacklogStore,
    private readonly rowsMax: number,
    private readonly onChange: () => void,
    private readonly clock: Clock,
  ) {}

  get size(): number {
    return this.#missedRows.size
  }

  get isEmpty(): boolean {
    return this.#missedRows.size === 0 && !this.#rebuild
  }

  get rebuild(): Rebuild | undefined {
    return this.#rebuild
  }

  get staleBecause(): string | undefined {
    return this.#rebuild?.staleBecause
  }

  get missedRows(): Iterable<MissedRow> {
    return this.#missedRows.values()
  }

  /** Loads a record that an earlier owner left in the log. */
  restore({ record, missed: { keys, refusal, staleBecause }, ageMs }: StoredBacklogRecord): void {
    const sinceMs = this.clock.now() - ageMs
    const counted = { record, missedRows: 0 }
    if (!keys) this.#replaceWith({ record, sinceMs, started: false, staleBecause })
    for (const key of keys ?? []) {
      const missedRow = this.#assign(key, counted, sinceMs)
      if (refusal !== null) missedRow.refusal = { reason: refusal, pauseMs: pauseMsFirst }
    }
    this.onChange()
  }

  /** The replica is behind from this call on. Returns the mark up to which the `BacklogStore` must be saved. */
  recordMissed(keys: readonly Tuple[], doubtful = false): number {
    if (this.#rebuild && !this.#rebuild.started && !doubtful) return this.#rebuild.record.mark
    const fresh = keys.filter((key) => !this.#missedRows.has(keyOf(key)))
    if (this.#missedRows.size + fresh.length > this.rowsMax) return this.recordAllMissed()
    if (fresh.length > 0) {
      const counted = { record: this.#addRecord(fresh), missedRows: 0 }
      for (const key of fresh) this.#assign(key, counted, this.clock.now())
    }
    let mark = 0
    for (const key of keys) {
      const missedRow = must(this.#missedRows.get(keyOf(key)))
      missedRow.version++
      if (doubtful) missedRow.doubtUntilMs = Number.POSITIVE_INFINITY
      missedRow.dueAtMs = 0
      mark = Math.max(mark, missedRow.counted.record.mark)
    }
    this.onChange()
    return mark
  }

  /** The same for every row there is. A replica that is stale stays so. */
  recordAllMissed(): number {
    return this.replaceAll(this.staleBecause)
  }

  /** Makes the replica stale or, without a cause, has it rebuilt even if it was. */
  replaceAll(staleBecause: string | undefined): number {
    const record = this.backlogStore.add({
      kind: 'missed',
      ...backlogSubjectOf(this.replica),
      keys: null,
      refusal: null,
      staleBecause,
    })
    this.#replaceWith({ record, sinceMs: this.sinceMs ?? this.clock.now(), started: false, staleBecause })
    this.onChange()
    return record.mark
  }

  /** An operator takes the replica to be right as it is. */
  clear(): void {
    this.#replaceWith(undefined)
    this.onChange()
  }

  /** When the oldest write was missed. */
  get sinceMs(): number | undefined {
    const [oldest] = this.#missedRows.values()
    return this.#rebuild?.sinceMs ?? oldest?.sinceMs
  }

  /** The oldest missed rows that may be tried now. Rows that were refused come apart from the others, and after them. */
  due(count: number): MissedRow[] {
    const nowMs = this.clock.now()
    const plain: MissedRow[] = []
    const parked: MissedRow[] = []
    for (const missedRow of this.#missedRows.values()) {
      if (missedRow.dueAtMs <= nowMs) (missedRow.refusal ? parked : plain).push(missedRow)
      if (plain.length === count) break
    }
    return [...plain, ...parked].slice(0, count)
  }

  /** The replica has the row as it was at this version, which was read at this time. */
  settle(missedRow: MissedRow, version: number, readAtMs: number): void {
    const id = keyOf(missedRow.key)
    if (this.#missedRows.get(id) !== missedRow) return
    this.#missedRows.delete(id)
    missedRow.refusal = undefined
    if (missedRow.version === version && missedRow.doubtUntilMs <= readAtMs) {
      this.#release(missedRow.counted)
      if (this.isEmpty) this.onChange()
      return
    }
    missedRow.doubtUntilMs = Math.min(missedRow.doubtUntilMs, this.clock.now() + doubtMs)
    if (missedRow.version === version) missedRow.dueAtMs = missedRow.doubtUntilMs
    missedRow.sinceMs = readAtMs
    this.#missedRows.set(id, missedRow)
  }

  /** The replica has refused the row. Returns whether the reason is new. */
  park(key: Tuple, reason: string): boolean {
    const known = this.#missedRows.get(keyOf(key))
    if (!known && this.#missedRows.size >= this.rowsMax) {
      this.recordAllMissed()
      return true
    }
    const former = known?.refusal
    const isNews = former?.reason !== reason
    const missedRow =
      known && !isNews
        ? known
        : this.#assign(key, { record: this.#addRecord([key], reason), missedRows: 0 }, this.clock.now())
    missedRow.refusal = { reason, pauseMs: former ? Math.min(former.pauseMs * 2, parkedPauseMsMax) : pauseMsFirst }
    missedRow.dueAtMs = this.clock.now() + missedRow.refusal.pauseMs
    this.onChange()
    return isNews
  }

  /** Every row has been compared. It counts only if the backlog has not overflowed again meanwhile. */
  finish(rebuild: Rebuild): void {
    if (this.#rebuild !== rebuild) return
    this.backlogStore.end(rebuild.record)
    this.#rebuild = undefined
    this.onChange()
  }

  #addRecord(keys: BacklogEntry['keys'], refusal: string | null = null): BacklogRecord {
    return this.backlogStore.add({ kind: 'missed', ...backlogSubjectOf(this.replica), keys, refusal })
  }

  #assign(key: Tuple, counted: CountedRecord, sinceMs: number): MissedRow {
    const known = this.#missedRows.get(keyOf(key))
    counted.missedRows++
    if (known) this.#release(known.counted)
    const missedRow = known ?? { key, counted, sinceMs, version: 0, doubtUntilMs: 0, dueAtMs: 0, refusal: undefined }
    missedRow.counted = counted
    this.#missedRows.set(keyOf(key), missedRow)
    return missedRow
  }

  #release(counted: CountedRecord): void {
    invariant(counted.missedRows > 0, 'a backlog record is released once for each of its rows')
    if (--counted.missedRows === 0) this.backlogStore.end(counted.record)
  }

  #replaceWith(rebuild: Rebuild | undefined): void {
    if (this.#rebuild) this.backlogStore.end(this.#rebuild.record)
    for (const { counted } of this.#missedRows.values()) this.#release(counted)
    this.#missedRows.clear()
    this.#rebuild = rebuild
  }
}
