import type { Entity, Field, Placement, PlainRow } from '../catalog/index.ts'
import type { Query, RowSet } from '../query/index.ts'
import type { EntenteError } from '../runtime/index.ts'
import type { Lock, Reader, TableKey } from '../source/index.ts'
import type { NamedRow, Params, Row, RowFilter } from '../values/index.ts'

/** Plans and runs queries. Preparing does no I/O. Equal queries share their plans, and one object finds them fastest. */
export interface Queries {
  /** With `lock`, the plan is for a transaction: its statements lock the rows that they read. */
  prepare(query: Query, lock?: Lock): PreparedQuery
  /** For the engine's own use: the cells of these fields, in canonical form. */
  prepareRows(rows: RowSet, fields: readonly Field[], lock?: Lock): PreparedRows
  close(): void
}

export interface PreparedQuery {
  /** The tables that a run with these parameters may read. */
  tables(params: Params, readable?: RunContext['readable']): readonly TableKey[] | Promise<readonly TableKey[]>
  run(params: Params, context: RunContext): Promise<Answer>
  /** The plan, without running it. */
  explain(params: Params): Promise<Explanation>
}

export interface PreparedRows {
  run(params: Params, context: RunContext): Promise<Row[]>
  stream(params: Params, context: RunContext): AsyncIterable<Row[]>
}

export interface RunContext {
  /** The source itself, a snapshot of it, or a transaction's branch there. */
  reader(source: string): Reader | Promise<Reader>
  readonly signal?: AbortSignal | undefined
  /**
   * In a transaction: awaited before any of the entity's rows are read, with a filter of literals. Every row that
   * could affect the answer satisfies it, including rows that do not exist yet, so it can serve as a predicate lock.
   */
  readonly announce?: ((entity: Entity, where: RowFilter<Field>) => Promise<void>) | undefined
  /** Whether a member of `replicas` is the one to read. By default the first is. */
  readonly readable?: ((replica: Placement) => boolean) | undefined
  /** The rows of every row set whose origin is `given`, with all their fields. */
  readonly given?: readonly NamedRow[] | undefined
  /** Measure the run, for `Answer.explanation`. */
  readonly analyze?: boolean | undefined
  readonly onProgress?: OnProgress | undefined
}

/** How far a `@distributed` query has come. */
export interface QueryProgress {
  /** From 0 to 1. */
  readonly done: number
  readonly text: string
}

export type OnProgress = (progress: QueryProgress) => void

export interface Answer {
  /** The object that the query selects. A bad stored value is null there, and has an entry in `errors`. */
  data(): PlainRow
  /** The same as JSON text, written straight from the rows. */
  json(): string
  readonly errors: readonly { readonly path: readonly (string | number)[]; readonly error: EntenteError }[]
  readonly explanation?: Explanation | undefined
}

export interface Explanation {
  readonly plan: PlanStep
  /** What each source was asked, after a run. */
  readonly sources: Readonly<Record<string, { readonly statements: number; readonly rows: number }>>
}

/** A node of the plan, for people. */
export interface PlanStep {
  readonly operation: string
  readonly detail?: string | undefined
  readonly source?: string | undefined
  readonly statement?: string | undefined
  /** The fragments that were not asked, each with the reason. */
  readonly skipped?: readonly string[] | undefined
  readonly estimatedRows?: number | undefined
  readonly rows?: number | undefined
  readonly ms?: number | undefined
  readonly inputs: readonly PlanStep[]
}
