/**
 * Keeps track of every attempt that is ending or unfinished, and finishes those that a failure left.
 *
 * Work reaches it in four ways: from the log at the start, from a live transaction that could not reach a source, from
 * the prepared branches that a source lists, and from the commit markers that an earlier coordinator left. It leaves
 * alone any branch of a transaction that is still running, and any that this log did not make.
 *
 * That a source does not list a branch proves nothing, since it may be a standby or another database. So a decision is
 * kept, in the log or in its marker, until `Site.finish` has succeeded for each branch that it names.
 */

import { atMost, ignore, invariant, must, pause, untilDone } from '../../runtime/index.ts'
import { BranchesHidden, type Marker } from '../../source/index.ts'
import { ownRetriesMs, ownRetriesMsMax, recoveryWaitMsMax, rescanMs, retryMs, sweepMs } from '../bounds.ts'
import { causeOf } from '../compensation/parked.ts'
import type { CoordinatorContext } from '../context.ts'
import type { Resolution } from '../contract.ts'
import { attemptsAmong, type LoggedAttempt } from '../log/log.ts'
import { type Dependents, dependentsOf, originOf, ownerOfMarker } from '../names.ts'
import { unlessRefused } from '../sites/identity.ts'
import { type Site, shortcomingsOf } from '../sites/sites.ts'
import { TransactionRecord, withTables } from '../transaction-record.ts'
import type { LogTruncator } from './log-truncator.ts'
import { addPrepared, type PreparedBranch, preparedAt } from './prepared-branches.ts'
import { UnfinishedTransaction } from './unfinished.ts'

export class RecoveryManager {
  /** The attempts whose own transactions are committing or rolling them back. */
  readonly #running = new Map<string, Promise<unknown>>()
  readonly #unfinished = new Map<string, UnfinishedTransaction>()
  /** The names of the branches of earlier epochs that are known to be finished. */
  readonly #finished = new Set<string>()
  /** By source, until it has been recovered once. */
  readonly #unrecovered = new Map<string, () => Promise<void>>()
  /** The sources that may hold marker rows whose removal has not been scheduled. */
  readonly #withStaleMarkers = new Set<Site>()
  /** For each scan in progress: the attempts that have ended since it began, and so may still be in its result. */
  readonly #sweeps = new Set<Set<string>>()
  readonly #tasks = new Map<string, Promise<void>>()
  #rescanUntilMs = Number.NEGATIVE_INFINITY
  #sweptAtMs = 0
  #cancel: (() => void) | undefined
  #dueAtMs = 0
  #stopped = false

  constructor(
    private readonly context: CoordinatorContext,
    private readonly truncator: LogTruncator,
  ) {}

  /** The unfinished attempts whose own transactions have handed them over. */
  get unfinished(): UnfinishedTransaction[] {
    return [...this.#unfinished.values()].filter(({ record }) => !this.#running.has(record.id))
  }

  /** Tracks every attempt in the log and blocks its tables. It must run before any query. */
  load(entries: readonly LoggedAttempt[]): void {
    const { sites, background } = this.context
    for (const logged of attemptsAmong(entries)) this.#track(TransactionRecord.from(logged).presumeAbort()).block()
    this.#markAllForCleanup()
    // The former owner's last insert of a marker may still take effect.
    background.after(sweepMs, () => this.#markAllForCleanup())
    for (const site of sites.writable) {
      this.#unrecovered.set(
        site.name,
        untilDone(() => this.#recoverSite(site)),
      )
    }
  }

  recovered(source: string): Promise<void> | undefined {
    return this.#unrecovered.get(source)?.()
  }

  /** Keeps recovery off an attempt while its own transaction ends it. */
  running(id: string, end: () => Promise<void>): Promise<void> {
    invariant(!this.#running.has(id), 'an attempt is committed or rolled back once')
    const ending = end().finally(() => {
      this.#running.delete(id)
      for (const ended of this.#sweeps) ended.add(id)
    })
    this.#running.set(id, ending)
    return ending
  }

  /** Tries a few times, while the caller waits, to do what the transaction's own connections could not. */
  async finish(record: TransactionRecord): Promise<void> {
    const { clock } = this.context
    const unfinished = this.#track(record)
    const untilMs = clock.now() + ownRetriesMsMax
    await unfinished.advance()
    for (const ms of ownRetriesMs) {
      if (record.state === 'finished' || record.state === 'parked' || clock.now() > untilMs) return
      await pause(clock, ms)
      await unfinished.advance()
    }
  }

  /** Takes over an attempt from its transaction. Returns why it is unfinished, if it is. */
  release(record: TransactionRecord): string | undefined {
    const unfinished = this.#unfinished.get(record.id)
    unfinished?.block()
    if (record.state === 'finished') return void this.#retire(record)
    // Logging it lets other processes list it, and tells a restart which tables to block.
    must(unfinished).logProgress()
    this.#report(must(unfinished))
    this.#schedule(retryMs)
    return unfinished?.lastError
  }

  /** Tries one unfinished transaction now. */
  async advance(unfinished: UnfinishedTransaction): Promise<void> {
    const { record } = unfinished
    const before = record.state
    await unfinished.advance()
    if (this.#unfinished.get(record.id) !== unfinished || this.#running.has(record.id)) return
    unfinished.block()
    if (record.state !== 'finished') {
      const isNews = unfinished.logProgress()
      if (record.state === 'parked' ? before !== 'parked' : isNews && unfinished.stuck) this.#report(unfinished)
      return
    }
    this.#retire(record)
    this.context.counters.recovered++
    this.context.logger.info({ transactionId: record.id, outcome: record.outcome }, 'recovery finished a transaction')
  }

  async resolve(unfinished: UnfinishedTransaction, choice: Resolution, version: string | undefined): Promise<void> {
    await unfinished.resolve(choice, version).finally(() => this.advance(unfinished))
  }

  /** Tries everything once. Never rejects, and a source that hangs holds up only its own part. */
  async round(sweep = true): Promise<void> {
    const { sites, clock } = this.context
    if (sweep) this.#sweptAtMs = clock.now()
    this.#schedule(this.#isBusy() ? retryMs : sweepMs)
    // A source that is now readOnly may hold branches from when it was not.
    const written = sites.all.filter(({ settings, identity }) => !settings.readOnly || identity?.record.incarnations[0])
    const visits = written.map((site) => this.recovered(site.name) ?? (sweep && this.#rescan(site)))
    const advances = this.#pending.map((unfinished) => this.advance(unfinished))
    await Promise.allSettled([...visits, ...advances])
    const withStaleMarkers = [...this.#withStaleMarkers].filter(({ name }) => !this.#unrecovered.has(name))
    await Promise.all(
      withStaleMarkers.map((site) => this.#runTask(`clear ${site.name}`, () => this.#removeStaleMarkers(site))),
    )
  }

  /** Waits for the transactions that are ending, and briefly for its own work. */
  async stop(): Promise<void> {
    this.#stopped = true
    this.#cancel?.()
    while (this.#running.size > 0) await Promise.allSettled(this.#running.values())
    const advances = this.#pending.map((unfinished) => this.advance(unfinished))
    await atMost(this.context.clock, recoveryWaitMsMax, Promise.all([...advances, ...this.#tasks.values()]))
  }

  /** A parked transaction waits for an operator, not for recovery. */
  get #pending(): UnfinishedTransaction[] {
    return this.unfinished.filter(({ record }) => record.state !== 'parked')
  }

  #track(record: TransactionRecord): UnfinishedTransaction {
    const unfinished = new UnfinishedTransaction(this.context, record)
    this.#unfinished.set(record.id, unfinished)
    return unfinished
  }

  #retire(record: TransactionRecord): void {
    const { counters, clock } = this.context
    const tracked = this.#unfinished.delete(record.id)
    if (record.undone) counters.undos++
    for (const ended of this.#sweeps) ended.add(record.id)
    this.truncator.retire(record)
    // An attempt of an earlier epoch may have more branches than were found. Its marker lists them, so it is kept until
    // `#removeStaleMarkers` has read it.
    if (!tracked || this.#isCurrent(record.id)) this.truncator.discard(record.markers)
    else for (const name of record.finished) this.#finished.add(name)
    if (!tracked) return
    this.#rescanUntilMs = clock.now() + rescanMs
    this.#markAllForCleanup()
    this.#schedule(retryMs)
  }

  #markAllForCleanup(): void {
    for (const site of this.context.sites.writable) this.#withStaleMarkers.add(site)
  }

  #isBusy(): boolean {
    const left = this.#unrecovered.size + this.#withStaleMarkers.size + this.#pending.length
    return left > 0 || this.context.clock.now() < this.#rescanUntilMs
  }

  #isCurrent(attempt: string): boolean {
    return originOf(attempt)?.epoch === this.context.log.identity.epoch
  }

  async #recoverSite(site: Site): Promise<void> {
    const { catalog, logger, clock } = this.context
    const [{ capabilities, writable }] = await Promise.all([site.learn(), site.fence()])
    // A standby may refuse to show its markers, and must serve queries all the same.
    const tolerate = writable ? unlessRefused : ignore
    const [preparedBranches] = await Promise.all([
      this.#sweep(site),
      this.#readMarkers(site).catch(tolerate),
      site.identity?.check().catch(tolerate),
    ])
    for (const sentence of shortcomingsOf(catalog, site.settings, capabilities)) {
      logger.warn({ source: site.name }, `source ${site.name}: ${sentence}`)
    }
    for (const { attempt, name } of preparedBranches.filter(({ ours }) => !ours)) {
      const advice = `unless another coordinator is at work there, see: entente txn show ${attempt}`
      const message = `source ${site.name} holds a prepared branch that this decision log did not make; ${advice}`
      logger.warn({ source: site.name, branch: name }, message)
    }
    const here = this.unfinished.filter(({ record }) => [record.decider, ...record.awaited].includes(site.name))
    await atMost(clock, recoveryWaitMsMax, Promise.all(here.map((one) => this.advance(one))))
    this.#unrecovered.delete(site.name)
  }

  /** A prepare can take effect after its connection was given up, and a rollback can be lost in a server's crash. */
  #rescan(site: Site): Promise<void> {
    return this.#runTask(`sweep ${site.name}`, async () => {
      const found = new Set((await this.#sweep(site)).map(({ attempt }) => attempt))
      await Promise.all(this.unfinished.filter(({ record }) => found.has(record.id)).map((one) => this.advance(one)))
    })
  }

  async #sweep(site: Site): Promise<PreparedBranch[]> {
    const { sites, log } = this.context
    const ended = new Set<string>()
    this.#sweeps.add(ended)
    const preparedBranches = await preparedAt(site, sites, log)
      // The source serves all the same. The log and the markers name any committed branch that it hides.
      .catch((error: unknown) => (error instanceof BranchesHidden ? [] : Promise.reject(error)))
      .finally(() => this.#sweeps.delete(ended))
    // An attempt of an earlier epoch may have been retired without this branch, so only a new scan can tell.
    if (preparedBranches.some(({ attempt }) => ended.has(attempt) && !this.#isCurrent(attempt)))
      return this.#sweep(site)
    for (const prepared of preparedBranches) {
      if (prepared.ours && !this.#running.has(prepared.attempt) && !ended.has(prepared.attempt)) this.#adopt(prepared)
    }
    return preparedBranches
  }

  #adopt(prepared: PreparedBranch): void {
    const known = this.#unfinished.get(prepared.attempt)
    const unfinished = known ?? this.#track(new TransactionRecord(prepared.attempt))
    addPrepared(unfinished.record, prepared)
    // In this epoch, an attempt that commits is tracked until all its branches have.
    if (!known && this.#isCurrent(prepared.attempt)) unfinished.record.decide('rollback', 'presumed')
    if (!known) unfinished.record.presumeAbort()
    unfinished.block()
    this.#schedule(retryMs)
  }

  async #removeStaleMarkers(site: Site): Promise<void> {
    if (this.context.clock.now() >= this.#rescanUntilMs) this.#withStaleMarkers.delete(site)
    const spent = await this.#readMarkers(site).catch((error: unknown) => {
      this.#withStaleMarkers.add(site)
      throw error
    })
    this.truncator.discard(spent.map(({ key }) => ({ source: site.name, key })))
  }

  /** Tracks the commits whose markers name a branch that may be unfinished. Returns the markers that can be removed. */
  async #readMarkers(site: Site): Promise<Marker[]> {
    const { log } = this.context
    if (!site.settings.bookkeeping) return []
    const spent: Marker[] = []
    for (const marker of await site.markers(`${log.identity.log}-`)) {
      const attempt = ownerOfMarker(marker.key)
      const origin = originOf(attempt)
      if (!origin || !log.knows(origin) || this.#running.has(attempt)) continue
      if (!this.#isCurrent(attempt)) {
        const dependents = dependentsOf(marker)
        if (!dependents) continue
        this.#adoptCommit(attempt, site, dependents)
      }
      if (!this.#unfinished.has(attempt)) spent.push(marker)
    }
    return spent
  }

  #adoptCommit(attempt: string, decider: Site, { branches, tables }: Dependents): void {
    const known = this.#unfinished.get(attempt)
    const open = branches.filter(({ name }) => !this.#finished.has(name) && !known?.record.finished.has(name))
    if (open.length === 0) return
    const unfinished = known ?? this.#track(new TransactionRecord(attempt))
    const { record } = unfinished
    unfinished.noteCommitMarker()
    record.decider ??= decider.name
    record.tables = withTables(record.tables, tables)
    for (const { name, source } of open) if (!record.branches.has(name)) record.branches.set(name, source)
    unfinished.block()
    this.#schedule(retryMs)
  }

  #runTask(name: string, run: () => Promise<void>): Promise<void> {
    const task =
      this.#tasks.get(name) ??
      run()
        .catch(ignore)
        .finally(() => this.#tasks.delete(name))
    this.#tasks.set(name, task)
    return task
  }

  #schedule(ms: number): void {
    const { background, clock } = this.context
    if (this.#stopped || (this.#cancel && this.#dueAtMs <= clock.now() + ms)) return
    this.#cancel?.()
    this.#dueAtMs = clock.now() + ms
    this.#cancel = background.after(ms, () => {
      this.#cancel = undefined
      void this.round(clock.now() < this.#rescanUntilMs || clock.now() >= this.#sweptAtMs + sweepMs - retryMs)
    })
  }

  #report({ record: { id, state, conflicts }, lastError }: UnfinishedTransaction): void {
    const why = state === 'parked' ? `its undo left rows alone, because ${causeOf(conflicts)}` : lastError
    this.context.logger.warn({ transactionId: id, state }, `transaction ${id} is unfinished: ${why}`)
  }
}
