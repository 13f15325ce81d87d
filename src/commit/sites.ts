import type { Catalog, SourceSettings } from '../catalog/model.ts'
import type { Clock } from '../concurrency/clock.ts'
import type { Marker } from '../source/recovery.ts'
import type { Source } from '../source/source.ts'
import type { Sources } from '../source/sources.ts'
import { EntenteError, hasCode, messageOf } from '../values/errors.ts'
import { answerMsMax, refusalMs } from './bounds.ts'
import type { Outcome } from './log/entries.ts'
import { tagOf } from './names.ts'
import { untilDone, within } from './waiting.ts'

/** What a source can do in a commit, given its server and its settings. */
export interface Traits {
  readonly transactions: boolean
  readonly serverPrepares: boolean
  readonly prepares: boolean
  readonly serializable: boolean
}

/** A source as the commit protocols see it. None of these calls hangs when the source does. */
export class Site {
  readonly name: string
  readonly tag: string
  /** Once `learn` has resolved. */
  traits: Traits | undefined
  #installed: Promise<EntenteError | undefined> | undefined
  #askAgainAtMs = Number.POSITIVE_INFINITY

  constructor(
    readonly source: Source,
    readonly settings: SourceSettings,
    private readonly clock: Clock,
  ) {
    this.name = settings.name
    this.tag = tagOf(settings.name)
  }

  readonly learn = untilDone(async (): Promise<Traits> => {
    const { transactions, prepare, serializable } = await this.ask(this.source.capabilities())
    const prepares = prepare && this.settings.commit === 'auto'
    this.traits = { transactions, serializable, serverPrepares: prepare, prepares }
    return this.traits
  })

  /** Until this is done, a former coordinator's prepare or commit may still be on its way. */
  readonly fence = untilDone(() => this.ask(this.source.recovery.endOlderSessions()))

  /** Makes the tables for markers and the ticket. A refusal is answered, not thrown: many transactions need neither. */
  install(): Promise<EntenteError | undefined> {
    if (this.#installed && this.clock.now() < this.#askAgainAtMs) return this.#installed
    this.#askAgainAtMs = Number.POSITIVE_INFINITY
    this.#installed = this.ask(this.source.recovery.install()).then(
      () => undefined,
      (error: unknown) => this.#refusal(error),
    )
    return this.#installed
  }

  /** It asks even where the settings say not to prepare, since they may have changed. */
  async prepared(): Promise<string[]> {
    const { serverPrepares } = this.traits ?? (await this.learn())
    return serverPrepares ? this.ask(this.source.recovery.prepared()) : []
  }

  markers(prefix: string): Promise<Marker[]> {
    return this.ask(this.source.recovery.markers(prefix))
  }

  forget(keys: readonly string[]): Promise<void> {
    return this.ask(this.source.recovery.forget(keys))
  }

  async finish(name: string, outcome: Outcome): Promise<void> {
    await this.fence()
    await this.ask(this.source.recovery.finish(name, outcome))
  }

  /** Whether the branch that carries this marker has committed. After a no, it never will. */
  async committed(key: string): Promise<boolean> {
    await this.fence()
    return (await this.ask(this.source.recovery.settle(key))).outcome === 'committed'
  }

  ask<T>(call: Promise<T>, ms = answerMsMax): Promise<T> {
    const late = (): Error => new EntenteError('SOURCE_UNAVAILABLE', `source ${this.name} gave no answer in ${ms} ms`)
    return within(this.clock, ms, call, late)
  }

  #refusal(error: unknown): EntenteError {
    const passing = hasCode(error, 'SOURCE_UNAVAILABLE', 'CONFLICT')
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

  /** The log may name a source that has since left the federation file. */
  get(name: string): Site {
    const site = this.#byName.get(name)
    if (site) return site
    throw new EntenteError('BAD_CONFIG', `source ${name} is not in the federation file`)
  }

  tagged(tag: string): Site | undefined {
    return this.all.find((site) => site.tag === tag)
  }
}
