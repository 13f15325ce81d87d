/** The copies that one run of a request has settled on. They stay the same, whatever happens to them meanwhile. */
import type { Placement } from '../catalog/model.ts'
import { entry } from '../values/collections.ts'
import { EntenteError } from '../values/errors.ts'
import type { Term } from './contract.ts'
import type { Copy, Group } from './groups.ts'
import type { Roster } from './roster.ts'

interface Chosen {
  readonly copies: readonly Copy[]
  readonly terms: readonly Term[]
}

export class Choice {
  readonly #chosen = new Map<Group, Chosen>()
  #watcher: (() => void) | undefined

  constructor(
    private readonly roster: Roster,
    private readonly choose: (group: Group) => readonly Copy[],
  ) {}

  get groups(): Group[] {
    return [...this.#chosen.keys()]
  }

  of(group: Group): readonly Copy[] {
    return entry(this.#chosen, group, () => {
      if (this.#watcher) this.roster.health.watchers.add(this.#watcher)
      const copies = this.choose(group)
      return { copies, terms: copies.map((copy) => this.roster.termOf(copy)) }
    }).copies
  }

  readonly readable = (form: Placement): boolean => {
    const copy = this.roster.groups.copyOf(form)
    return this.of(copy.group)[0] === copy
  }

  /** A group in which a chosen copy has been behind at some moment since it was chosen. */
  lapsed(among: (group: Group) => boolean = () => true): Group | undefined {
    for (const [group, { copies, terms }] of this.#chosen) {
      if (among(group) && copies.some((copy, index) => this.roster.termOf(copy) !== terms[index])) return group
    }
    return undefined
  }

  /** Before the first choice. Calls `stop` if a chosen copy goes down, and to choose again would leave it out. */
  watch(stop: (reason: EntenteError) => void): void {
    this.#watcher = () => {
      const isLost = (copy: Copy): boolean => !this.roster.isUp(copy) && !this.#chooseAgain(copy.group).includes(copy)
      const lost = this.groups.flatMap((group) => this.of(group)).find(isLost)
      if (lost) stop(new EntenteError('SOURCE_UNAVAILABLE', `the copy ${lost.form.name} has gone down`))
    }
  }

  unwatch(): void {
    if (this.#watcher) this.roster.health.watchers.delete(this.#watcher)
    this.#watcher = undefined
  }

  /** After a source was found unavailable: whether to choose again would help. */
  async hasDetour(): Promise<boolean> {
    const isOutdated = (): boolean => this.groups.some((group) => this.#isOutdated(group))
    if (!isOutdated()) await this.roster.probe(this.groups)
    return isOutdated()
  }

  #isOutdated(group: Group): boolean {
    const [then, now] = [this.of(group), this.#chooseAgain(group)]
    return then.length !== now.length || then.some((copy, index) => copy !== now[index])
  }

  /** The same as before, if no copy may be chosen now. */
  #chooseAgain(group: Group): readonly Copy[] {
    try {
      return this.choose(group)
    } catch {
      return this.of(group)
    }
  }
}
