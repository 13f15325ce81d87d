import { EntenteError } from '../values/errors.ts'
import { type Limits, limitExceeded } from '../values/limits.ts'

const fullListsMax = 10

/** Aliases and fragments can use one long argument many times over, so a request is held to a total as well. */
export class Budget {
  readonly #limits: Limits
  #values = 0
  #patterns = 0

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** Counts values, rows and the objects of filters. */
  values(count: number): void {
    this.#values += count
    const most = fullListsMax * this.#limits.listLength
    if (this.#values <= most) return
    throw new EntenteError(
      'LIMIT_EXCEEDED',
      `the request uses too many values: the limit is ${most} (${fullListsMax} × limits.listLength)`,
    )
  }

  pattern(): void {
    if (++this.#patterns > this.#limits.patterns) {
      throw limitExceeded(this.#limits, 'patterns', 'the request has too many patterns')
    }
  }
}
