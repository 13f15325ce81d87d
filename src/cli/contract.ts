import type { Resolution, UnfinishedListing } from '../commit/index.ts'
import type { Explanation, QueryProgress } from '../executor/index.ts'
import type { GraphqlRequest } from '../graphql/index.ts'
import type { ReplicaStatus } from '../replication/index.ts'

/** What a command asks of the process that owns the decision log. Arguments and results are JSON. */
export interface AdminApi {
  /** Answers with the response's text. */
  execute(request: GraphqlRequest, idempotencyKey: string | null, ticket: string | null): Promise<string>
  explain(request: GraphqlRequest, analyze: boolean, ticket: string | null): Promise<Explanation>
  /** Of the request that was given this ticket, while it runs. */
  progress(ticket: string): Promise<QueryProgress | null>
  cancel(ticket: string): Promise<void>
  sdl(role: string | null): Promise<string>
  resolve(id: string, choice: Resolution, version: string | null): Promise<void>
  recover(): Promise<UnfinishedListing>
  copies(): Promise<ReplicaStatus[]>
  rebuildCopy(entity: string, copy: string): Promise<void>
  trustCopy(entity: string, copy: string): Promise<void>
  retryCopies(entity: string | null, copy: string | null): Promise<void>
}
