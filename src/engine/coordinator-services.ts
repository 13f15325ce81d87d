/** Puts together what a process has only while it owns the decision log. */
import type { Catalog } from '../catalog/index.ts'
import type { CoordinatorServices } from '../cluster/index.ts'
import { type DecisionLog, openCoordinator, ownerOfBranch } from '../commit/index.ts'
import { createConcurrency } from '../concurrency/index.ts'
import type { Queries } from '../executor/index.ts'
import { ReplicaManager, type ReplicaStates } from '../replication/index.ts'
import type { Logger } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import { PartTables } from '../storage/index.ts'
import { TransactionRunner } from '../transaction/index.ts'

/** These outlive a reign. */
export interface SharedServices {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly queries: Queries
  readonly replicaStates: ReplicaStates
  readonly logger: Logger
  readonly unscheduled: boolean | undefined
}

/** Recovers. It closes the log when it closes, or fails to open. */
export async function openCoordinatorServices(shared: SharedServices, log: DecisionLog): Promise<CoordinatorServices> {
  const { catalog, sources, queries, logger, unscheduled } = shared
  const concurrency = createConcurrency({ catalog, sources, logger, ownerOfBranch, unscheduled })
  const { scheduler, windows, lockWaitMs, beginBranch } = concurrency
  const coordinator = await openCoordinator({ catalog, sources, windows, lockWaitMs, beginBranch, logger, log }).catch(
    (error: unknown) => {
      concurrency.close()
      throw error
    },
  )
  const tables = new PartTables(sources)
  const copies = new ReplicaManager({ ...shared, log, windows, tables, coordinator })
  const transactions = new TransactionRunner(
    { catalog, sources, queries, windows, tables, scheduler, coordinator, openReplicas: copies.view },
    logger,
  )
  async function close(): Promise<void> {
    try {
      await copies.close(() => transactions.drain())
      await coordinator.close()
    } finally {
      concurrency.close()
    }
  }
  await copies.start(transactions).catch((error: unknown) => close().then(() => Promise.reject(error)))
  return { transactions, concurrency, coordinator, copies, close }
}
