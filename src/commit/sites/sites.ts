/** The sources as the commit protocols see them: what each can do and prepare, and calls to it with time limits. */
import type { Catalog, SourceSettings } from '../../catalog/index.ts'
import { type Clock, EntenteError, hasCode, ignore, messageOf, untilDone, within } from '../../runtime/index.ts'
import {
  BranchesHidden,
  type Capabilities,
  type Marker,
  type Source,
  type Sources,
  type TableInfo,
} from '../../source/index.ts'
import { answerMsMax, refusalMs, traitsFreshMs, traitsMsMax, unpreparableMs } from '../bounds.ts'
import type { Outcome } from '../log/entries.ts'
import { isShared } from '../log/open.ts'
import { ownerOfMarker, tagOf } from '../names.ts'
import type { IdentityTracker } from './identity.ts'

/** What a source can do in a commit, given its server and its settings. */
export interface SiteTraits {
  readonly capabilities: Capabilities
  readonly prepares: boolean
  /** False on a standby, and with `readOnly`. */
  readonly writable: boolean
}

/** One source, with its settings and its cached capabilities. */
export class Site {
  readonly name: string
  readonly tag: string
  readonly prepareRefusals: PrepareRefusals
  /** What `learn` found last, however long ago. */
  traits: SiteTraits | undefined
  /** Absent in a process that does not own the log. */
  identity: IdentityTracker | undefined
  #learning: Promise<SiteTraits> | undefined
  #learntAtMs = Number.NEGATIVE_INFINITY
  #installed: Promise<EntenteError | undefined> | undefined
  #askAgainAtMs = Number.POSITIVE_INFINITY

  constructor(
    readonly source: Source,
    readonly settings: SourceSettings,
    private readonly clock: Clock,
  ) {
    this.name = settings.name
    this.tag = tagOf(settings.name)
    this.prepareRefusals = new PrepareRefusals(clock)
  }

  learn(): Promise<SiteTraits> {
    this.#learning ??= this.#learn().finally(() => {
      this.#learning = undefined
    })
    return this.#learning
  }

  /** The traits, unless a caller must wait for `learn`. A busy source has them renewed in the background. */
  recentTraits(): SiteTraits | undefined {
    const ageMs = this.clock.now() - this.#learntAtMs
    // A standby may have been promoted a moment ago.
    if (ageMs > traitsMsMax || (!this.traits?.writable && !this.settings.readOnly)) return undefined
    if (ageMs > traitsFreshMs && !this.#learning) this.learn().catch(ignore)
    return this.traits
  }

  /** Ends the sessions of former coordinators. Until then, one of their prepares or commits may still take effect. */
  readonly fence = untilDone(() => this.ask(this.source.recovery.endOlderSessions()))

  /** Creates the marker and ticket tables. An error is returned, not thrown, because many transactions need neither. */
  install(): Promise<EntenteError | undefined> {
    if (this.#installed && this.clock.now() < this.#askAgainAtMs) return this.#installed
    this.#askAgainAtMs = Number.POSITIVE_INFINITY
    this.#installed = this.ask(this.source.recovery.install())
      .then(() => this.identity?.label())
      .then(
        () => undefined,
        (error: unknown) => this.#refusal(error),
      )
    return this.#installed
  }

  /** For a source that has been replaced, and may lack the tables. */
  forgetInstallation(): void {
    this.#installed = undefined
  }

  async serverId(): Promise<string | null> {
    const { recovery } = this.source
    return recovery.serverId ? this.ask(recovery.serverId()) : null
  }

  /** It asks even a source that does not prepare now, since it may have done so before. */
  prepared(): Promise<string[]> {
    return this.ask(this.source.recovery.prepared()).catch((error: unknown) => {
      // A server that will not prepare may refuse the question too.
      const isRefusal = hasCode(error, 'SOURCE_ERROR') && !(error instanceof BranchesHidden)
      if (!isRefusal || this.traits?.capabilities.prepare) throw error
      throw new BranchesHidden(this.name, 'it refuses to list prepared branches')
    })
  }

  markers(prefix: string): Promise<Marker[]> {
    return this.ask(this.source.recovery.markers(prefix))
  }

  /** Inserts an "aborted" marker unless the key has one already. Returns the marker that is there afterwards. */
  insertMarker(key: string): Promise<Marker> {
    return this.ask(this.source.recovery.settle(key))
  }

  forget(keys: readonly string[]): Promise<void> {
    return this.ask(this.source.recovery.forget(keys))
  }

  /** Resolves only when the branch has been seen to end, or is absent from the database that would hold it. */
  async finish(attempt: string, name: string, outcome: Outcome): Promise<void> {
    const mismatch = await this.identity?.mismatch(attempt, 'branches')
    if (mismatch || this.settings.readOnly) {
      const isThere = (await this.prepared()).includes(name)
      if (!isThere && mismatch) throw mismatch
      if (!isThere) return
    }
    await this.finishHere(name, outcome)
  }

  /** For a branch that the source has just listed. */
  async finishHere(name: string, outcome: Outcome): Promise<void> {
    if (this.settings.readOnly) throw this.readOnlyError()
    await this.fence()
    await this.ask(this.source.recovery.finish(name, outcome))
  }

  /** Whether the branch that inserts this marker has committed. Once this has returned false, it never can. */
  async committed(key: string): Promise<boolean> {
    const obstacle = await this.obstacle(ownerOfMarker(key))
    if (!obstacle) {
      await this.fence()
      return (await this.insertMarker(key)).outcome === 'committed'
    }
    // A commit that can be seen has happened, wherever it is seen.
    const markers = await this.markers(key).catch(() => [])
    if (markers.some((marker) => marker.key === key && marker.outcome === 'committed')) return true
    throw obstacle
  }

  /** Why an attempt's work cannot be settled or undone at the source as it is now; `undefined` if it can. */
  async obstacle(attempt: string): Promise<EntenteError | undefined> {
    return this.settings.readOnly ? this.readOnlyError() : this.identity?.mismatch(attempt, 'markers')
  }

  /** Resolves once the attempt's commit, whose answer was lost, can no longer take effect. */
  async endSession(attempt: string): Promise<void> {
    const { recovery } = this.source
    if (recovery.endSession) await this.ask(recovery.endSession(attempt))
  }

  readOnlyError(): EntenteError {
    const cause = this.settings.readOnly ? 'has readOnly: true' : 'is a standby, or otherwise read-only'
    return new EntenteError('READ_ONLY', `source ${this.name} ${cause}`)
  }

  ask<T>(call: Promise<T>, ms = answerMsMax): Promise<T> {
    const late = (): Error => new EntenteError('SOURCE_UNAVAILABLE', `source ${this.name} gave no answer in ${ms} ms`)
    return within(this.clock, ms, call, late)
  }

  async #learn(): Promise<SiteTraits> {
    const capabilities = await this.ask(this.source.capabilities())
    const { commit, readOnly } = this.settings
    // The server's setting, and not any table, may have been the cause of a refusal.
    if (capabilities.prepare && !this.traits?.capabilities.prepare) this.prepareRefusals.forgetTables()
    const writable = capabilities.writable !== false && !readOnly
    this.traits = { capabilities, writable, prepares: capabilities.prepare && commit === 'auto' }
    this.#learntAtMs = this.clock.now()
    return this.traits
  }

  #refusal(error: unknown): EntenteError {
    const passing = hasCode(error, 'SOURCE_UNAVAILABLE', 'CONFLICT', 'LOG_UNAVAILABLE')
    this.#askAgainAtMs = this.clock.now() + (passing ? 0 : refusalMs)
    if (passing) return error
    const problem = `this transaction needs Entente's own tables at source ${this.name}, which cannot be created`
    return new EntenteError('NOT_UNDOABLE', `${problem}: ${messageOf(error)}`, { cause: error })
  }
}

export class Sites {
  readonly all: readonly Site[]
  readonly writable: readonly Site[]
  readonly #byName: ReadonlyMap<string, Site>

  constructor(catalog: Catalog, sources: Sources, clock: Clock) {
    this.all = [...catalog.sources.values()].map((settings) => new Site(sources.get(settings.name), settings, clock))
    this.writable = this.all.filter(({ settings }) => !settings.readOnly)
    this.#byName = new Map(this.all.map((site) => [site.name, site]))
  }

  /** The log may name a source that has since left the federation file, or have only the tag of one that is back. */
  get(name: string): Site {
    const site = this.#byName.get(name) ?? this.tagged(name)
    if (site) return site
    throw new EntenteError('BAD_CONFIG', `source ${name} is not in the federation file`)
  }

  tagged(tag: string): Site | undefined {
    return this.all.find((site) => site.tag === tag)
  }
}

/** How many refusals to prepare are remembered. This is far more transactions than can run at a time. */
const transactionsMax = 10_000
const tableSetsMax = 1_000

/** The ids of some tables, among which is the cause of a refusal. */
interface TableSet {
  readonly ids: readonly string[]
  readonly untilMs: number
}

class PrepareRefusals {
  /** The ages of the transactions that were refused. A transaction keeps its age when it runs again. */
  readonly #transactions = new Set<number>()
  /** Oldest first. */
  #tableSets: TableSet[] = []

  constructor(private readonly clock: Clock) {}

  /** Whether some transaction is likely to find that the source does not prepare. */
  get isExpected(): boolean {
    return this.#current().length > 0
  }

  hasRefused(age: number): boolean {
    return this.#transactions.has(age)
  }

  /** Whether a branch that has used these tables should not try to prepare. */
  covers(used: ReadonlyMap<string, TableInfo>): boolean {
    return this.#current().some(({ ids }) => ids.every((id) => used.has(id)))
  }

  addTransaction(age: number): void {
    this.#transactions.add(age)
    const [oldest = age] = this.#transactions
    if (this.#transactions.size > transactionsMax) this.#transactions.delete(oldest)
  }

  /** The server does not say which table was the cause. One with a trigger, or a view, is the likeliest. */
  addTables(used: readonly TableInfo[]): void {
    const suspects = used.filter(({ capturable, view }) => !capturable || view)
    const ids = (suspects.length > 0 ? suspects : used).map(({ id }) => id).sort()
    if (ids.length === 0) return
    const others = this.#current().filter((known) => known.ids.join() !== ids.join())
    this.#tableSets = [...others, { ids, untilMs: this.clock.now() + unpreparableMs }].slice(-tableSetsMax)
  }

  forgetTables(): void {
    this.#tableSets = []
  }

  #current(): readonly TableSet[] {
    const [oldest] = this.#tableSets
    const nowMs = oldest ? this.clock.now() : 0
    if (oldest && oldest.untilMs <= nowMs) this.#tableSets = this.#tableSets.filter(({ untilMs }) => untilMs > nowMs)
    return this.#tableSets
  }
}

/** What keeps a source from giving every guarantee, as the sentences that `check` prints and start-up logs. */
export function shortcomingsOf({ transactions }: Catalog, { readOnly }: SourceSettings, can: Capabilities): string[] {
  const sentences = [...can.advice]
  if (readOnly) return sentences
  if (can.writable === false) {
    sentences.push(
      'It is a standby or otherwise read-only, so writes fail with READ_ONLY until that ends. If that is meant, set readOnly: true.',
    )
  }
  if (!can.fencing && isShared(transactions.log)) {
    sentences.push('It cannot shut out a frozen coordinator, so only one gateway at a time may use this federation.')
  }
  return sentences
}
