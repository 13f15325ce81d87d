/** Knows which attempts have a call pending at one source, and asks the source whom they wait for. */
import { type Clock, TransientSet } from '../../runtime/index.ts'
import type {
  Branch,
  BranchOptions,
  Change,
  Image,
  Journal,
  Party,
  Source,
  Statement,
  TableInfo,
  UndoObstacle,
  Wait,
  Write,
  Written,
} from '../../source/index.ts'
import type { Params, Row } from '../../values/index.ts'
import { sampleMsMax, sampleMsMin } from '../bounds.ts'
import type { WaitNode } from './detector.ts'

/** A wait that existed both before `firstSeen` and after `lastSeen`, which are logical times from `moment`. */
export interface SampledWait extends WaitNode {
  readonly watcher: SourceWatcher
  readonly global: boolean
  readonly firstSeen: number
  readonly lastSeen: number
}

export interface SourceWatcherOptions {
  readonly clock: Clock
  /** A number greater than any before. */
  moment(): number
  /** The attempt that a prepared branch belongs to, if it is one of ours. */
  ownerOfBranch(name: string): string | undefined
  called(): void
  sampled(anyWaits: boolean): void
}

interface Call {
  readonly options: BranchOptions
  readonly sinceMs: number
}

export class SourceWatcher {
  /** Oldest first. */
  readonly #calls = new TransientSet<Call>()
  #sample = new Map<string, SampledWait>()
  #sampling = false
  #sampledMs = Number.NEGATIVE_INFINITY
  /** The least pause between two samples. It grows while they find nobody waiting for a lock. */
  #pauseMs = sampleMsMin

  constructor(
    private readonly source: Source,
    private readonly watching: SourceWatcherOptions,
  ) {}

  get pending(): number {
    return this.#calls.size
  }

  async begin(options: BranchOptions): Promise<Branch> {
    const watch = <T>(promise: Promise<T>): Promise<T> => {
      const call = { options, sinceMs: this.watching.clock.now() }
      const done = (): void => {
        this.#calls.delete(call)
        if (this.#calls.size === 0) this.#sample.clear()
      }
      this.#calls.add(call)
      this.watching.called()
      promise.then(done, done)
      return promise
    }
    return new WatchedBranch(await watch(this.source.begin(options)), watch)
  }

  /** Whether to sample now. A sample is costly for the source, so one that is only slow or busy is sampled seldom. */
  get due(): boolean {
    const [oldest] = this.#calls
    if (!oldest) return false
    const now = this.watching.clock.now()
    const pendingMs = now - oldest.sinceMs
    const pauseMs = Math.min(Math.max(this.#pauseMs, pendingMs / 4), sampleMsMax)
    return pendingMs >= sampleMsMin && now - this.#sampledMs >= pauseMs
  }

  /** Asks the source, unless it is being asked. One that cannot answer shows no waits; its calls fail by themselves. */
  async sample(): Promise<void> {
    if (this.#sampling) return
    this.#sampling = true
    const lastSeen = this.watching.moment()
    const waits = await this.source.waits().catch((): Wait[] => [])
    const now = this.watching.moment()
    const sample = new Map<string, SampledWait>()
    for (const wait of waits) {
      const named = this.#named(wait)
      const key = [named.waiter, named.needs, ...named.holders].join('\0')
      const firstSeen = this.#sample.get(key)?.firstSeen ?? now
      sample.set(key, { ...named, watcher: this, global: wait.waiter.kind === 'global', firstSeen, lastSeen })
    }
    this.#sample = sample
    this.#sampledMs = this.watching.clock.now()
    this.#pauseMs = waits.some(({ needs }) => needs === 'all') ? sampleMsMin : Math.min(2 * this.#pauseMs, sampleMsMax)
    this.#sampling = false
    this.watching.sampled(sample.size > 0)
  }

  /** The last sample, without the waits that are known to have ended or been cancelled. */
  waits(): SampledWait[] {
    if (this.#sample.size === 0 || this.#calls.size === 0) return []
    const callers = new Set<string>()
    for (const { options } of this.#calls) if (!options.signal.aborted) callers.add(options.owner)
    return [...this.#sample.values()].filter((wait) => !wait.global || callers.has(wait.waiter))
  }

  /** Who waits now, for operators. */
  async inspect(): Promise<WaitNode[]> {
    const waits = this.#calls.size > 0 ? await this.source.waits().catch((): Wait[] => []) : []
    return waits.map((wait) => this.#named(wait))
  }

  #named({ waiter, holders, needs }: Wait): WaitNode {
    const names = holders.map((holder) => this.#nameOf(holder)).sort()
    return { waiter: this.#nameOf(waiter), holders: names, needs, at: `source ${this.source.name}` }
  }

  #nameOf({ kind, id }: Party): string {
    if (kind === 'global') return id
    if (kind === 'local') return `session ${id} of ${this.source.name}`
    return this.watching.ownerOfBranch(id) ?? `prepared branch ${id}`
  }
}

/** Tracks a call as pending until it settles, and returns the same promise. */
export type Watch = <T>(call: Promise<T>) => Promise<T>

/** A branch that shows every call which may wait for a lock to a watcher. */
class WatchedBranch implements Branch {
  constructor(
    private readonly branch: Branch,
    private readonly watch: Watch,
  ) {}

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return this.watch(this.branch.read(statement, params, signal))
  }

  async *stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    const batches = this.branch.stream(statement, params, signal)[Symbol.asyncIterator]()
    try {
      for (;;) {
        const batch = await this.watch(batches.next())
        if (batch.done) return
        yield batch.value
      }
    } finally {
      await batches.return?.()
    }
  }

  write(write: Write, journal?: Journal): Promise<Written> {
    return this.watch(this.branch.write(write, journal))
  }

  image(table: TableInfo, identity: Image): Promise<Image | null> {
    return this.watch(this.branch.image(table, identity))
  }

  swap(table: TableInfo, expected: Image | null, next: Image | null, deferring?: boolean): Promise<boolean> {
    return this.watch(this.branch.swap(table, expected, next, deferring))
  }

  async runDeferredTriggers(): Promise<void> {
    if (this.branch.runDeferredTriggers) await this.watch(this.branch.runDeferredTriggers())
  }

  async checkUndo(changes: readonly Change[]): Promise<UndoObstacle | undefined> {
    return this.branch.checkUndo && this.watch(this.branch.checkUndo(changes))
  }

  mark(key: string, note?: string): Promise<void> {
    return this.watch(this.branch.mark(key, note))
  }

  takeTicket(): Promise<void> {
    return this.watch(this.branch.takeTicket())
  }

  prepare(suffix?: string): Promise<void> {
    return this.watch(this.branch.prepare(suffix))
  }

  commit(): Promise<void> {
    return this.watch(this.branch.commit())
  }

  rollback(): Promise<void> {
    return this.branch.rollback()
  }

  abandon(): void {
    this.branch.abandon()
  }
}
