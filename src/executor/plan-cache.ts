/**
 * The plans of one query. Planning asks questions of the parameters ("can this fragment hold that key?"), and a plan
 * serves every run that gives the same answers, until the descriptions or statistics behind it change.
 */
import type { Catalog, Part } from '../catalog/index.ts'
import type { Planning } from '../planner/index.ts'
import { EntenteError, messageOf, unlessAborted } from '../runtime/index.ts'
import type { Lock } from '../source/index.ts'
import type { Params } from '../values/index.ts'
import { variantsMax } from './bounds.ts'
import type { RunContext } from './contract.ts'
import { Execution, Misordered } from './execution.ts'
import { type Assumption, type PlannerDeps, PlanningContext, type PlanOptions } from './planning-context.ts'

export interface CachedPlan<T> {
  readonly program: T
  readonly context: PlanningContext
  /** Of the statistics and of the descriptions, when the plan was last found to be current. */
  epoch: number
  version: number
}

export class PlanCache<T> {
  readonly #deps: PlannerDeps
  readonly #lock: Lock | undefined
  readonly #make: (planning: Planning) => T
  /** The first plan's questions sort the others, so that a run need not try them all. */
  #sorting: readonly Assumption[] = []
  #first: CachedPlan<T> | undefined
  readonly #others = new Map<string, CachedPlan<T>[]>()
  #count = 0

  constructor(deps: PlannerDeps, lock: Lock | undefined, make: (planning: Planning) => T) {
    this.#deps = deps
    this.#lock = lock
    this.#make = make
  }

  get(params: Params, planOptions: PlanOptions, signal?: AbortSignal): CachedPlan<T> | Promise<CachedPlan<T>> {
    return this.#cached(params, planOptions) ?? this.#plan(params, planOptions, signal)
  }

  /** Runs the plan that suits. If a source's own sort turns out not to be trusted, it runs one that sorts here. */
  async run<R>(
    params: Params,
    context: RunContext,
    withKeys: boolean,
    use: (variant: CachedPlan<T>, run: Execution) => Promise<R>,
  ): Promise<R> {
    let planOptions: PlanOptions = { announces: context.announce !== undefined, withKeys, readable: context.readable }
    for (;;) {
      const variant = this.#cached(params, planOptions) ?? (await this.#plan(params, planOptions, context.signal))
      const run = new Execution(context, this.#deps.catalog.limits)
      try {
        return await use(variant, run)
      } catch (error) {
        run.fail(error)
        if (!(error instanceof Misordered) || run.delivered || planOptions.sortsHere) throw error
        planOptions = { ...planOptions, sortsHere: true }
      }
    }
  }

  #cached(params: Params, planOptions: PlanOptions): CachedPlan<T> | undefined {
    const found =
      this.#first && suits(this.#first, params, planOptions)
        ? this.#first
        : this.#others.get(this.#answers(params, planOptions))?.find((variant) => suits(variant, params, planOptions))
    if (!found || this.#isCurrent(found)) return found
    this.#clear()
    return undefined
  }

  #answers(params: Params, planOptions: PlanOptions): string {
    return this.#sorting.map(({ question }) => Number(question(params, planOptions))).join('')
  }

  #isCurrent(variant: CachedPlan<T>): boolean {
    const { statistics, sources } = this.#deps
    if (variant.epoch === statistics.epoch && variant.version === sources.version) return true
    variant.epoch = statistics.epoch
    variant.version = sources.version
    const { usedTables, usedStatistics } = variant.context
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

  #keep(variant: CachedPlan<T>, params: Params, planOptions: PlanOptions): void {
    if (++this.#count > variantsMax) this.#clear()
    if (this.#first) {
      const answers = this.#answers(params, planOptions)
      this.#others.set(answers, [...(this.#others.get(answers) ?? []), variant])
    } else {
      this.#first = variant
      this.#sorting = variant.context.assumptions
    }
  }

  /** Plans, fetches what the planner found missing, and plans again until nothing is. */
  async #plan(params: Params, planOptions: PlanOptions, signal: AbortSignal | undefined): Promise<CachedPlan<T>> {
    const { statistics, sources } = this.#deps
    const failures = new Map<Part, EntenteError>()
    for (;;) {
      const context = new PlanningContext(this.#deps, this.#lock, params, planOptions, failures)
      const variant = { epoch: statistics.epoch, version: sources.version, context, program: this.#make(context) }
      context.finish()
      const missing = [...context.undescribed]
        .filter((part) => !failures.has(part))
        .map((part) => this.#describe(part, failures))
      // A transaction holds locks and connections, so it does not wait for what only makes a plan better.
      const awaited =
        this.#lock || planOptions.announces
          ? []
          : [...context.usedStatistics.keys()].flatMap((table) => statistics.arrival(table) ?? [])
      if (missing.length + awaited.length === 0) {
        if (context.undescribed.size === 0) this.#keep(variant, params, planOptions)
        return variant
      }
      const fetching = Promise.all(missing.length > 0 ? missing : awaited)
      await (signal ? unlessAborted(fetching, signal) : fetching)
      const madeMeanwhile = this.#cached(params, planOptions)
      if (madeMeanwhile) return madeMeanwhile
    }
  }

  async #describe(part: Part, failures: Map<Part, EntenteError>): Promise<void> {
    try {
      await this.#deps.sources.table(part.source, part.table)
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

function suits({ context }: CachedPlan<unknown>, params: Params, planOptions: PlanOptions): boolean {
  if (context.announces !== planOptions.announces || context.withKeys !== planOptions.withKeys) return false
  if (context.sortsHere !== planOptions.sortsHere) return false
  for (const { question, answer } of context.assumptions) if (question(params, planOptions) !== answer) return false
  return true
}

// A text that is equal for queries that are equal, so that a query which is built anew each time finds its plans.

/** A longer query is mostly constants, and is unlikely to come again. */
const lengthMax = 20_000

export type QueryFingerprint = (value: object) => string | undefined

/** The catalog's objects go by a number. Whatever holds a function has no fingerprint. */
export function fingerprinter({ entities }: Catalog): QueryFingerprint {
  const members = [...entities.values()].flatMap((entity) => [
    entity,
    ...entity.fields.values(),
    ...entity.relations.values(),
  ])
  const numbers = new Map<object, string>(members.map((member, index) => [member, `#${index}`]))

  function spell(value: unknown): string | undefined {
    if (typeof value === 'string') return JSON.stringify(value)
    if (typeof value === 'function' || value instanceof Map) return undefined
    if (typeof value !== 'object' || value === null) return String(value)
    const number = numbers.get(value)
    if (number) return number
    let text = '{'
    for (const name of Object.keys(value)) {
      const member = spell((value as Record<string, unknown>)[name])
      if (member === undefined || text.length > lengthMax) return undefined
      text += `${name}:${member},`
    }
    return `${text}}`
  }

  return spell
}
