/** What the console's page may ask of its server. It is no public interface: both ends ship together. */
import type { Placement } from '../catalog/index.ts'
import type { Resolution, UnfinishedDetails, UnfinishedListing } from '../commit/index.ts'
import type { LockActivity } from '../concurrency/index.ts'
import type { Explanation } from '../executor/index.ts'
import type { GraphqlRequest } from '../graphql/index.ts'
import type { SourceReport } from '../inspect/index.ts'
import type { ReplicaStatus } from '../replication/index.ts'

export interface ConsoleApi {
  map(): Promise<FederationMap>
  sources(): Promise<SourceReport[]>
  /** Does not run the query. */
  plan(request: GraphqlRequest): Promise<Explanation>
  activity(): Promise<LockActivity>
  unfinished(): Promise<UnfinishedListing>
  details(which: { readonly id: string }): Promise<DetailsExcerpt>
  resolve(what: { readonly id: string; readonly choice: Resolution; readonly version?: string | null }): Promise<void>
  copies(): Promise<ReplicaStatus[]>
}

/** With only the first of its conflicts. */
export interface DetailsExcerpt extends UnfinishedDetails {
  readonly conflictCount: number
}

export interface FederationMap {
  readonly name: string
  readonly sources: readonly string[]
  readonly entities: readonly MappedEntity[]
}

export interface MappedEntity {
  readonly name: string
  readonly description: string | undefined
  readonly fields: readonly { readonly name: string; readonly type: string; readonly isKey: boolean }[]
  readonly relations: readonly { readonly name: string; readonly target: string; readonly isMany: boolean }[]
  readonly from: MappedFragment
}

export type MappedFragment = {
  /** Which rows it has, in words; empty if it has all. */
  readonly rows: string
} & (
  | { readonly kind: 'part'; readonly source: string; readonly table: string; readonly fields: readonly string[] }
  | { readonly kind: Exclude<Placement['kind'], 'part'>; readonly members: readonly MappedFragment[] }
)
