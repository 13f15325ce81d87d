/** Which copy of replicated rows to read: the first that may be read and is not known to be down. */
import { type Placement, partsOf, type Replicas } from '../catalog/model.ts'
import type { Sources } from '../source/sources.ts'
import { recheckMs } from './bounds.ts'
import type { RunContext } from './contract.ts'

/** What the choice depends on, in one request. */
export interface Reach {
  readonly readable?: RunContext['readable']
  /** The sources that have failed this request already. */
  readonly lost?: ReadonlySet<string> | undefined
}

export class Copies {
  readonly #sources: Sources
  /** When each source that is down may be looked at again. */
  readonly #down = new Map<string, number>()

  constructor(sources: Sources) {
    this.#sources = sources
  }

  noteDown(source: string): void {
    if (!this.#down.has(source)) this.#down.set(source, performance.now() + recheckMs)
  }

  /** Nothing if no copy may be read. If all that may are down, it is one of those, whose error the caller then gets. */
  choose(replicas: Replicas, among: readonly Placement[], { readable, lost }: Reach): Placement | undefined {
    // Where local applications write, only the first copy is sure to have their changes.
    const allowed = among.filter(readable ?? ((copy) => !replicas.localWrites || copy === replicas.members[0]))
    if (this.#down.size === 0 && !lost) return allowed[0]
    const untried = allowed.filter((copy) => !partsOf(copy).some(({ source }) => lost?.has(source)))
    return (
      untried.find((copy) => !partsOf(copy).some(({ source }) => this.#isDown(source))) ?? untried[0] ?? allowed.at(-1)
    )
  }

  /** No request waits to learn that a source is back: a ping in the background finds out. */
  #isDown(source: string): boolean {
    const nextLook = this.#down.get(source)
    if (nextLook === undefined) return false
    if (performance.now() >= nextLook) {
      this.#down.set(source, Infinity)
      this.#sources
        .get(source)
        .ping()
        .then(
          () => this.#down.delete(source),
          () => this.#down.set(source, performance.now() + recheckMs),
        )
    }
    return true
  }
}
