import { EntenteError } from '../runtime/errors.ts'
import { type Limits, limitExceeded } from '../runtime/limits.ts'
import type { PatternSyntax } from '../values/filter.ts'

const fullListsMax = 10
const regexWeight = 8

export const valuesMax = ({ listLength }: Limits): number => fullListsMax * listLength

export function tooManyValues(limits: Limits): EntenteError {
  const limit = `${valuesMax(limits)} (${fullListsMax} × limits.listLength)`
  return new EntenteError('LIMIT_EXCEEDED', `the request uses too many values: the limit is ${limit}`)
}

export const tooManyConditions = (limits: Limits): EntenteError =>
  limitExceeded(limits, 'conditions', 'a filter has too many comparisons (a list after _in counts as one)')

/** Aliases and fragments can use one long argument many times over, so a request is held to a total as well. */
export class InputBudget {
  readonly #limits: Limits
  #values = 0
  #patterns = 0
  #conditions = 0

  constructor(limits: Limits) {
    this.#limits = limits
  }

  /** Counts values, rows and the objects of filters. */
  values(count: number): void {
    this.#values += count
    if (this.#values > valuesMax(this.#limits)) throw tooManyValues(this.#limits)
  }

  /** Comparisons are counted for each filter, since a mutation may hold many updates. */
  newFilter(): void {
    this.#conditions = 0
  }

  condition(): void {
    if (++this.#conditions > this.#limits.conditions) throw tooManyConditions(this.#limits)
  }

  pattern(syntax: PatternSyntax): void {
    this.#patterns += syntax === 'regex' ? regexWeight : 1
    if (this.#patterns > this.#limits.patterns) {
      throw limitExceeded(
        this.#limits,
        'patterns',
        `the request has too many patterns (a _regex counts ${regexWeight})`,
      )
    }
  }
}
