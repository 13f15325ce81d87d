export {
  defineFederation,
  type EntityConfig,
  type FederationConfig,
  type FieldConfig,
} from './catalog/config/define.ts'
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
} from './catalog/config/typing.ts'
export {
  type Federation,
  type FederationOptions,
  type GraphqlOptions,
  openFederation,
} from './federation/federation.ts'
export type { GraphqlResponse, ResponseError } from './graphql/contract.ts'
export { EntenteError, type ErrorCode } from './runtime/errors.ts'
export type { Logger } from './runtime/logger.ts'
export type { Handler } from './server/contract.ts'
export { ExactNumber } from './values/json.ts'
