/** One try at planning: it answers the planner from what is known now, and notes what the plan has come to rest on. */
import type { Catalog, Part, Placement, ReplicasPlacement } from '../catalog/index.ts'
import type { PassName, Planning } from '../planner/index.ts'
import { EntenteError } from '../runtime/index.ts'
import type { Lock, Source, Sources, TableInfo, TableStatistics } from '../source/index.ts'
import type { Params } from '../values/index.ts'
import type { RunContext } from './contract.ts'
import type { StatisticsCache } from './statistics.ts'

/** What all plans of one federation share. */
export interface PlannerDeps {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly statistics: StatisticsCache
  readonly disabledPasses: ReadonlySet<string>
}

/** What a plan must suit, besides the parameters. */
export interface PlanOptions {
  readonly readable?: RunContext['readable']
  readonly announces: boolean
  readonly withKeys: boolean
  /** No source is asked for just its first rows. */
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
  readonly announces: boolean
  readonly withKeys: boolean
  readonly sortsHere: true | undefined
  params: Params
  #readable: RunContext['readable']
  readonly #deps: PlannerDeps
  readonly #failures: ReadonlyMap<Part, EntenteError>

  constructor(
    deps: PlannerDeps,
    readonly lock: Lock | undefined,
    params: Params,
    planOptions: PlanOptions,
    failures: ReadonlyMap<Part, EntenteError>,
  ) {
    this.#deps = deps
    this.#readable = planOptions.readable
    this.#failures = failures
    this.params = params
    this.announces = planOptions.announces
    this.withKeys = planOptions.withKeys
    this.sortsHere = planOptions.sortsHere
  }

  // The passes copy a `Planning` with one member changed, so these are properties and not methods.
  readonly enabled = (pass: PassName): boolean =>
    !this.#deps.disabledPasses.has(pass) && !(this.sortsHere && (pass === 'push-top' || pass === 'try-top'))

  readonly source = (name: string): Source => this.#deps.sources.get(name)

  readonly decide = (question: (params: Params) => boolean): boolean => {
    const answer = question(this.params)
    this.assumptions.push({ question, answer })
    return answer
  }

  readonly copyOf = (replicas: ReplicasPlacement): Placement => {
    const chosen = firstReadable(replicas, this.#readable)
    if (!chosen)
      throw new EntenteError('SOURCE_UNAVAILABLE', `no copy of ${replicas.name} is up to date and may be read now`)
    this.assumptions.push({ question: (_, { readable }) => firstReadable(replicas, readable) === chosen, answer: true })
    for (const copy of replicas.members) if (copy !== chosen) this.skipped(copy, 'another copy is read')
    return chosen
  }

  readonly table = (part: Part): TableInfo | EntenteError => {
    const known = this.#deps.sources.known(part.source, part.table)
    if (known) this.usedTables.set(part, known)
    else this.undescribed.add(part)
    return known ?? this.#failures.get(part) ?? notYetDescribed
  }

  readonly statistics = (source: string, table: TableInfo): TableStatistics | undefined => {
    const used = this.usedStatistics.get(table) ?? { source, known: this.#deps.statistics.of(source, table) }
    this.usedStatistics.set(table, used)
    return used.known
  }

  readonly skipped = (placement: Placement, reason: string): void => {
    this.skips.add(`${placement.name}: ${reason}`)
  }

  /** A cached plan keeps its survey, which must not keep the first request's values and transaction alive. */
  finish(): void {
    this.params = []
    this.#readable = undefined
  }
}

const firstReadable = ({ members }: ReplicasPlacement, readable: RunContext['readable']): Placement | undefined =>
  readable ? members.find(readable) : members[0]

const notYetDescribed = new EntenteError('INTERNAL', 'a table was read before it was described')
