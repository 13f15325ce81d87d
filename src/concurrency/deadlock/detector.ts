/**
 * Breaks deadlocks that no one lock manager can see.
 *
 * Say G1 waits at PostgreSQL for a local transaction, which waits there for G2; and G2 waits at MySQL for another,
 * which waits for G1. Each server sees a chain. The detector merges their waits with those of our lock table, our
 * commit windows and our pools, and finds the cycle.
 *
 * Our own waits are known exactly, and are searched whenever one begins. A source is asked only while a call has been
 * pending there for a while. Its answers are of different moments, and could show a cycle that never was: so a cycle
 * counts only when each of its waits was seen both before and after one common moment.
 */
import { type Clock, entry, type Logger, must, type TransientMap } from '../../runtime/index.ts'
import type { Branch, BranchOptions, Sources } from '../../source/index.ts'
import { sampleMsMin } from '../bounds.ts'
import type { ConcurrencyCounters } from '../contract.ts'
import type { LockOwner } from '../locks/requester.ts'
import { type SampledWait, SourceWatcher, type SourceWatcherOptions } from './source-watcher.ts'

/** A wait in the graph: for all of its holders, as for a lock, or for any one of them, as for a pooled connection. */
export interface WaitNode {
  readonly waiter: string
  readonly holders: readonly string[]
  readonly needs: 'all' | 'any'
  /** Where it waits, as shown to operators. */
  readonly at: string
  /** Ends the wait for this holder if it is due only to the order of a queue. Returns whether it did. */
  readonly waive?: ((holder: string) => boolean) | undefined
}

export interface WaitEdge<W extends WaitNode> {
  readonly wait: W
  readonly holder: string
}

/** A queue inside Entente in which transactions or queries wait. */
export interface WaitQueue {
  readonly waiting: number
  waits(): WaitNode[]
}

export interface DetectorOptions {
  readonly sources: Sources
  readonly queues: readonly WaitQueue[]
  readonly owners: TransientMap<string, LockOwner>
  /** If false, it samples no source and aborts nobody. It still breaks cycles that reordering a queue can break. */
  readonly aborts: boolean
  readonly clock: Clock
  readonly counters: ConcurrencyCounters
  readonly logger: Logger
  ownerOfBranch(name: string): string | undefined
}

type Cycle = readonly WaitEdge<WaitNode | SampledWait>[]

export class DeadlockDetector {
  readonly #watchers: ReadonlyMap<string, SourceWatcher>
  #cancelTick: (() => void) | undefined
  #searchDue = false
  #closed = false

  constructor(private readonly options: DetectorOptions) {
    let moments = 0
    const watching: SourceWatcherOptions = {
      clock: options.clock,
      ownerOfBranch: options.ownerOfBranch,
      moment: () => ++moments,
      called: () => this.#keepTicking(),
      sampled: (anyWaits) => {
        options.counters.sourceSamples++
        if (anyWaits) this.searchSoon()
      },
    }
    this.#watchers = new Map(options.sources.all.map((source) => [source.name, new SourceWatcher(source, watching)]))
  }

  beginBranch(source: string, options: BranchOptions): Promise<Branch> {
    return must(this.#watchers.get(source), `a source named ${source}`).begin(options)
  }

  get knowsSourceWaits(): boolean {
    return [...this.#watchers.values()].some((watcher) => watcher.waits().length > 0)
  }

  /** Searches in a microtask, so that the caller can finish updating its own state first. */
  searchSoon(): void {
    if (this.#searchDue) return
    this.#searchDue = true
    queueMicrotask(() => {
      this.#searchDue = false
      if (!this.#closed) this.#search()
    })
  }

  async inspect(): Promise<WaitNode[]> {
    const atSources = await Promise.all([...this.#watchers.values()].map((watcher) => watcher.inspect()))
    return [...this.options.queues.flatMap((queue) => queue.waits()), ...atSources.flat()]
  }

  close(): void {
    this.#closed = true
    this.#cancelTick?.()
  }

  #keepTicking(): void {
    if (this.#cancelTick || this.#closed || !this.options.aborts) return
    this.#cancelTick = this.options.clock.after(sampleMsMin, () => this.#tick())
  }

  #tick(): void {
    this.#cancelTick = undefined
    const watchers = [...this.#watchers.values()]
    const calls = watchers.reduce((sum, watcher) => sum + watcher.pending, 0)
    if (calls === 0) return
    this.#keepTicking()
    // A cycle with just one wait of ours lies within one source, which finds it by itself.
    if (this.options.queues.reduce((sum, queue) => sum + queue.waiting, calls) < 2) return
    for (const watcher of watchers) if (watcher.due) void watcher.sample()
  }

  #search(): void {
    /** Those in cycles that cannot be broken yet, set aside so that other cycles are found. */
    const postponed = new Set<string>()
    for (;;) {
      const waits = [...this.options.queues, ...this.#watchers.values()].flatMap((place) => place.waits())
      const cycle = findDeadlock(waits.filter(({ waiter }) => !postponed.has(waiter)))
      if (!cycle) return
      if (this.#confirmed(cycle) && this.#break(cycle)) continue
      for (const { wait } of cycle) postponed.add(wait.waiter)
    }
  }

  /** Whether all of the cycle's sampled waits existed at one moment. If not, their sources are sampled again. */
  #confirmed(cycle: Cycle): boolean {
    const sampled = cycle.flatMap(({ wait }) => ('watcher' in wait ? [wait] : []))
    const allBegun = Math.max(...sampled.map(({ firstSeen }) => firstSeen))
    const unconfirmed = sampled.filter(({ lastSeen }) => lastSeen < allBegun)
    for (const { watcher } of unconfirmed) void watcher.sample()
    return unconfirmed.length === 0
  }

  #break(cycle: Cycle): boolean {
    const { owners, aborts, counters, logger } = this.options
    if (cycle.some(({ wait, holder }) => wait.waive?.(holder))) return true
    const victim = aborts ? cheapest(cycle.flatMap(({ wait }) => owners.get(wait.waiter) ?? [])) : undefined
    if (!victim) return false
    const waits = cycle.map(({ wait, holder }) => ({ waiter: wait.waiter, holder, at: wait.at }))
    counters.deadlocks++
    logger.debug({ victim: victim.handle.id, waits }, 'deadlock broken')
    victim.abort(`was aborted to break a deadlock at ${[...new Set(waits.map(({ at }) => at))].join(' and ')}`)
    return victim.handle.signal.aborted
  }
}

/**
 * The victim: the one with the fewest restarts, and then the least work. The oldest is spared whenever another will do.
 * Every transaction becomes the oldest in time, so none starves.
 */
function cheapest(owners: readonly LockOwner[]): LockOwner | undefined {
  const [oldest, ...younger] = owners.filter(({ abortable }) => abortable).sort((a, b) => a.handle.age - b.handle.age)
  const byCost = (a: LockOwner, b: LockOwner): number =>
    a.handle.restarts - b.handle.restarts || a.work - b.work || b.handle.age - a.handle.age
  return younger.sort(byCost)[0] ?? oldest
}

/** A cycle of waits that can never end by themselves. */
function findDeadlock<W extends WaitNode>(waits: readonly W[]): WaitEdge<W>[] | undefined {
  const stuck = stuckWaits(waits)
  const path: WaitEdge<W>[] = []
  const visited = new Map<string, number>()
  // Every stuck wait has a stuck holder, so a walk from any of them reaches a cycle.
  for (let party = stuck.keys().next().value; party !== undefined; ) {
    const start = visited.get(party)
    if (start !== undefined) return path.slice(start)
    visited.set(party, path.length)
    const wait: W | undefined = stuck.get(party)?.values().next().value
    const holders: string[] = wait?.holders.filter((holder) => stuck.has(holder)) ?? []
    party = holders.find((holder) => visited.has(holder)) ?? holders[0]
    if (wait && party !== undefined) path.push({ wait, holder: party })
  }
  return undefined
}

/** By waiter, the waits that remain when every party that can go on has finished. */
function stuckWaits<W extends WaitNode>(waits: readonly W[]): Map<string, Set<W>> {
  const stuck = new Map<string, Set<W>>()
  const awaited = new Map<string, { wait: W; missing: number }[]>()
  for (const wait of waits) {
    if (wait.holders.length === 0) continue
    entry(stuck, wait.waiter, () => new Set()).add(wait)
    const progress = { wait, missing: wait.needs === 'all' ? wait.holders.length : 1 }
    for (const holder of wait.holders) entry(awaited, holder, () => []).push(progress)
  }
  const free = [...awaited.keys()].filter((party) => !stuck.has(party))
  for (const party of free) {
    for (const progress of awaited.get(party) ?? []) {
      if (--progress.missing !== 0) continue
      const { waiter } = progress.wait
      const remaining = stuck.get(waiter)
      if (remaining?.delete(progress.wait) && remaining.size === 0) {
        stuck.delete(waiter)
        free.push(waiter)
      }
    }
  }
  return stuck
}
