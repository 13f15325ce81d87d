/** The commit protocols, the decision log, compensation and recovery. */
export type {
  Branches,
  CommitCounters,
  CommitHints,
  Coordinator,
  CoordinatorHealth,
  KeyedRequest,
  LocalCoordinator,
  OwnerNote,
  Receipt,
  ReplicaFallback,
  ReplicaObserver,
  Resolution,
  RowVersions,
  SourceTable,
  TransactionInspector,
  UnfinishedDetails,
  UnfinishedListing,
  UnfinishedSummary,
} from './contract.ts'
export { openCoordinator } from './coordinator.ts'
export type { BacklogEntry } from './log/entries.ts'
export { copyPrefix, type DecisionLog, type LogChange } from './log/log.ts'
export { moveLog } from './log/move.ts'
export { findOwner, isShared, ownLog, readLog } from './log/open.ts'
export { movedError } from './log/rows.ts'
export { ownerOfBranch } from './names.ts'
export { refuseForLog } from './protocol/participant.ts'
export { obstacleOf } from './protocol/protocol.ts'
export { openInspector } from './recovery/inspector.ts'
export { isRestored, recordsIn, wasRestoredLately } from './sites/identity.ts'
export { Sites, shortcomingsOf } from './sites/sites.ts'
