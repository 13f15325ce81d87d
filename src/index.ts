export { defineFederation, type EntityConfig, type FederationConfig, type FieldConfig } from './catalog/define.ts'
export type {
  AnySchema,
  Caller,
  EntityRow as Row,
  FieldValue,
  FieldValues,
  FindOptions,
  LockOptions,
  NewRow,
  SchemaOf,
  TransactionOptions,
  Tx,
  Where,
} from './catalog/typing.ts'
export type { GraphqlResponse, ResponseError } from './graphql/contract.ts'
export type { Handler } from './server/contract.ts'
export { type Federation, type FederationOptions, type GraphqlOptions, openFederation } from './server/federation.ts'
export { EntenteError, type ErrorCode } from './values/errors.ts'
export { ExactNumber } from './values/json.ts'
export type { Logger } from './values/logger.ts'
