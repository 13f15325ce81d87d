/** From a caller's arguments to query and mutation values. */
export {
  admin,
  constraintsOf,
  grantedFields,
  hasGrants,
  may,
  mayCall,
  mayFollow,
  mayNest,
  mayUse,
  type Role,
  seesKey,
} from './access.ts'
export { allRows, readKey, readKeyedRow, readRowSet, readSelection } from './arguments.ts'
export { readGrouping } from './groups.ts'
export { countOf, type FieldFunction, fieldFunctions, measureOf, resultType } from './measures.ts'
export type {
  Deletion,
  InsertedRow,
  Insertion,
  Modification,
  Mutation,
  NestedInsertion,
  OnConflict,
} from './mutation.ts'
export { directions, hopOver, termName } from './order.ts'
export type { FieldTerm, GroupCondition, Hop, Measure, Query, RelatedMeasure, RowSet, Selection } from './query.ts'
export { claimsNamed } from './row-filters.ts'
export {
  type Binder,
  isAbsent,
  type PlainObject,
  RequestScope,
  readFields,
  readList,
  readOptions,
  tooManyConditions,
  tooManyValues,
  Variable,
  valuesMax,
} from './scope.ts'
export { readDeletion, readInsertion, readKeyedDeletion, readKeyedModification, readModification } from './writes.ts'
