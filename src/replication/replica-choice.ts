/** The copies that one run of a request has settled on. They stay the same, whatever happens to them meanwhile. */
import type { Placement } from '../catalog/index.ts'
import { EntenteError, entry } from '../runtime/index.ts'
import type { CurrentPeriod } from './contract.ts'
import type { Replica, ReplicaGroup } from './groups.ts'
import type { ReplicaStates } from './replica-states.ts'

interface Chosen {
  readonly copies: readonly Replica[]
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
      const copies = this.choose(group)
      return { copies, periods: copies.map((copy) => this.replicaStates.periodOf(copy)) }
    }).copies
  }

  readonly readable = (form: Placement): boolean => {
    const copy = this.replicaStates.groups.copyOf(form)
    return this.of(copy.group)[0] === copy
  }

  /** A group in which a chosen copy has been behind at some moment since it was chosen. */
  lapsed(among: (group: ReplicaGroup) => boolean = () => true): ReplicaGroup | undefined {
    for (const [group, { copies, periods }] of this.#chosen) {
      if (among(group) && copies.some((copy, index) => this.replicaStates.periodOf(copy) !== periods[index]))
        return group
    }
    return undefined
  }

  /** Before the first choice. Calls `stop` if a chosen copy goes down, and to choose again would leave it out. */
  watch(stop: (reason: EntenteError) => void): void {
    this.#watcher = () => {
      const isLost = (copy: Replica): boolean =>
        !this.replicaStates.isUp(copy) && !this.#chooseAgain(copy.group).includes(copy)
      const lost = this.groups.flatMap((group) => this.of(group)).find(isLost)
      if (lost) stop(new EntenteError('SOURCE_UNAVAILABLE', `the copy ${lost.form.name} has gone down`))
    }
  }

  unwatch(): void {
    if (this.#watcher) this.replicaStates.health.watchers.delete(this.#watcher)
    this.#watcher = undefined
  }

  /** After a source was found unavailable: whether to choose again would help. */
  async hasDetour(): Promise<boolean> {
    const isOutdated = (): boolean => this.groups.some((group) => this.#isOutdated(group))
    if (!isOutdated()) await this.replicaStates.probe(this.groups)
    return isOutdated()
  }

  #isOutdated(group: ReplicaGroup): boolean {
    const [then, now] = [this.of(group), this.#chooseAgain(group)]
    return then.length !== now.length || then.some((copy, index) => copy !== now[index])
  }

  /** The same as before, if no copy may be chosen now. */
  #chooseAgain(group: ReplicaGroup): readonly Replica[] {
    try {
      return this.choose(group)
    } catch {
      return this.of(group)
    }
  }
}
