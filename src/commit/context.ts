import type { Catalog } from '../catalog/index.ts'
import type { CommitWindows, Concurrency } from '../concurrency/index.ts'
import type { Clock, Logger } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import type { CommitCounters, ReplicaObserver } from './contract.ts'
import type { DecisionLog } from './log/log.ts'
import type { Sites } from './sites/sites.ts'

export interface CoordinatorOptions extends Pick<Concurrency, 'lockWaitMs' | 'beginBranch'> {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly windows: Pick<CommitWindows, 'open' | 'assertClear'>
  readonly logger: Logger
  /** A log that is already owned, in place of the one that the catalog names. The coordinator closes it. */
  readonly log?: DecisionLog | undefined
  readonly clock?: Clock | undefined
}

/** What all parts of one coordinator share. */
export interface CoordinatorContext extends CoordinatorOptions {
  readonly log: DecisionLog
  readonly clock: Clock
  /** Its timers do not keep the process alive. */
  readonly background: Clock
  readonly sites: Sites
  nextId(): string
  replicas: ReplicaObserver | undefined
  readonly counters: Omit<CommitCounters, 'logSyncs' | 'unfinished' | 'parked'>
}
