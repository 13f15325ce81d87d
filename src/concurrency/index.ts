/** Schedulers, locks, deadlock detection and consistent reads. */
export { createConcurrency, noCounts } from './concurrency.ts'
export type {
  CommitHold,
  CommitWindow,
  CommitWindows,
  Concurrency,
  LockActivity,
  LockClaim,
  ReadGate,
  ReadScope,
  RowChange,
  Scheduler,
  TransactionHandle,
  TransactionLocks,
  TransactionState,
} from './contract.ts'
export { isRunning } from './locks/requester.ts'
export { consistentRead } from './snapshot/consistent-read.ts'
