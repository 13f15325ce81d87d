/**
 * Commit windows, and the holds that queries put on them.
 *
 * Windows and holds on a table take turns in their order of arrival. A hold waits for the windows that are open or
 * already waiting, and a window for the holds that were there before it, so neither kind starves the other. While a
 * hold still waits it has seen nothing, and loses only time by letting one more window in: that is how a cycle
 * through it is broken, and how it keeps one slow transaction from stopping all the others.
 */
import { type Clock, EntenteError, entry, must, TransientSet } from '../../runtime/index.ts'
import type { TableKey } from '../../source/index.ts'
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

interface Span {
  readonly handle: TransactionHandle | undefined
  readonly tables: TableKey[]
  /** Whether its writes may appear one by one, or be taken back. */
  gradual: boolean
  error: EntenteError | undefined
}

/** A window that waits to cover more tables. */
interface WaitingWindow {
  readonly span: Span
  readonly tables: readonly TableKey[]
  readonly barriers: Set<Barrier>
  settle(error?: unknown): void
}

interface Barrier {
  readonly name: string
  tables: readonly TableKey[]
  /** The windows that must close first. Empty once the hold is granted. */
  readonly awaited: Set<Span>
  admissions: number
  settle?: (error?: unknown) => void
}

const meet = (some: readonly TableKey[], others: readonly TableKey[]): boolean =>
  some.some((one) => others.some((other) => overlap(one, other)))

export class CommitWindowTable implements ReadGate {
  readonly #open = new TransientSet<Span>()
  readonly #stuck = new Set<Span>()
  readonly #entrants = new Set<WaitingWindow>()
  readonly #barriers = new Set<Barrier>()
  readonly #closed: Record<ReadScope, LastClosings> = { all: new LastClosings(), gradual: new LastClosings() }
  #closings = 0
  #holds = 0
  readonly #clock: Clock
  readonly #counters: ConcurrencyCounters
  readonly #onWait: () => void

  constructor(clock: Clock, counters: ConcurrencyCounters, onWait: () => void) {
    this.#clock = clock
    this.#counters = counters
    this.#onWait = onWait
  }

  open(handle?: TransactionHandle): CommitWindow {
    const span: Span = { handle, tables: [], gradual: false, error: undefined }
    return {
      cover: (tables, atomic = false) => {
        span.gradual ||= !atomic
        return this.#cover(span, tables)
      },
      stick: (error) => this.#stick(span, error),
      close: () => this.#close(span),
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
    for (const span of this.#open) if ((concern === 'all' || span.gradual) && meet(span.tables, tables)) return true
    return false
  }

  overlapped(tables: readonly TableKey[], since: number, concern: ReadScope): boolean {
    return this.busy(tables, concern) || (since < this.#closings && this.#closed[concern].anyAfter(since, tables))
  }

  async hold(tables: readonly TableKey[], signal?: AbortSignal): Promise<CommitHold> {
    signal?.throwIfAborted()
    this.assertClear(tables)
    const barrier: Barrier = { name: `query ${++this.#holds}`, tables, awaited: new Set(), admissions: 0 }
    for (const span of this.#open) if (meet(span.tables, tables)) barrier.awaited.add(span)
    for (const entrant of this.#entrants) if (meet(entrant.tables, tables)) barrier.awaited.add(entrant.span)
    this.#barriers.add(barrier)
    if (barrier.awaited.size > 0) await this.#drain(barrier, signal)
    return { since: this.#closings, keep: (kept) => this.#narrow(barrier, kept) }
  }

  get waiting(): number {
    return this.#entrants.size
  }

  waits(): WaitNode[] {
    const at = 'a commit window'
    const nameOf = ({ handle }: Span): string => handle?.id ?? 'recovery'
    const queries = [...this.#barriers].map(
      ({ name, awaited }): WaitNode => ({ waiter: name, holders: [...awaited].map(nameOf), needs: 'all', at }),
    )
    const commits = [...this.#entrants].map(
      (entrant): WaitNode => ({
        waiter: nameOf(entrant.span),
        holders: [...entrant.barriers].map(({ name }) => name),
        needs: 'all',
        at,
        waive: (holder) => this.#waive(entrant, holder),
      }),
    )
    return [...queries, ...commits]
  }

  #stuckOn(tables: readonly TableKey[]): EntenteError | undefined {
    for (const span of this.#stuck) if (meet(span.tables, tables)) return span.error
    return undefined
  }

  #cover(span: Span, wanted: readonly TableKey[]): Promise<void> {
    const tables = wanted.filter(
      (key) => !span.tables.some((own) => own.source === key.source && own.table === key.table),
    )
    if (tables.length === 0) return granted
    const error = span.handle && !span.error ? this.#stuckOn(tables) : undefined
    if (error) return Promise.reject(error)
    const barriers = [...this.#barriers].filter((barrier) => !barrier.awaited.has(span) && meet(barrier.tables, tables))
    if (span.handle && barriers.length > 0) return this.#queue(span, tables, barriers, span.handle.signal)
    for (const barrier of barriers) if (barrier.settle) barrier.awaited.add(span)
    this.#enter(span, tables)
    return granted
  }

  #enter(span: Span, tables: readonly TableKey[]): void {
    span.tables.push(...tables)
    this.#open.add(span)
    if (span.error) this.#stick(span, span.error)
  }

  #queue(span: Span, tables: readonly TableKey[], barriers: readonly Barrier[], signal: AbortSignal): Promise<void> {
    this.#counters.windowsHeld++
    return new Promise((resolve, reject) => {
      signal.throwIfAborted()
      const abort = (): void => entrant.settle(signal.reason)
      const settle = (error?: unknown): void => {
        this.#entrants.delete(entrant)
        signal.removeEventListener('abort', abort)
        if (error === undefined) {
          this.#enter(span, tables)
          resolve()
        } else reject(error)
      }
      const entrant: WaitingWindow = { span, tables, barriers: new Set(barriers), settle }
      signal.addEventListener('abort', abort)
      this.#entrants.add(entrant)
      if (barriers.some(({ awaited }) => awaited.size > 0)) this.#onWait()
    })
  }

  #drain(barrier: Barrier, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve, reject) => {
      let cancel: () => void
      const relentAfter = (ms: number): void => {
        cancel = this.#clock.after(ms, () => {
          relentAfter(ms * 2)
          for (const entrant of [...this.#entrants]) this.#admit(entrant, barrier)
        })
      }
      const abort = (): void => barrier.settle?.(signal?.reason)
      barrier.settle = (error) => {
        barrier.settle = undefined
        cancel()
        signal?.removeEventListener('abort', abort)
        if (error === undefined) return resolve()
        this.#narrow(barrier, [])
        reject(error)
      }
      signal?.addEventListener('abort', abort)
      relentAfter(holdMsFirst)
    })
  }

  #waive(entrant: WaitingWindow, name: string): boolean {
    const barrier = [...entrant.barriers].find((one) => one.name === name)
    if (!barrier?.settle) return false
    if (isRunning(must(entrant.span.handle)) && ++barrier.admissions > admissionsMax) return false
    this.#admit(entrant, barrier)
    return true
  }

  /** Lets a window past a hold that still waits, and so must now wait for it too. */
  #admit(entrant: WaitingWindow, barrier: Barrier): void {
    if (!entrant.barriers.has(barrier)) return
    barrier.awaited.add(entrant.span)
    this.#lift(entrant, barrier)
    this.#onWait()
  }

  #lift(entrant: WaitingWindow, barrier: Barrier): void {
    if (entrant.barriers.delete(barrier) && entrant.barriers.size === 0) entrant.settle(this.#stuckOn(entrant.tables))
  }

  #narrow(barrier: Barrier, kept: readonly TableKey[]): void {
    barrier.tables = kept
    if (kept.length === 0) this.#barriers.delete(barrier)
    for (const entrant of this.#entrants) if (!meet(entrant.tables, kept)) this.#lift(entrant, barrier)
  }

  #stick(span: Span, error: EntenteError): void {
    span.error = error
    span.gradual = true
    this.#stuck.add(span)
    for (const barrier of this.#barriers) {
      if (meet(barrier.tables, span.tables)) barrier.settle?.(error)
      else this.#forget(barrier, span)
    }
  }

  #close(span: Span): void {
    this.#stuck.delete(span)
    for (const entrant of this.#entrants) {
      if (entrant.span === span) entrant.settle(new EntenteError('CONFLICT', 'the transaction has ended'))
    }
    if (this.#open.delete(span)) {
      const moment = ++this.#closings
      this.#closed.all.note(moment, span.tables)
      if (span.gradual) this.#closed.gradual.note(moment, span.tables)
    }
    for (const barrier of this.#barriers) this.#forget(barrier, span)
  }

  #forget(barrier: Barrier, span: Span): void {
    if (barrier.awaited.delete(span) && barrier.awaited.size === 0) barrier.settle?.()
  }
}

interface AtSource {
  readonly byTable: Map<string | null, number>
  latest: number
}

/** The moment when a window last closed on each table. */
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
