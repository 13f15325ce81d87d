/** From the federation file to a checked global schema. */
export { authWarnings, isPublicKey } from './auth.ts'
export { buildCatalog } from './build/catalog.ts'
export { comparable } from './build/entities.ts'
export { isClaim } from './build/rules.ts'
export {
  defineFederation,
  type EntityConfig,
  type FederationConfig,
  type FieldConfig,
  type RelationConfig,
  type SourceConfig,
} from './config/define.ts'
export type {
  AnySchema,
  Caller,
  EntityRow,
  FieldValue,
  FieldValues,
  Find,
  FindOptions,
  LockOptions,
  NewRow,
  SchemaOf,
  TransactionOptions,
  Tx,
  Where,
} from './config/typing.ts'
export { type Environment, readSourceUrl } from './config/urls.ts'
export { driftOf } from './drift.ts'
export { readEnvironment, saveVariables } from './files/environment.ts'
export { findFederationFile } from './files/federation-file.ts'
export { loadCatalog } from './load.ts'
export type {
  AuthSettings,
  Catalog,
  Entity,
  Field,
  Grant,
  GrantAction,
  JoinPlacement,
  Mapping,
  MergePlacement,
  Part,
  Placement,
  PlainRow,
  Predicate,
  PredicateLeaf,
  Procedure,
  Related,
  RelatedCount,
  Relation,
  ReplicasPlacement,
  Rule,
  SourceSettings,
  TransactionSettings,
} from './model.ts'
export {
  crosswalkLookup,
  crosswalksOf,
  decidingMembers,
  partsBehind,
  partsOf,
  suppliersOf,
  throughCrosswalk,
} from './reconstruction.ts'
export { logicalNames, operators, readComparisons, readLogic, readWhere, type WhereOptions } from './where.ts'
