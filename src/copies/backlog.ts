/**
 * The keys that one copy has missed. It holds no values, since catching up copies the rows as they are by then: a key
 * counts once however often it is written, and costs a write of the log only the first time.
 */
import { partsOf } from '../catalog/model.ts'
import type { Missed } from '../commit/log/entries.ts'
import type { Tuple } from '../transaction/rows.ts'
import { must } from '../values/errors.ts'
import { keyOf, type Value } from '../values/types.ts'
import { doubtMs, parkedPauseMsMax, pauseMsFirst } from './bounds.ts'
import type { Copy } from './groups.ts'
import type { FoundNote, Note, Notebook } from './notebook.ts'

/** A note in the log, which ends with the last debt that it stands for. */
interface Voucher {
  readonly note: Note
  debts: number
}

export interface Debt {
  readonly key: Tuple
  voucher: Voucher
  sinceMs: number
  /** Grows with each write, so that a row which was read before the last one does not settle the debt. */
  version: number
  /** Until then, a commit that went unanswered may still change the row. Infinite until the sources answer again. */
  doubtUntilMs: number
  dueAtMs: number
  refusal: { readonly reason: string; readonly pauseMs: number } | undefined
}

/** Any row may differ. */
export interface Rebuild {
  readonly note: Note
  readonly sinceMs: number
  /** Until the comparison starts, there is no need to know which keys are written. */
  started: boolean
  /** The copy holds something other than missed writes, so it is not overwritten until an operator says so. */
  readonly staleBecause: string | undefined
}

export const subjectOf = ({ group: { entity }, form }: Copy): Pick<Missed, 'entity' | 'key' | 'tables'> => ({
  entity: entity.name,
  key: entity.key.map(({ name }) => name),
  tables: partsOf(form).map(({ source, table }) => [source, table.schema ?? null, table.table]),
})

export class Backlog {
  /** Oldest first. */
  readonly #debts = new Map<Value, Debt>()
  #rebuild: Rebuild | undefined

  constructor(
    readonly copy: Copy,
    private readonly notebook: Notebook,
    private readonly rowsMax: number,
    private readonly onChange: () => void,
  ) {}

  get size(): number {
    return this.#debts.size
  }

  get isEmpty(): boolean {
    return this.#debts.size === 0 && !this.#rebuild
  }

  get rebuild(): Rebuild | undefined {
    return this.#rebuild
  }

  get staleBecause(): string | undefined {
    return this.#rebuild?.staleBecause
  }

  get debts(): Iterable<Debt> {
    return this.#debts.values()
  }

  /** Takes up a note that was in the log at the start. */
  restore({ note, missed: { keys, refusal, staleBecause }, sinceMs }: FoundNote): void {
    const voucher = { note, debts: 0 }
    if (!keys) this.#giveUp({ note, sinceMs, started: false, staleBecause })
    for (const key of keys ?? []) {
      const debt = this.#assign(key, voucher, sinceMs)
      if (refusal !== null) debt.refusal = { reason: refusal, pauseMs: pauseMsFirst }
    }
    this.onChange()
  }

  /** The copy is behind from this call on. Answers the mark up to which the notebook must be saved. */
  owe(keys: readonly Tuple[], doubtful = false): number {
    if (this.#rebuild && !this.#rebuild.started && !doubtful) return this.#rebuild.note.mark
    const fresh = keys.filter((key) => !this.#debts.has(keyOf(key)))
    if (this.#debts.size + fresh.length > this.rowsMax) return this.oweAll()
    if (fresh.length > 0) {
      const voucher = { note: this.#note(fresh), debts: 0 }
      for (const key of fresh) this.#assign(key, voucher, Date.now())
    }
    let mark = 0
    for (const key of keys) {
      const debt = must(this.#debts.get(keyOf(key)))
      debt.version++
      if (doubtful) debt.doubtUntilMs = Number.POSITIVE_INFINITY
      debt.dueAtMs = 0
      mark = Math.max(mark, debt.voucher.note.mark)
    }
    this.onChange()
    return mark
  }

  /** The same for every row there is. A copy that is stale stays so. */
  oweAll(): number {
    return this.replaceAll(this.staleBecause)
  }

  /** Makes the copy stale or, without a cause, has it rebuilt even if it was. */
  replaceAll(staleBecause: string | undefined): number {
    const note = this.notebook.add({ kind: 'missed', ...subjectOf(this.copy), keys: null, refusal: null, staleBecause })
    this.#giveUp({ note, sinceMs: this.sinceMs ?? Date.now(), started: false, staleBecause })
    this.onChange()
    return note.mark
  }

  /** An operator takes the copy to be right as it is. */
  clear(): void {
    this.#giveUp(undefined)
    this.onChange()
  }

  /** When the oldest write was missed. */
  get sinceMs(): number | undefined {
    const [oldest] = this.#debts.values()
    return this.#rebuild?.sinceMs ?? oldest?.sinceMs
  }

  /** The oldest debts that may be tried now. Rows that were refused come apart from the others, and after them. */
  due(count: number): Debt[] {
    const nowMs = Date.now()
    const plain: Debt[] = []
    const parked: Debt[] = []
    for (const debt of this.#debts.values()) {
      if (debt.dueAtMs <= nowMs) (debt.refusal ? parked : plain).push(debt)
      if (plain.length === count) break
    }
    return [...plain, ...parked].slice(0, count)
  }

  /** The copy has the row as it was at this version, which was read at this time. */
  settle(debt: Debt, version: number, readAtMs: number): void {
    const id = keyOf(debt.key)
    if (this.#debts.get(id) !== debt) return
    this.#debts.delete(id)
    debt.refusal = undefined
    if (debt.version === version && debt.doubtUntilMs <= readAtMs) {
      this.#release(debt.voucher)
      if (this.isEmpty) this.onChange()
      return
    }
    debt.doubtUntilMs = Math.min(debt.doubtUntilMs, Date.now() + doubtMs)
    if (debt.version === version) debt.dueAtMs = debt.doubtUntilMs
    debt.sinceMs = readAtMs
    this.#debts.set(id, debt)
  }

  /** The copy has refused the row. Answers whether that is news. */
  park(key: Tuple, reason: string): boolean {
    const known = this.#debts.get(keyOf(key))
    if (!known && this.#debts.size >= this.rowsMax) {
      this.oweAll()
      return true
    }
    const former = known?.refusal
    const isNews = former?.reason !== reason
    const debt = known && !isNews ? known : this.#assign(key, { note: this.#note([key], reason), debts: 0 }, Date.now())
    debt.refusal = { reason, pauseMs: former ? Math.min(former.pauseMs * 2, parkedPauseMsMax) : pauseMsFirst }
    debt.dueAtMs = Date.now() + debt.refusal.pauseMs
    this.onChange()
    return isNews
  }

  /** Every row has been compared. It counts only if the backlog has not overflowed again meanwhile. */
  finish(rebuild: Rebuild): void {
    if (this.#rebuild !== rebuild) return
    this.notebook.end(rebuild.note)
    this.#rebuild = undefined
    this.onChange()
  }

  #note(keys: Missed['keys'], refusal: string | null = null): Note {
    return this.notebook.add({ kind: 'missed', ...subjectOf(this.copy), keys, refusal })
  }

  #assign(key: Tuple, voucher: Voucher, sinceMs: number): Debt {
    const known = this.#debts.get(keyOf(key))
    voucher.debts++
    if (known) this.#release(known.voucher)
    const debt = known ?? { key, voucher, sinceMs, version: 0, doubtUntilMs: 0, dueAtMs: 0, refusal: undefined }
    debt.voucher = voucher
    this.#debts.set(keyOf(key), debt)
    return debt
  }

  #release(voucher: Voucher): void {
    if (--voucher.debts === 0) this.notebook.end(voucher.note)
  }

  #giveUp(rebuild: Rebuild | undefined): void {
    if (this.#rebuild) this.notebook.end(this.#rebuild.note)
    for (const { voucher } of this.#debts.values()) this.#release(voucher)
    this.#debts.clear()
    this.#rebuild = rebuild
  }
}
