/**
 * Detects that a source is no longer the database that it was, and keeps the log's record of it up to date.
 *
 * Two things identify it: the id of its server, if the adapter has one, and a position row among its markers. That row
 * holds a random id and a counter, which is raised shortly after writes. The log keeps both. A source whose row is gone
 * or lower than the log's was restored or replaced.
 *
 * Each change begins a new incarnation. "No such branch" counts for an attempt only when it comes from the incarnation
 * that the attempt used. "No such marker" counts at any server that has that incarnation's position row.
 */
import { randomBytes } from 'node:crypto'
import { EntenteError, hasCode, ignore, must } from '../../runtime/index.ts'
import { incarnationsMax, positionMs, restoreReportedMs, sweepMs } from '../bounds.ts'
import type { CoordinatorContext } from '../context.ts'
import type { Incarnation, SourceRecord } from '../log/entries.ts'
import { type LoggedAttempt, sourceRecordPrefix } from '../log/log.ts'
import { attemptId, isEarlier, originOf, positionPrefix } from '../names.ts'
import type { Site } from './sites.ts'

export interface PositionRow {
  readonly key: string
  readonly store: string
  readonly position: number
}

/** What a source says of itself. A member is null if the source would not say, or was not asked. */
export interface Observation {
  readonly server: string | null
  readonly rows: readonly PositionRow[] | null
}

export const recordsIn = (logged: readonly LoggedAttempt[]): SourceRecord[] =>
  logged.flatMap(({ entries }) => entries.flatMap(({ entry }) => (entry.kind === 'source' ? [entry] : [])))

export const wasRestoredLately = ({ restoredAt }: SourceRecord): boolean =>
  restoredAt !== null && Date.now() - Date.parse(restoredAt) < restoreReportedMs

/** Once bookkeeping is switched off, the position is no longer raised, and its table may be dropped. */
const hasPosition = ({ settings }: Site, history: readonly Incarnation[]): boolean =>
  settings.bookkeeping && Boolean(history.at(-1)?.store)

/** The position rows are read only `withRows`, since asking for a missing table leaves an error in the server's log. */
async function observe(site: Site, log: string, withRows: boolean): Promise<Observation> {
  const [server, rows] = await Promise.all([
    site.serverId().catch(unlessRefused),
    withRows ? positionRows(site, log).catch(unlessRefused) : null,
  ])
  return { server, rows }
}

async function positionRows(site: Site, log: string): Promise<PositionRow[]> {
  const prefix = positionPrefix(log, site.tag)
  return (await site.markers(prefix)).map(({ key }) => {
    const [store = '', position] = key.slice(prefix.length).split('.')
    return { key, store, position: Number(position) }
  })
}

const positionKey = (site: Site, log: string, store: string, position: number): string =>
  `${positionPrefix(log, site.tag)}${store}.${position}`

const newStoreId = (): string => randomBytes(6).toString('hex')

/** A missing privilege leaves the answer unknown. */
export function unlessRefused(error: unknown): null {
  if (hasCode(error, 'SOURCE_ERROR', 'BAD_CONFIG')) return null
  throw error
}

/** Whether the row's position is at least the highest that the log has recorded for its store. */
const isUpToDate = (history: readonly Incarnation[], { store, position }: PositionRow): boolean =>
  history.every((known) => known.store !== store || known.position <= position)

const holdsStore = (history: readonly Incarnation[], store: string, rows: readonly PositionRow[]): boolean =>
  rows.some((row) => row.store === store && isUpToDate(history, row))

/** `moved`: another server has all of the data, as after a failover. `restored`: data may have been lost. */
function changeOf(history: readonly Incarnation[], seen: Observation): 'moved' | 'restored' | undefined {
  const current = history.at(-1)
  if (!current) return undefined
  const isElsewhere = current.server !== null && seen.server !== null && current.server !== seen.server
  if (current.store === null || seen.rows === null) return isElsewhere ? 'restored' : undefined
  if (!holdsStore(history, current.store, seen.rows)) return 'restored'
  return isElsewhere ? 'moved' : undefined
}

/** For a process that does not own the log, whose id is part of every attempt's. */
export async function isRestored(site: Site, history: readonly Incarnation[]): Promise<boolean> {
  const { log } = must(originOf(must(history.at(-1)).since))
  return changeOf(history, await observe(site, log, hasPosition(site, history))) === 'restored'
}

/** Markers go wherever the tables go, as in a dump. Prepared branches stay with their server. */
export type Evidence = 'markers' | 'branches'

/** Why the source's evidence does not count for that incarnation; `undefined` if it does. */
function mismatchOf(
  { name }: Site,
  history: readonly Incarnation[],
  { server, store }: Incarnation,
  seen: Observation,
  evidence: Evidence,
): EntenteError | undefined {
  const refusal = (problem: string): EntenteError => new EntenteError('BAD_CONFIG', `source ${name} ${problem}`)
  if (server !== null && seen.server !== server && (evidence === 'branches' || store === null)) {
    if (seen.server === null) return refusal('does not tell this user which server it is')
    return refusal(
      `is not the database that the transaction used (its server's id was ${server}, and is ${seen.server})`,
    )
  }
  if (store === null) return undefined
  if (seen.rows === null) return refusal('does not let this user read entente_markers')
  if (holdsStore(history, store, seen.rows)) return undefined
  return refusal('does not show the entente_markers that the transaction used: it is hidden, restored or replaced')
}

export type TrackerDeps = Pick<CoordinatorContext, 'log' | 'logger' | 'background' | 'nextId'>

export class IdentityTracker {
  #record: SourceRecord
  /** The record has changed in more than its position since it was last saved. */
  #unsaved = false
  /** The source has been written since its position was last raised. */
  #written = false
  #observed = false
  #holdsReplicas = false
  #onRestored: (() => Promise<void>) | undefined
  /** Checks and raises run one at a time, or a check could mistake the old position for a restored one. */
  #turn: Promise<unknown> = Promise.resolve()
  #cancel: (() => void) | undefined
  #stopped = false

  constructor(
    private readonly deps: TrackerDeps,
    private readonly site: Site,
    record: SourceRecord | undefined,
  ) {
    const source = site.name
    this.#record = record ?? { kind: 'source', source, incarnations: [], restoredAt: null, copiesPending: false }
    this.#schedule()
  }

  /** Compares the source with the record now. Rejects if the source does not answer. */
  readonly check = this.#shared(() => this.#check())

  readonly #look = this.#shared(async () => {
    const history = this.#record.incarnations
    const withRows = history.some(({ store }) => store !== null)
    return { history, seen: await observe(this.site, this.#logId, withRows) }
  })

  get record(): SourceRecord {
    return this.#record
  }

  /** `onRestored` must mark the source's replicas as stale at once, and resolve when that is durable. */
  async watch(holdsReplicas: boolean, onRestored: () => Promise<void>): Promise<void> {
    this.#holdsReplicas = holdsReplicas
    this.#onRestored = onRestored
    // The former coordinator may have died between a write and the raise.
    this.#written ||= holdsReplicas && this.#hasStore && !this.site.settings.readOnly
    this.#schedule()
    await this.#report().catch(ignore)
  }

  noteWrite(): void {
    this.#written = true
  }

  /** Gives a new marker table its position row. No transaction may put a marker there before. */
  label(): Promise<void> {
    return this.#inTurn(async () => {
      await this.#check()
      if (!this.#hasStore) await this.#raise()
    })
  }

  /** Nothing may be decided until the log knows which database takes part. `undefined` if it already does. */
  saved(): Promise<void> | undefined {
    return this.#unsaved ? this.#save() : undefined
  }

  /** Why the source's present state proves nothing about an attempt; `undefined` if it is valid evidence. */
  async mismatch(attempt: string, evidence: Evidence): Promise<EntenteError | undefined> {
    const usedIn = (history: readonly Incarnation[]): Incarnation | undefined =>
      history.findLast(({ since }) => !isEarlier(attempt, since))
    // An attempt from before the first record can only be taken on trust.
    if (!usedIn(this.#record.incarnations)) return undefined
    const { history, seen } = await this.#look()
    return mismatchOf(this.site, history, must(usedIn(history)), seen, evidence)
  }

  /** Records the last writes, so that a restore while nothing runs is noticed at the next start. */
  async close(): Promise<void> {
    this.#stopped = true
    this.#cancel?.()
    if (this.#written) await this.#refresh().catch(ignore)
  }

  get #logId(): string {
    return this.deps.log.identity.log
  }

  get #hasStore(): boolean {
    return Boolean(this.#record.incarnations.at(-1)?.store)
  }

  #schedule(): void {
    this.#cancel?.()
    if (this.#stopped || this.site.settings.readOnly) return
    this.#cancel = this.deps.background.after(this.#holdsReplicas ? positionMs : sweepMs, () =>
      this.#refresh()
        .catch(ignore)
        .then(() => this.#schedule()),
    )
  }

  async #refresh(): Promise<void> {
    await this.check()
    if (!this.#written || !this.site.settings.bookkeeping) return
    this.#written = false
    if (this.#hasStore) {
      await this.#inTurn(() => this.#raise()).catch(() => this.noteWrite())
    } else if (this.#holdsReplicas) {
      // Without the right to create the table, only the server's id is watched.
      if ((await this.site.install())?.retryable) this.noteWrite()
    }
  }

  async #check(): Promise<void> {
    const seen = await observe(this.site, this.#logId, hasPosition(this.site, this.#record.incarnations))
    this.#compare(seen)
    this.#observed = true
    await this.#report().catch(ignore)
    // A log that is full or slow must not keep readers from the source.
    this.saved()?.catch(ignore)
  }

  #compare(seen: Observation): void {
    const { log, logger, nextId } = this.deps
    const history = this.#record.incarnations
    const current = history.at(-1)
    const change = changeOf(history, seen)
    if (current && !change) {
      if (current.server === null && seen.server !== null) this.#amend({ server: seen.server })
      return
    }
    const since = this.#observed ? nextId() : attemptId(log.identity, 0)
    const kept = current && change === 'moved' ? current : { store: null, position: 0 }
    const incarnations = [...history, { ...kept, since, server: seen.server }]
    // The first one stays, since an attempt that is older than all of them is taken on trust.
    if (incarnations.length > incarnationsMax) incarnations.splice(1, 1)
    this.#update({ incarnations })
    if (change !== 'restored') return
    const source = this.site.name
    this.#update({ restoredAt: new Date().toISOString(), copiesPending: true })
    this.site.forgetInstallation()
    const consequence = 'writes that were committed there may be lost, and its copies are stale'
    logger.error({ source }, `source ${source} was restored or replaced: ${consequence}`)
  }

  async #report(): Promise<void> {
    if (!this.#record.copiesPending || !this.#onRestored) return
    await this.#onRestored()
    this.#update({ copiesPending: false })
    await this.#save()
  }

  /** The new row is durable at the source before the log has it, so the source is never the lower of the two. */
  async #raise(): Promise<void> {
    const { site } = this
    const history = this.#record.incarnations
    const current = must(history.at(-1))
    const rows = await positionRows(site, this.#logId)
    const usable = rows.filter((row) => isUpToDate(history, row) && row.store === (current.store ?? row.store))
    // It was restored just now. A raise would hide that from the next check.
    if (current.store !== null && usable.length === 0) return
    const store = usable[0]?.store ?? newStoreId()
    const position = Math.max(0, ...usable.map((row) => row.position)) + 1
    this.deps.log.assertOwned()
    await site.insertMarker(positionKey(site, this.#logId, store, position))
    const wasUnsaved = this.#unsaved
    this.#amend({ store, position })
    this.#unsaved = wasUnsaved || current.store === null
    await this.#save().catch(ignore)
    if (rows.length > 0) await site.forget(rows.map(({ key }) => key))
  }

  #amend(members: Partial<Incarnation>): void {
    const history = this.#record.incarnations
    this.#update({ incarnations: history.with(-1, { ...must(history.at(-1)), ...members }) })
  }

  #update(members: Partial<SourceRecord>): void {
    this.#record = { ...this.#record, ...members }
    this.#unsaved = true
  }

  async #save(): Promise<void> {
    const entry = this.#record
    await this.deps.log.write([{ kind: 'add', attempt: sourceRecordPrefix + this.site.tag, position: 0, entry }])
    if (entry === this.#record) this.#unsaved = false
  }

  /** Callers share a step that is still waiting for its turn, so each gets an answer from after its call. */
  #shared<T>(step: () => Promise<T>): () => Promise<T> {
    let waiting: Promise<T> | undefined
    return () => {
      waiting ??= this.#inTurn(() => {
        waiting = undefined
        return step()
      })
      return waiting
    }
  }

  #inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = this.#turn.then(step)
    this.#turn = result.catch(ignore)
    return result
  }
}
