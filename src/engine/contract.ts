import type { Catalog } from '../catalog/index.ts'
import type { CoordinatorClient } from '../cluster/index.ts'
import type { Answer, OnProgress, PreparedQuery, Queries } from '../executor/index.ts'
import type { Meters } from '../observe/index.ts'
import type { Query } from '../query/index.ts'
import type { Logger } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import type { Params } from '../values/index.ts'

/** An open federation, as the ways in see it. */
export interface Engine extends CoordinatorClient {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly logger: Logger
  readonly meters: Meters
  readonly queries: Queries
  /** Plans a query for Trino. Absent unless the federation file names one. */
  readonly prepareDistributed: ((query: Query) => PreparedQuery) | undefined
  /** Runs a query outside any transaction, within `limits.queryMs`. */
  read(query: PreparedQuery, params: Params, options?: ReadOptions): Promise<Answer>
  /** Whether each source answers now. */
  health(): Promise<SourceHealth[]>
  /** The mapped tables and columns that are gone or no longer fit, as of a few seconds ago. */
  schemaProblems(): SchemaProblem[]
  /** Lets running transactions end, then closes everything. */
  close(): Promise<void>
}

export interface ReadOptions {
  /** Give up seeing one state of the federation. */
  readonly relaxed?: boolean | undefined
  readonly analyze?: boolean | undefined
  readonly signal?: AbortSignal | undefined
  readonly onProgress?: OnProgress | undefined
}

export interface SourceHealth {
  readonly source: string
  readonly up: boolean
  readonly error?: string | undefined
}

export interface SchemaProblem {
  readonly entity: string
  readonly source: string
  readonly table: string
  readonly error: string
}
