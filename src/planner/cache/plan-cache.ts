/**
 * Caches plans. `fingerprinter` lets equal queries find one `PlanCache`, which holds that query's variants. Planning
 * asks questions about the parameters ("can this fragment hold that key?"), and a variant serves every run that gives
 * the same answers, until the descriptions or statistics behind it change.
 */
import type { Catalog, Part } from '../../catalog/index.ts'
import { EntenteError, messageOf, unlessAborted } from '../../runtime/index.ts'
import type { Lock } from '../../source/index.ts'
import type { Params } from '../../values/index.ts'
import type { Planning } from '../planning.ts'
import { type Assumption, type PlannerDeps, PlanningContext, type PlanOptions } from './planning-context.ts'

/** Plans kept for one query: they differ in what the variables decide, such as the fragments that are asked. */
const variantsMax = 256

export interface Planned<T> {
  readonly program: T
  readonly context: PlanningContext
}

export class PlanCache<T> {
  readonly #deps: PlannerDeps
  readonly #lock: Lock | undefined
  readonly #make: (planning: Planning) => T
  /** The other variants are indexed by their answers to the first one's questions, so a run need not try them all. */
  #indexQuestions: readonly Assumption[] = []
  #first: Planned<T> | undefined
  readonly #others = new Map<string, Planned<T>[]>()
  #count = 0

  constructor(deps: PlannerDeps, lock: Lock | undefined, make: (planning: Planning) => T) {
    this.#deps = deps
    this.#lock = lock
    this.#make = make
  }

  get(params: Params, planOptions: PlanOptions, signal?: AbortSignal): Planned<T> | Promise<Planned<T>> {
    return this.#cached(params, planOptions) ?? this.#plan(params, planOptions, signal)
  }

  /** Plans, fetches the descriptions and statistics that were missing, and plans again until nothing is. */
  async #plan(params: Params, planOptions: PlanOptions, signal: AbortSignal | undefined): Promise<Planned<T>> {
    const failures = new Map<Part, EntenteError>()
    for (;;) {
      const context = new PlanningContext(this.#deps, this.#lock, params, planOptions, failures)
      const variant = { context, program: this.#make(context) }
      context.finish()
      const missing = [...context.undescribed]
        .filter((part) => !failures.has(part))
        .map((part) => this.#describe(part, failures))
      // A transaction holds locks and connections, so it does not wait for statistics, which only improve a plan.
      const tables = this.#lock || planOptions.takesSchedulerLocks ? [] : [...context.usedStatistics.keys()]
      const awaited = tables.flatMap((table) => this.#deps.statistics?.arrival(table) ?? [])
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
      const message = `${part.source}: ${messageOf(cause)}`
      failures.set(part, cause instanceof EntenteError ? cause : new EntenteError('SOURCE_ERROR', message, { cause }))
    }
  }

  #cached(params: Params, planOptions: PlanOptions): Planned<T> | undefined {
    const found =
      this.#first && suits(this.#first, params, planOptions)
        ? this.#first
        : this.#others.get(this.#answers(params, planOptions))?.find((variant) => suits(variant, params, planOptions))
    if (!found || this.#isCurrent(found)) return found
    this.#clear()
    return undefined
  }

  #answers(params: Params, planOptions: PlanOptions): string {
    return this.#indexQuestions.map(({ question }) => Number(question(params, planOptions))).join('')
  }

  #isCurrent({ context }: Planned<T>): boolean {
    const { statistics, sources } = this.#deps
    if (context.epoch === statistics?.epoch && context.version === sources.version) return true
    context.epoch = statistics?.epoch
    context.version = sources.version
    const { usedTables, usedStatistics } = context
    return (
      [...usedTables].every(([{ source, table }, info]) => sources.known(source, table) === info) &&
      [...usedStatistics].every(([table, { source, known }]) => statistics?.of(source, table) === known)
    )
  }

  #clear(): void {
    this.#first = undefined
    this.#indexQuestions = []
    this.#others.clear()
    this.#count = 0
  }

  #keep(variant: Planned<T>, params: Params, planOptions: PlanOptions): void {
    if (++this.#count > variantsMax) this.#clear()
    if (this.#first) {
      const answers = this.#answers(params, planOptions)
      this.#others.set(answers, [...(this.#others.get(answers) ?? []), variant])
    } else {
      this.#first = variant
      this.#indexQuestions = variant.context.assumptions
    }
  }
}

function suits({ context }: Planned<unknown>, params: Params, planOptions: PlanOptions): boolean {
  if (
    context.locking.takesSchedulerLocks !== planOptions.takesSchedulerLocks ||
    context.withKeys !== planOptions.withKeys
  )
    return false
  if (context.sortsHere !== planOptions.sortsHere) return false
  for (const { question, answer } of context.assumptions) if (question(params, planOptions) !== answer) return false
  return true
}

/** A longer query is mostly constants, and is unlikely to come again. */
const lengthMax = 20_000

export type QueryFingerprint = (value: object) => string | undefined

/** Equal queries get equal texts. The catalog's objects are written as numbers; a value with a function has no text. */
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
