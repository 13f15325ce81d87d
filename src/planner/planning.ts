import type { Part, Placement, ReplicasPlacement } from '../catalog/index.ts'
import type { EntenteError } from '../runtime/index.ts'
import type { Lock, Source, TableInfo, TableStatistics } from '../source/index.ts'
import { type Operand, type Params, resolve } from '../values/index.ts'

/** The passes that only make a plan better, in their order. Any of them can be switched off. */
export const passNames = [
  'simplify',
  'prune-fragments',
  'pair-fragments',
  'push-filters',
  'push-joins',
  'delay-joins',
  'try-top',
  'order-joins',
  'push-aggregates',
  'push-top',
] as const

export type PassName = (typeof passNames)[number]

/** All that the planner knows of the world. Nothing here waits: what is not yet known is fetched, and planning repeated. */
export interface Planning {
  readonly lock: Lock | undefined
  /** Whether the run must be told of each entity's rows before they are read. */
  readonly announces: boolean
  /** Whether each row of the answer must come with its key, to name it in an error. */
  readonly withKeys: boolean
  /** Those of the run that asks for the plan. They may guide estimates; anything else must go through `decide`. */
  readonly params: Params

  enabled(pass: PassName): boolean
  /** Asks a question of this run's parameters. The plan then serves only runs that give the same answer. */
  decide(question: (params: Params) => boolean): boolean
  /** The copy to read. */
  copyOf(replicas: ReplicasPlacement): Placement

  source(name: string): Pick<Source, 'grade' | 'compile' | 'listLengthMax'>
  table(part: Part): TableInfo | EntenteError
  statistics(source: string, table: TableInfo): TableStatistics | undefined

  skipped(placement: Placement, reason: string): void
}

export function decideOn<T>(planning: Planning, operand: Operand<T>, test: (value: T) => boolean): boolean {
  return operand.kind === 'literal' ? test(operand.value) : planning.decide((params) => test(resolve(operand, params)))
}
