/**
 * The plans of one query. Planning asks questions of the parameters ("can this fragment hold that key?"), and a plan
 * serves every run that gives the same answers, until the descriptions or statistics behind it change.
 */
import type { Part } from '../catalog/model.ts'
import type { Planning } from '../planner/planning.ts'
import type { Lock } from '../source/select.ts'
import { unlessAborted } from '../values/async.ts'
import { EntenteError, messageOf } from '../values/errors.ts'
import type { Params } from '../values/operand.ts'
import { variantsMax } from './bounds.ts'
import type { RunContext } from './contract.ts'
import { Misordered, Run } from './run.ts'
import { type Assumption, type Occasion, Survey, type World } from './survey.ts'

export interface Variant<T> {
  readonly program: T
  readonly survey: Survey
  /** Of the statistics and of the descriptions, when the plan was last found to be current. */
  epoch: number
  version: number
}

export class Plans<T> {
  readonly #world: World
  readonly #lock: Lock | undefined
  readonly #make: (planning: Planning) => T
  /** The first plan's questions sort the others, so that a run need not try them all. */
  #sorting: readonly Assumption[] = []
  #first: Variant<T> | undefined
  readonly #others = new Map<string, Variant<T>[]>()
  #count = 0

  constructor(world: World, lock: Lock | undefined, make: (planning: Planning) => T) {
    this.#world = world
    this.#lock = lock
    this.#make = make
  }

  get(params: Params, occasion: Occasion, signal?: AbortSignal): Variant<T> | Promise<Variant<T>> {
    return this.#cached(params, occasion) ?? this.#plan(params, occasion, signal)
  }

  /** Runs the plan that suits. If a source's own sort turns out not to be trusted, it runs one that sorts here. */
  async run<R>(
    params: Params,
    context: RunContext,
    withKeys: boolean,
    use: (variant: Variant<T>, run: Run) => Promise<R>,
  ): Promise<R> {
    let occasion: Occasion = { announces: context.announce !== undefined, withKeys, readable: context.readable }
    for (;;) {
      const variant = this.#cached(params, occasion) ?? (await this.#plan(params, occasion, context.signal))
      const run = new Run(context, this.#world.catalog.limits)
      try {
        return await use(variant, run)
      } catch (error) {
        run.fail(error)
        if (!(error instanceof Misordered) || run.delivered || occasion.sortsHere) throw error
        occasion = { ...occasion, sortsHere: true }
      }
    }
  }

  #cached(params: Params, occasion: Occasion): Variant<T> | undefined {
    const found =
      this.#first && suits(this.#first, params, occasion)
        ? this.#first
        : this.#others.get(this.#answers(params, occasion))?.find((variant) => suits(variant, params, occasion))
    if (!found || this.#isCurrent(found)) return found
    this.#clear()
    return undefined
  }

  #answers(params: Params, occasion: Occasion): string {
    return this.#sorting.map(({ question }) => Number(question(params, occasion))).join('')
  }

  #isCurrent(variant: Variant<T>): boolean {
    const { statistics, sources } = this.#world
    if (variant.epoch === statistics.epoch && variant.version === sources.version) return true
    variant.epoch = statistics.epoch
    variant.version = sources.version
    const { usedTables, usedStatistics } = variant.survey
    return (
      [...usedTables].every(([{ source, table }, info]) => sources.known(source, table) === info) &&
      [...usedStatistics].every(([table, { source, known }]) => statistics.of(source, table) === known)
    )
  }

  #clear(): void {
    this.#first = undefined
    this.#sorting = []
    this.#others.clear()
    this.#count = 0
  }

  #keep(variant: Variant<T>, params: Params, occasion: Occasion): void {
    if (++this.#count > variantsMax) this.#clear()
    if (this.#first) {
      const answers = this.#answers(params, occasion)
      this.#others.set(answers, [...(this.#others.get(answers) ?? []), variant])
    } else {
      this.#first = variant
      this.#sorting = variant.survey.assumptions
    }
  }

  /** Plans, fetches what the planner found missing, and plans again until nothing is. */
  async #plan(params: Params, occasion: Occasion, signal: AbortSignal | undefined): Promise<Variant<T>> {
    const { statistics, sources } = this.#world
    const failures = new Map<Part, EntenteError>()
    for (;;) {
      const survey = new Survey(this.#world, this.#lock, params, occasion, failures)
      const variant = { epoch: statistics.epoch, version: sources.version, survey, program: this.#make(survey) }
      survey.finish()
      const missing = [...survey.undescribed]
        .filter((part) => !failures.has(part))
        .map((part) => this.#describe(part, failures))
      // A transaction holds locks and connections, so it does not wait for what only makes a plan better.
      const awaited =
        this.#lock || occasion.announces
          ? []
          : [...survey.usedStatistics.keys()].flatMap((table) => statistics.arrival(table) ?? [])
      if (missing.length + awaited.length === 0) {
        if (survey.undescribed.size === 0) this.#keep(variant, params, occasion)
        return variant
      }
      const fetching = Promise.all(missing.length > 0 ? missing : awaited)
      await (signal ? unlessAborted(fetching, signal) : fetching)
      const madeMeanwhile = this.#cached(params, occasion)
      if (madeMeanwhile) return madeMeanwhile
    }
  }

  async #describe(part: Part, failures: Map<Part, EntenteError>): Promise<void> {
    try {
      await this.#world.sources.table(part.source, part.table)
    } catch (cause) {
      failures.set(
        part,
        cause instanceof EntenteError
          ? cause
          : new EntenteError('SOURCE_ERROR', `${part.source}: ${messageOf(cause)}`, { cause }),
      )
    }
  }
}

function suits({ survey }: Variant<unknown>, params: Params, occasion: Occasion): boolean {
  if (survey.announces !== occasion.announces || survey.withKeys !== occasion.withKeys) return false
  if (survey.sortsHere !== occasion.sortsHere) return false
  for (const { question, answer } of survey.assumptions) if (question(params, occasion) !== answer) return false
  return true
}
