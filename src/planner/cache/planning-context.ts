/**
 * Implements `Planning` for one round of planning. It answers from the caches, and records what the plan depends on:
 * parameters, table descriptions and statistics.
 */
import type { Part, Placement, ReplicasPlacement } from '../../catalog/index.ts'
import { EntenteError } from '../../runtime/index.ts'
import type { Lock, Source, Sources, TableInfo, TableStatistics } from '../../source/index.ts'
import type { Params } from '../../values/index.ts'
import type { PassName, Planning } from '../planning.ts'
import type { StatisticsCache } from './statistics.ts'

/** What all plans of one federation share. */
export interface PlannerDeps {
  readonly sources: Sources
  /** Without it, plans use default estimates. */
  readonly statistics?: StatisticsCache
  readonly disabledPasses: ReadonlySet<string>
}

/** What a plan must suit, besides the parameters. */
export interface PlanOptions {
  /** Whether a replica may be read. By default the first one is. */
  readonly readable?: ((replica: Placement) => boolean) | undefined
  readonly takesSchedulerLocks: boolean
  readonly withKeys: boolean
  /** Sorting and limits are not pushed to the sources. */
  readonly sortsHere?: true | undefined
}

export interface Assumption {
  readonly question: (params: Params, planOptions: PlanOptions) => boolean
  readonly answer: boolean
}

export interface UsedStatistics {
  readonly source: string
  readonly known: TableStatistics | undefined
}

export class PlanningContext implements Planning {
  readonly assumptions: Assumption[] = []
  readonly usedStatistics = new Map<TableInfo, UsedStatistics>()
  readonly usedTables = new Map<Part, TableInfo>()
  readonly skips = new Set<string>()
  /** The parts whose tables the plan needs, but which have not been described. */
  readonly undescribed = new Set<Part>()
  readonly locking: Planning['locking']
  readonly mayReadExtraRows: boolean
  readonly withKeys: boolean
  readonly sortsHere: true | undefined
  /** The epoch of the statistics and the version of the descriptions when the plan was last found to be current. */
  epoch: number | undefined
  version: number
  params: Params
  #readable: PlanOptions['readable']
  readonly #deps: PlannerDeps

  constructor(
    deps: PlannerDeps,
    lock: Lock | undefined,
    params: Params,
    planOptions: PlanOptions,
    /** The parts that earlier rounds could not describe. */
    readonly failures: ReadonlyMap<Part, EntenteError>,
  ) {
    this.#deps = deps
    this.#readable = planOptions.readable
    this.epoch = deps.statistics?.epoch
    this.version = deps.sources.version
    this.params = params
    this.locking = { lock, takesSchedulerLocks: planOptions.takesSchedulerLocks }
    this.mayReadExtraRows = !lock && !planOptions.takesSchedulerLocks
    this.withKeys = planOptions.withKeys
    this.sortsHere = planOptions.sortsHere
  }

  // The passes copy a `Planning` with one member changed, so these are properties and not methods.
  readonly enabled = (pass: PassName): boolean =>
    !this.#deps.disabledPasses.has(pass) &&
    !(this.sortsHere && (pass === 'push-top' || pass === 'try-top' || pass === 'try-tail'))

  readonly source = (name: string): Source => this.#deps.sources.get(name)

  readonly decide = (question: (params: Params) => boolean): boolean => {
    const answer = question(this.params)
    this.assumptions.push({ question, answer })
    return answer
  }

  readonly replicaOf = (replicas: ReplicasPlacement): Placement => {
    const chosen = firstReadable(replicas, this.#readable)
    if (!chosen)
      throw new EntenteError('SOURCE_UNAVAILABLE', `no copy of ${replicas.name} is up to date and may be read now`)
    this.assumptions.push({ question: (_, { readable }) => firstReadable(replicas, readable) === chosen, answer: true })
    for (const replica of replicas.members) if (replica !== chosen) this.skipped(replica, 'another copy is read')
    return chosen
  }

  readonly table = (part: Part): TableInfo | EntenteError => {
    const known = this.#deps.sources.known(part.source, part.table)
    if (known) this.usedTables.set(part, known)
    else this.undescribed.add(part)
    return known ?? this.failures.get(part) ?? notYetDescribed
  }

  readonly statistics = (source: string, table: TableInfo): TableStatistics | undefined => {
    const used = this.usedStatistics.get(table) ?? { source, known: this.#deps.statistics?.of(source, table) }
    this.usedStatistics.set(table, used)
    return used.known
  }

  readonly skipped = (placement: Placement, reason: string): void => {
    this.skips.add(`${placement.name}: ${reason}`)
  }

  /** A cached plan keeps its context, which must not keep the first request's values and transaction alive. */
  finish(): void {
    this.params = []
    this.#readable = undefined
  }
}

const firstReadable = ({ members }: ReplicasPlacement, readable: PlanOptions['readable']): Placement | undefined =>
  readable ? members.find(readable) : members[0]

const notYetDescribed = new EntenteError('INTERNAL', 'a table was read before it was described')
