/** What the console's page may ask of its server. It is no public interface: both ends ship together. */
import type { Placement } from '../catalog/model.ts'
import type { Choice, Details, Listing } from '../commit/contract.ts'
import type { Activity } from '../concurrency/contract.ts'
import type { CopyStatus } from '../copies/contract.ts'
import type { Explanation } from '../executor/contract.ts'
import type { GraphqlRequest } from '../graphql/contract.ts'
import type { SourceReport } from '../inspect/check/protocols.ts'

export interface Calls {
  map(): Promise<FederationMap>
  sources(): Promise<SourceReport[]>
  /** Does not run the query. */
  plan(request: GraphqlRequest): Promise<Explanation>
  activity(): Promise<Activity>
  unfinished(): Promise<Listing>
  details(which: { readonly id: string }): Promise<Excerpt>
  resolve(what: { readonly id: string; readonly choice: Choice; readonly version?: string | null }): Promise<void>
  copies(): Promise<CopyStatus[]>
}

/** With only the first of its conflicts. */
export interface Excerpt extends Details {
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
  readonly from: Fragment
}

export type Fragment = {
  /** Which rows it has, in words; empty if it has all. */
  readonly rows: string
} & (
  | { readonly kind: 'part'; readonly source: string; readonly table: string; readonly fields: readonly string[] }
  | { readonly kind: Exclude<Placement['kind'], 'part'>; readonly members: readonly Fragment[] }
)
