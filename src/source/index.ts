/** The contract that an adapter fulfils, and the cache of table descriptions. */
export { type KeyLookup, type LookupRequest, lookupOf } from './lookup.ts'
export { Pool, type PoolOptions, type PoolRequest, timerMsMax } from './pool.ts'
export { BranchesHidden, type Identity, type Marker, type Recovery } from './recovery.ts'
export {
  type Aggregate,
  type Alike,
  type Column,
  type Equalities,
  type Exists,
  type Grade,
  isAggregate,
  type Join,
  type LocalFilter,
  type LocalLeaf,
  type Lock,
  type Ordering,
  type Output,
  outputType,
  type Select,
  type Statement,
  type TableRef,
  type Tuples,
  tablesOf,
} from './select.ts'
export type {
  Adapter,
  Branch,
  BranchOptions,
  Capabilities,
  Party,
  Reader,
  Snapshot,
  Source,
  SourceOptions,
  UndoObstacle,
  Wait,
} from './source.ts'
export { isSameKey, keyRead, keysWritten, Sources, suggestsAlteration, type TableKey } from './sources.ts'
export {
  type Bounds,
  type ColumnInfo,
  type ColumnStatistics,
  type ForeignKey,
  type Index,
  StaleDescription,
  type TableInfo,
  type TableName,
  type TableStatistics,
} from './table.ts'
export { identifies, isUniqueIn, pinnedBy } from './uniqueness.ts'
export type {
  Assignment,
  Change,
  Delete,
  Image,
  Insert,
  Journal,
  RowMatch,
  Update,
  UpdateList,
  Write,
  Written,
} from './write.ts'
