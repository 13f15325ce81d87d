/** Which replicas are current and which answer, and so which ones a request is to use. */
import type { Part, Placement } from '../catalog/index.ts'
import { type Clock, EntenteError, type Logger } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import { nearerMs } from './bounds.ts'
import type { CurrentPeriod, ReplicaSnapshot } from './contract.ts'
import { isFirst, type Replica, type ReplicaGroup, type ReplicaGroups } from './groups.ts'
import { SourceMonitor } from './source-monitor.ts'

export class ReplicaStates {
  /** Whether an unfinished transaction keeps everyone off the part's table. Only the coordinator knows. */
  isBlocked: (part: Part) => boolean = () => false
  #snapshot: ReplicaSnapshot

  constructor(
    readonly groups: ReplicaGroups,
    readonly health: SourceMonitor,
  ) {
    this.#snapshot = { epoch: -1, version: 0, periods: groups.replicas.map(() => 'unconfirmed') }
  }

  /** The same object until something changes. */
  snapshot(): ReplicaSnapshot {
    return this.#snapshot
  }

  /** Takes over the coordinator's snapshot, unless it has a later one. */
  adopt(snapshot: ReplicaSnapshot): void {
    const { epoch, version } = this.#snapshot
    if (snapshot.epoch > epoch || (snapshot.epoch === epoch && snapshot.version > version)) this.#snapshot = snapshot
  }

  /** Records that the replica has caught up, or falls behind. It is ignored once a later epoch is known. */
  declare(epoch: number, replica: Replica, current: boolean): void {
    const { version, periods } = this.#snapshot
    if (epoch !== this.#snapshot.epoch || current === this.isCurrent(replica)) return
    const period = current ? `${epoch}.${version + 1}` : null
    this.#snapshot = { epoch, version: version + 1, periods: periods.with(replica.index, period) }
  }

  periodOf({ index }: Replica): CurrentPeriod {
    return this.#snapshot.periods[index] ?? null
  }

  readonly isCurrent = (replica: Replica): boolean => this.periodOf(replica) !== null

  readonly isUp = ({ form }: Replica): boolean => this.#answers(form)

  /** The replicas that a transaction reads and writes. Its queries read the first of them. */
  forTransaction(group: ReplicaGroup): [Replica, ...Replica[]] {
    const leader = this.#trusted(group)[0] ?? noReplica(group)
    if (group.form.write === 'primary') return [leader]
    return [
      leader,
      ...group.replicas.filter((replica) => replica !== leader && this.isCurrent(replica) && this.isUp(replica)),
    ]
  }

  forQuery(group: ReplicaGroup, relaxed: boolean): Replica {
    const trusted = this.#trusted(group)
    const usable = relaxed && !trusted.some(this.isUp) ? group.replicas.filter(this.isUp) : []
    const [first = noReplica(group), ...others] = [...usable, ...trusted]
    // The others fall behind with every write to the primary, and a query that met that would have to run again.
    if (group.form.write === 'primary' || others.length === 0) return first
    return others.reduce((chosen, other) => (this.#isNearer(other, chosen) ? other : chosen), first)
  }

  /** Asks the sources of all the groups' replicas whether they are up. */
  probe(groups: Iterable<ReplicaGroup>): Promise<void> {
    return this.health.probe([...groups].flatMap(({ replicas }) => replicas.flatMap(({ sources }) => sources)))
  }

  /** Of the replicas that have every write: those that are up, else those that may be just slow, else all. */
  #trusted({ replicas, form }: ReplicaGroup): Replica[] {
    const current = replicas.filter((replica) => this.isCurrent(replica) && (!form.localWrites || isFirst(replica)))
    const up = current.filter(this.isUp)
    if (up.length > 0) return up
    const slow = current.filter(({ sources }) => !sources.some((source) => this.health.refuses(source)))
    return slow.length > 0 ? slow : current
  }

  #answers(form: Placement): boolean {
    if (form.kind === 'part') return this.health.isUp(form.source) && !this.isBlocked(form)
    if (form.kind === 'replicas') return this.#trusted(this.groups.groupOf(form)).some(this.isUp)
    return form.members.every((member) => this.#answers(member))
  }

  #isNearer(one: Replica, other: Replica): boolean {
    const distanceOf = ({ sources }: Replica): number =>
      Math.max(...sources.map((source) => this.health.distanceMs(source) ?? Number.NaN))
    const [near, far] = [distanceOf(one), distanceOf(other)]
    return near * 2 < far && near + nearerMs < far
  }
}

function noReplica({ entity }: ReplicaGroup): never {
  throw new EntenteError('SOURCE_UNAVAILABLE', `no copy of ${entity.name} is up to date. See: entente copies status`)
}

/** It pings from now on, until its `health` is closed. */
export function openReplicaStates(
  groups: ReplicaGroups,
  sources: Sources,
  logger: Logger,
  clock: Clock,
): ReplicaStates {
  const holders = sources.all.filter(({ name }) => groups.replicas.some((replica) => replica.sources.includes(name)))
  return new ReplicaStates(groups, new SourceMonitor(holders, logger, clock))
}
