import type { Part, Placement, ReplicasPlacement } from '../catalog/index.ts'
import type { EntenteError } from '../runtime/index.ts'
import type { Lock, Source, TableInfo, TableStatistics } from '../source/index.ts'
import { type Operand, type Params, resolve } from '../values/index.ts'

/** The passes that only make a plan better, in their order. Any of them can be switched off. */
export const passNames = [
  'simplify',
  'prune-fragments',
  'pair-fragments',
  'batch-lists',
  'push-filters',
  'push-joins',
  'guard-estimates',
  'delay-joins',
  'try-top',
  'order-joins',
  'push-aggregates',
  'push-top',
  'try-tail',
] as const

export type PassName = (typeof passNames)[number]

/** The planner's view of the federation. It does no I/O: what is missing is fetched afterwards, and planning repeated. */
export interface Planning {
  /** For `insertLocks` alone: the lock that statements take, and whether the scheduler is told of rows before a read. */
  readonly locking: { readonly lock: Lock | undefined; readonly takesSchedulerLocks: boolean }
  /** Whether a plan may read rows that the answer does not need, to save time. It may not if reading them locks them. */
  readonly mayReadExtraRows: boolean
  /** Whether each row of the answer must come with its key, to name it in an error. */
  readonly withKeys: boolean
  /** The parameters of the run that asks for the plan. They may guide estimates; anything else must go through `decide`. */
  readonly params: Params

  enabled(pass: PassName): boolean
  /** Asks a question of this run's parameters. The plan then serves only runs that give the same answer. */
  decide(question: (params: Params) => boolean): boolean
  /** The replica to read. */
  replicaOf(replicas: ReplicasPlacement): Placement

  source(name: string): Pick<Source, 'grade' | 'compile' | 'listLengthMax'>
  table(part: Part): TableInfo | EntenteError
  statistics(source: string, table: TableInfo): TableStatistics | undefined

  /** Records for `explain` that a fragment is not read. */
  skipped(placement: Placement, reason: string): void
}

export function decideOn<T>(planning: Planning, operand: Operand<T>, test: (value: T) => boolean): boolean {
  return operand.kind === 'literal' ? test(operand.value) : planning.decide((params) => test(resolve(operand, params)))
}
