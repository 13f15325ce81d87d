/** What an operator may ask of a federation. It is no public interface: both of its ends ship together. */
import type { Placement } from '../catalog/index.ts'
import { type CoordinatorAdmin, coordinatorCalls } from '../cluster/index.ts'
import type { Explanation, QueryProgress } from '../executor/index.ts'
import type { GraphqlRequest } from '../graphql/index.ts'
import type { SourceReport } from '../inspect/index.ts'

/** The commands and the console use it. The calls that it adds to the coordinator's are answered by any gateway. */
export interface AdminApi extends CoordinatorAdmin {
  map(): Promise<FederationMap>
  sources(): Promise<SourceReport[]>
  sdl(whose: { role?: string | undefined }): Promise<string>
  /** Answers with the response's text. */
  execute(request: TrackedRequest & { idempotencyKey?: string | undefined }): Promise<string>
  /** It runs the query only to `analyze` it. */
  plan(request: TrackedRequest & { analyze?: boolean | undefined }): Promise<Explanation>
  /** Of the request that was given this id, while it runs. */
  progress(which: { trackingId: string }): Promise<QueryProgress | null>
  cancel(which: { trackingId: string }): Promise<void>
}

export const adminCalls = [
  ...coordinatorCalls,
  'map',
  'sources',
  'sdl',
  'execute',
  'plan',
  'progress',
  'cancel',
] as const

export interface TrackedRequest extends GraphqlRequest {
  /** A name by which the caller can follow the request and cancel it. */
  readonly trackingId?: string | undefined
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
