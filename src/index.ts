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
} from './catalog/index.ts'
export {
  defineFederation,
  type EntityConfig,
  type FederationConfig,
  type FieldConfig,
} from './catalog/index.ts'
export {
  type Federation,
  type FederationOptions,
  type GraphqlOptions,
  openFederation,
} from './federation/index.ts'
export type { GraphqlResponse, ResponseError } from './graphql/index.ts'
export type { Logger } from './runtime/index.ts'
export { EntenteError, type ErrorCode } from './runtime/index.ts'
export type { Handler } from './server/index.ts'
export { ExactNumber } from './values/index.ts'
