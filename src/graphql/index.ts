/** The GraphQL schema, and the running of its requests. */
export type {
  GraphqlOutcome,
  GraphqlRequest,
  GraphqlResponse,
  GraphqlService,
  ProgressOptions,
  RequestContext,
  ResponseError,
  ServiceOptions,
} from './contract.ts'
export { coded, responseErrors } from './errors.ts'
export { scanJson } from './scan.ts'
export { createGraphqlService } from './service.ts'
