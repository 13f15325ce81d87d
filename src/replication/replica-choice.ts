/** The replicas that one run of a request has settled on. They stay the same, whatever happens to them meanwhile. */
import type { Placement } from '../catalog/index.ts'
import { EntenteError, entry } from '../runtime/index.ts'
import type { CurrentPeriod } from './contract.ts'
import type { Replica, ReplicaGroup } from './groups.ts'
import type { ReplicaStates } from './replica-states.ts'

interface Chosen {
  readonly replicas: readonly Replica[]
  readonly periods: readonly CurrentPeriod[]
}

export class ReplicaChoice {
  readonly #chosen = new Map<ReplicaGroup, Chosen>()
  #watcher: (() => void) | undefined

  constructor(
    private readonly replicaStates: ReplicaStates,
    private readonly choose: (group: ReplicaGroup) => readonly Replica[],
  ) {}

  get groups(): ReplicaGroup[] {
    return [...this.#chosen.keys()]
  }

  of(group: ReplicaGroup): readonly Replica[] {
    return entry(this.#chosen, group, () => {
      if (this.#watcher) this.replicaStates.health.watchers.add(this.#watcher)
      const replicas = this.choose(group)
      return { replicas, periods: replicas.map((replica) => this.replicaStates.periodOf(replica)) }
    }).replicas
  }

  readonly readable = (form: Placement): boolean => {
    const replica = this.replicaStates.groups.replicaOf(form)
    return this.of(replica.group)[0] === replica
  }

  /** A group in which a chosen replica has been behind at some moment since it was chosen. */
  lapsed(among: (group: ReplicaGroup) => boolean = () => true): ReplicaGroup | undefined {
    for (const [group, { replicas, periods }] of this.#chosen) {
      if (among(group) && replicas.some((replica, index) => this.replicaStates.periodOf(replica) !== periods[index]))
        return group
    }
    return undefined
  }

  /** Before the first choice. Calls `stop` if a chosen replica goes down, and to choose again would leave it out. */
  watch(stop: (reason: EntenteError) => void): void {
    this.#watcher = () => {
      const isLost = (replica: Replica): boolean =>
        !this.replicaStates.isUp(replica) && !this.#chooseAgain(replica.group).includes(replica)
      const lost = this.groups.flatMap((group) => this.of(group)).find(isLost)
      if (lost) stop(new EntenteError('SOURCE_UNAVAILABLE', `the copy ${lost.form.name} has gone down`))
    }
  }

  unwatch(): void {
    if (this.#watcher) this.replicaStates.health.watchers.delete(this.#watcher)
    this.#watcher = undefined
  }

  /** After a source was found unavailable: whether to choose again would help. */
  async canFailOver(): Promise<boolean> {
    const isOutdated = (): boolean => this.groups.some((group) => this.#isOutdated(group))
    if (!isOutdated()) await this.replicaStates.probe(this.groups)
    return isOutdated()
  }

  #isOutdated(group: ReplicaGroup): boolean {
    const [then, now] = [this.of(group), this.#chooseAgain(group)]
    return then.length !== now.length || then.some((replica, index) => replica !== now[index])
  }

  /** The same as before, if no replica may be chosen now. */
  #chooseAgain(group: ReplicaGroup): readonly Replica[] {
    try {
      return this.choose(group)
    } catch {
      return this.of(group)
    }
  }
}
