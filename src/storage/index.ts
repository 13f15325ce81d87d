/** Locks, reads and writes an entity's rows in its parts, for one transaction. */
export {
  ambiguous,
  assemble,
  compareCopies,
  type LockedRow,
  locate,
  locateBy,
  locateChosen,
  locateRows,
  readPartRows,
} from './locate.ts'
export { type FieldSlot, type PartTable, PartTables } from './part-table.ts'
export { deletePartRows } from './part-update.ts'
export { assertWritable, isComputed, isWritable, writeRevisions } from './part-writes.ts'
export type { ReplicaView } from './replica-view.ts'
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
  trailingParts,
} from './routing.ts'
export { type BoundPredicate, everyRow, RowStore, type RowStoreDeps, toShare, toUpdate } from './row-store.ts'
export {
  badValue,
  cellOf,
  covering,
  describeKey,
  fieldsIn,
  has,
  isRowLocal,
  keyIn,
  noFields,
  ownFields,
  type PartialRow,
  pick,
  pinnedKey,
  plainRow,
  type RevisionBatch,
  type RowRevision,
  rowOf,
  spoil,
  type Tuple,
  targetFields,
  targetsOf,
  tupleOf,
  tuplesOf,
} from './rows.ts'
