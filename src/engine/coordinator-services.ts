/** Puts together what a process has only while it owns the decision log. */

import type { Catalog } from '../catalog/index.ts'
import type { CoordinatorAdmin, CoordinatorServices } from '../cluster/index.ts'
import { type Coordinator, type DecisionLog, openCoordinator, ownerOfBranch } from '../commit/index.ts'
import { type Concurrency, createConcurrency } from '../concurrency/index.ts'
import type { Queries } from '../executor/index.ts'
import { ReplicaManager, type ReplicaStates } from '../replication/index.ts'
import type { Clock, Logger } from '../runtime/index.ts'
import type { Sources } from '../source/index.ts'
import { PartTables } from '../storage/index.ts'
import { TransactionRunner } from '../transaction/index.ts'

/** What a process keeps when it gains or loses the decision log. */
export interface SharedServices {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly queries: Queries
  readonly replicaStates: ReplicaStates
  readonly logger: Logger
  readonly clock: Clock
  readonly unscheduled: boolean | undefined
}

/** Recovers. It closes the log when it closes, or fails to open. */
export async function openCoordinatorServices(shared: SharedServices, log: DecisionLog): Promise<CoordinatorServices> {
  const { catalog, sources, queries, logger, clock, unscheduled } = shared
  const concurrency = createConcurrency({ catalog, sources, logger, clock, ownerOfBranch, unscheduled })
  const { scheduler, windows, lockWaitMs, beginBranch } = concurrency
  const coordinator = await openCoordinator({
    catalog,
    sources,
    windows,
    lockWaitMs,
    beginBranch,
    logger,
    clock,
    log,
  }).catch((error: unknown) => {
    concurrency.close()
    throw error
  })
  const tables = new PartTables(sources)
  const replicas = new ReplicaManager({ ...shared, log, windows, tables, coordinator })
  const transactions = new TransactionRunner(
    { catalog, sources, queries, windows, tables, scheduler, coordinator, openReplicas: replicas.view },
    logger,
    clock,
  )
  async function close(): Promise<void> {
    try {
      await replicas.close(() => transactions.drain())
      await coordinator.close()
    } finally {
      concurrency.close()
    }
  }
  await replicas.start(transactions).catch((error: unknown) => close().then(() => Promise.reject(error)))
  return { transactions, concurrency, coordinator, admin: adminOf(coordinator, concurrency, replicas), close }
}

const conflictsShownMax = 50

function adminOf(coordinator: Coordinator, concurrency: Concurrency, replicas: ReplicaManager): CoordinatorAdmin {
  return {
    health: () => coordinator.health(),
    activity: () => concurrency.inspect(),
    unfinished: () => coordinator.list(),
    async details({ id }) {
      const { conflicts, ...details } = await coordinator.show(String(id))
      return { ...details, conflicts: conflicts.slice(0, conflictsShownMax), conflictCount: conflicts.length }
    },
    resolve: ({ id, choice, version }) => coordinator.resolve(String(id), choice, version),
    recover: () => coordinator.recover(),
    copies: ({ probe } = {}) => replicas.status(probe),
    rebuildCopy: ({ entity, copy }) => replicas.rebuild(String(entity), String(copy)),
    trustCopy: ({ entity, copy }) => replicas.trust(String(entity), String(copy)),
    retryCopies: ({ entity, copy }) => replicas.retry(entity, copy),
  }
}
