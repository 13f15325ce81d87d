/**
 * Commit windows, and the holds that queries put on them.
 *
 * Windows and holds on a table take turns in their order of arrival. A hold waits for the windows that are open or
 * already waiting, and a window for the holds that were there before it, so neither kind starves the other. A query
 * whose hold is still waiting has read nothing yet, so a commit may be let in ahead of it. That breaks deadlocks, and
 * keeps one slow transaction from stopping all the others.
 */
import { type Clock, EntenteError, entry, must, TransientSet } from '../../runtime/index.ts'
import { isSameKey, type TableKey } from '../../source/index.ts'
import { admissionsMax, holdMsFirst } from '../bounds.ts'
import type {
  CommitHold,
  CommitWindow,
  ConcurrencyCounters,
  ReadGate,
  ReadScope,
  TransactionHandle,
} from '../contract.ts'
import type { WaitNode } from '../deadlock/detector.ts'
import { overlap } from '../locks/intention-locks.ts'
import { granted } from '../locks/lock-manager.ts'
import { isRunning } from '../locks/requester.ts'

interface WindowState {
  readonly handle: TransactionHandle | undefined
  readonly tables: TableKey[]
  /** Whether its writes may appear one by one, or be taken back. */
  gradual: boolean
  error: EntenteError | undefined
}

/** A window that waits to cover more tables. */
interface WaitingWindow {
  readonly window: WindowState
  readonly tables: readonly TableKey[]
  readonly holdsAhead: Set<HoldState>
  settle(error?: unknown): void
}

interface HoldState {
  readonly name: string
  tables: readonly TableKey[]
  /** The windows that must close first. Empty once the hold is granted. */
  readonly awaited: Set<WindowState>
  admissions: number
  settle?: (error?: unknown) => void
}

const meet = (some: readonly TableKey[], others: readonly TableKey[]): boolean =>
  some.some((one) => others.some((other) => overlap(one, other)))

export class CommitWindowTable implements ReadGate {
  readonly #open = new TransientSet<WindowState>()
  readonly #stuck = new Set<WindowState>()
  readonly #waiters = new Set<WaitingWindow>()
  readonly #activeHolds = new Set<HoldState>()
  readonly #closed: Record<ReadScope, LastClosings> = { all: new LastClosings(), gradual: new LastClosings() }
  #closings = 0
  #holds = 0

  constructor(
    private readonly clock: Clock,
    private readonly counters: ConcurrencyCounters,
    private readonly onWait: () => void,
  ) {}

  open(handle?: TransactionHandle): CommitWindow {
    const window: WindowState = { handle, tables: [], gradual: false, error: undefined }
    return {
      cover: (tables, atomic = false) => {
        window.gradual ||= !atomic
        return this.#cover(window, tables)
      },
      blockWith: (error) => this.#blockWith(window, error),
      close: () => this.#close(window),
    }
  }

  assertClear(tables: readonly TableKey[]): void {
    const error = this.#stuckOn(tables)
    if (error) throw error
  }

  now(): number {
    return this.#closings
  }

  busy(tables: readonly TableKey[], concern: ReadScope): boolean {
    for (const window of this.#open)
      if ((concern === 'all' || window.gradual) && meet(window.tables, tables)) return true
    return false
  }

  overlapped(tables: readonly TableKey[], since: number, concern: ReadScope): boolean {
    return this.busy(tables, concern) || (since < this.#closings && this.#closed[concern].anyAfter(since, tables))
  }

  async hold(tables: readonly TableKey[], signal?: AbortSignal): Promise<CommitHold> {
    signal?.throwIfAborted()
    this.assertClear(tables)
    const hold: HoldState = { name: `query ${++this.#holds}`, tables, awaited: new Set(), admissions: 0 }
    for (const window of this.#open) if (meet(window.tables, tables)) hold.awaited.add(window)
    for (const waiter of this.#waiters) if (meet(waiter.tables, tables)) hold.awaited.add(waiter.window)
    this.#activeHolds.add(hold)
    if (hold.awaited.size > 0) await this.#drain(hold, signal)
    return { since: this.#closings, keep: (kept) => this.#narrow(hold, kept) }
  }

  get waiting(): number {
    return this.#waiters.size
  }

  waits(): WaitNode[] {
    const at = 'a commit window'
    const nameOf = ({ handle }: WindowState): string => handle?.id ?? 'recovery'
    const queries = [...this.#activeHolds].map(
      ({ name, awaited }): WaitNode => ({ waiter: name, holders: [...awaited].map(nameOf), needs: 'all', at }),
    )
    const commits = [...this.#waiters].map(
      (waiter): WaitNode => ({
        waiter: nameOf(waiter.window),
        holders: [...waiter.holdsAhead].map(({ name }) => name),
        needs: 'all',
        at,
        waive: (holder) => this.#waive(waiter, holder),
      }),
    )
    return [...queries, ...commits]
  }

  #stuckOn(tables: readonly TableKey[]): EntenteError | undefined {
    for (const window of this.#stuck) if (meet(window.tables, tables)) return window.error
    return undefined
  }

  #cover(window: WindowState, wanted: readonly TableKey[]): Promise<void> {
    const tables = wanted.filter((key) => !window.tables.some((own) => isSameKey(own, key)))
    if (tables.length === 0) return granted
    const error = window.handle && !window.error ? this.#stuckOn(tables) : undefined
    if (error) return Promise.reject(error)
    const holdsAhead = [...this.#activeHolds].filter((one) => !one.awaited.has(window) && meet(one.tables, tables))
    if (window.handle && holdsAhead.length > 0) return this.#queue(window, tables, holdsAhead, window.handle.signal)
    for (const hold of holdsAhead) if (hold.settle) hold.awaited.add(window)
    this.#enter(window, tables)
    return granted
  }

  #enter(window: WindowState, tables: readonly TableKey[]): void {
    window.tables.push(...tables)
    this.#open.add(window)
    if (window.error) this.#blockWith(window, window.error)
  }

  #queue(
    window: WindowState,
    tables: readonly TableKey[],
    holdsAhead: HoldState[],
    signal: AbortSignal,
  ): Promise<void> {
    this.counters.windowsHeld++
    return new Promise((resolve, reject) => {
      signal.throwIfAborted()
      const abort = (): void => waiter.settle(signal.reason)
      const settle = (error?: unknown): void => {
        this.#waiters.delete(waiter)
        signal.removeEventListener('abort', abort)
        if (error === undefined) {
          this.#enter(window, tables)
          resolve()
        } else reject(error)
      }
      const waiter: WaitingWindow = { window, tables, holdsAhead: new Set(holdsAhead), settle }
      signal.addEventListener('abort', abort)
      this.#waiters.add(waiter)
      if (holdsAhead.some(({ awaited }) => awaited.size > 0)) this.onWait()
    })
  }

  #drain(hold: HoldState, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      let cancel: () => void
      const admitAfter = (ms: number): void => {
        cancel = this.clock.after(ms, () => {
          admitAfter(ms * 2)
          for (const waiter of [...this.#waiters]) this.#admit(waiter, hold)
        })
      }
      const abort = (): void => hold.settle?.(signal?.reason)
      hold.settle = (error) => {
        hold.settle = undefined
        cancel()
        signal?.removeEventListener('abort', abort)
        if (error === undefined) return resolve()
        this.#narrow(hold, [])
        reject(error)
      }
      signal?.addEventListener('abort', abort)
      admitAfter(holdMsFirst)
    })
  }

  #waive(waiter: WaitingWindow, name: string): boolean {
    const hold = [...waiter.holdsAhead].find((one) => one.name === name)
    if (!hold?.settle) return false
    if (isRunning(must(waiter.window.handle)) && ++hold.admissions > admissionsMax) return false
    this.#admit(waiter, hold)
    return true
  }

  /** Lets a window past a hold that still waits, and so must now wait for it too. */
  #admit(waiter: WaitingWindow, hold: HoldState): void {
    if (!waiter.holdsAhead.has(hold)) return
    hold.awaited.add(waiter.window)
    this.#lift(waiter, hold)
    this.onWait()
  }

  #lift(waiter: WaitingWindow, hold: HoldState): void {
    if (waiter.holdsAhead.delete(hold) && waiter.holdsAhead.size === 0) waiter.settle(this.#stuckOn(waiter.tables))
  }

  #narrow(hold: HoldState, kept: readonly TableKey[]): void {
    hold.tables = kept
    if (kept.length === 0) this.#activeHolds.delete(hold)
    for (const waiter of this.#waiters) if (!meet(waiter.tables, kept)) this.#lift(waiter, hold)
  }

  #blockWith(window: WindowState, error: EntenteError): void {
    window.error = error
    window.gradual = true
    this.#stuck.add(window)
    for (const hold of this.#activeHolds) {
      if (meet(hold.tables, window.tables)) hold.settle?.(error)
      else this.#forget(hold, window)
    }
  }

  #close(window: WindowState): void {
    this.#stuck.delete(window)
    for (const waiter of this.#waiters) {
      if (waiter.window === window) waiter.settle(new EntenteError('CONFLICT', 'the transaction has ended'))
    }
    if (this.#open.delete(window)) {
      const moment = ++this.#closings
      this.#closed.all.note(moment, window.tables)
      if (window.gradual) this.#closed.gradual.note(moment, window.tables)
    }
    for (const hold of this.#activeHolds) this.#forget(hold, window)
  }

  #forget(hold: HoldState, window: WindowState): void {
    if (hold.awaited.delete(window) && hold.awaited.size === 0) hold.settle?.()
  }
}

interface AtSource {
  readonly byTable: Map<string | null, number>
  latest: number
}

/** The logical time at which a window last closed on each table. */
class LastClosings {
  readonly #sources = new Map<string, AtSource>()

  note(moment: number, tables: readonly TableKey[]): void {
    for (const { source, table } of tables) {
      const closings = entry(this.#sources, source, () => ({ byTable: new Map(), latest: moment }))
      closings.byTable.set(table, moment)
      closings.latest = moment
    }
  }

  anyAfter(moment: number, tables: readonly TableKey[]): boolean {
    return tables.some(({ source, table }) => {
      const closings = this.#sources.get(source)
      if (!closings || closings.latest <= moment) return false
      return table === null || [table, null].some((key) => (closings.byTable.get(key) ?? 0) > moment)
    })
  }
}
