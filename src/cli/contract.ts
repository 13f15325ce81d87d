import type { Choice, Listing } from '../commit/contract.ts'
import type { CopyStatus } from '../copies/contract.ts'
import type { Explanation, Progress } from '../executor/contract.ts'
import type { GraphqlRequest } from '../graphql/contract.ts'

/** What a command asks of the process that owns the decision log. Arguments and results are JSON. */
export interface Desk {
  /** Answers with the response's text. */
  execute(request: GraphqlRequest, idempotencyKey: string | null, ticket: string | null): Promise<string>
  explain(request: GraphqlRequest, analyze: boolean, ticket: string | null): Promise<Explanation>
  /** Of the request that was given this ticket, while it runs. */
  progress(ticket: string): Promise<Progress | null>
  cancel(ticket: string): Promise<void>
  sdl(role: string | null): Promise<string>
  resolve(id: string, choice: Choice, version: string | null): Promise<void>
  recover(): Promise<Listing>
  copies(): Promise<CopyStatus[]>
  rebuildCopy(entity: string, copy: string): Promise<void>
  trustCopy(entity: string, copy: string): Promise<void>
  retryCopies(entity: string | null, copy: string | null): Promise<void>
}
