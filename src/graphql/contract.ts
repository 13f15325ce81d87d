import type { Caller } from '../catalog/index.ts'
import type { Explanation, OnProgress, PreparedQuery } from '../executor/index.ts'
import type { Query } from '../query/index.ts'
import type { ErrorCode } from '../runtime/index.ts'

/** The federation's GraphQL surface, apart from any transport. */
export interface GraphqlService {
  /** Answers a request as text. Never rejects. */
  execute(request: GraphqlRequest, context?: RequestContext): Promise<GraphqlOutcome>
  /** The same, as an object. A JSON number that a double cannot hold is an `ExactNumber`. */
  run(request: GraphqlRequest, context?: RequestContext): Promise<GraphqlResponse>
  /** A query's plan. Only with `analyze` does it run. Rejects with an `EntenteError`. */
  explain(
    request: GraphqlRequest,
    options?: ProgressOptions & { readonly analyze?: boolean | undefined },
  ): Promise<Explanation>
  /** Whether this text has been parsed and checked for the role already. */
  isCached(query: string, role: Caller['role']): boolean
  /** The schema of a role, or the admin's. */
  sdl(role?: string): string
}

export interface ServiceOptions {
  /** Plans a `query @distributed`. Without it, such a query is refused. */
  readonly prepareDistributed?: ((query: Query) => PreparedQuery) | undefined
  /** Is offered each checked mutation, and answers `undefined` to let it run here. */
  readonly forward?:
    | ((request: GraphqlRequest, context: RequestContext) => Promise<GraphqlOutcome> | undefined)
    | undefined
}

export interface GraphqlRequest {
  readonly query: string
  readonly variables?: Readonly<Record<string, unknown>> | null | undefined
  readonly operationName?: string | null | undefined
}

export interface RequestContext {
  /** The admin by default. */
  readonly caller?: Caller | undefined
  readonly signal?: AbortSignal | undefined
  readonly onProgress?: OnProgress | undefined
  readonly requestId?: string | undefined
  readonly idempotencyKey?: string | undefined
  /** Adds the plan and its measurements to the admin's answer to a query. */
  readonly analyze?: boolean | undefined
  /** Refuses a mutation, as for HTTP's GET. */
  readonly queriesOnly?: boolean | undefined
  /** The variables were read by `parseJson`, so each number is just what its author wrote. */
  readonly exactNumbers?: boolean | undefined
}

/** How a caller follows a long query, and stops it. */
export type ProgressOptions = Pick<RequestContext, 'signal' | 'onProgress'>

export interface GraphqlOutcome {
  /** The response, as JSON. */
  readonly text: string
  /** Absent if the request was refused before it was understood; then the response has no `data`. */
  readonly operation: 'query' | 'mutation' | undefined
  /** Why the request failed as a whole. */
  readonly code: ErrorCode | undefined
}

export interface GraphqlResponse<Data = Record<string, unknown>> {
  readonly data?: Data | null
  readonly errors?: readonly ResponseError[]
  readonly extensions?: Explanation
}

export interface ResponseError {
  readonly message: string
  readonly locations?: readonly { readonly line: number; readonly column: number }[] | undefined
  readonly path?: readonly (string | number)[] | undefined
  readonly extensions: { readonly code: ErrorCode; readonly retryable: boolean }
}
