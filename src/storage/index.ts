/** Locks, reads and writes an entity's rows in its parts, for one transaction. */
export type { BoundPredicate, Readable, RepairStore, ReplicaSession, RowStore } from './contract.ts'
export { assemble } from './part-reads.ts'
export { type FieldSlot, type PartTable, PartTables } from './part-table.ts'
export { isComputed, isWritable } from './part-writes.ts'
export {
  admits,
  candidates,
  followedBy,
  formsOf,
  isShown,
  keeps,
  noFragment,
  pathTo,
  place,
  placingFields,
  type RowToPlace,
  testedBy,
} from './routing.ts'
export { LockingRowStore, type RowStoreDeps, rowsWhere } from './row-store.ts'
export {
  badValue,
  cellOf,
  covering,
  describeKey,
  everyRow,
  failOnAccess,
  fieldsIn,
  hasAll,
  hasField,
  isRowLocal,
  keyIn,
  keysOf,
  type LockedRow,
  noFields,
  ownFields,
  type PartialRow,
  pinnedKey,
  plainRow,
  type RevisionBatch,
  type RowRevision,
  rowOf,
  type Tuple,
  targetFields,
  targetsOf,
  toShare,
  toUpdate,
  tupleOf,
  tuplesOf,
} from './rows.ts'
