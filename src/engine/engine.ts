/** Opens the sources and the coordinator, and connects the layers to each other. */
import type { Catalog, Placement } from '../catalog/index.ts'
import type { CoordinatorClient } from '../cluster/index.ts'
import { isShared, ownLog } from '../commit/index.ts'
import { createQueries } from '../executor/index.ts'
import { Meters } from '../observe/index.ts'
import { openReplicaStates, ReplicaGroups } from '../replication/index.ts'
import { type Logger, messageOf, silentLogger, systemClock } from '../runtime/index.ts'
import type { Source } from '../source/index.ts'
import { distributedQueries } from '../trino/index.ts'
import type { Engine, SourceHealth } from './contract.ts'
import { openCoordinatorServices, type SharedServices } from './coordinator-services.ts'
import { QueryRunner } from './query-runner.ts'
import { SchemaWatcher } from './schema-watcher.ts'
import { openSources } from './sources.ts'

export interface EngineOptions {
  readonly logger?: Logger | undefined
  /** Optimiser passes to leave out. No answer changes, which is how the optimiser is tested. */
  readonly disabledPasses?: Parameters<typeof createQueries>[0]['disabledPasses']
  /** Runs transactions without isolation, which is how the tests of isolation are shown to work. */
  readonly unscheduled?: boolean | undefined
}

/** Takes the decision log and recovers, or follows the gateway that has. A source that is down does not stop it. */
export async function openEngine(catalog: Catalog, options: EngineOptions = {}): Promise<Engine> {
  const { logger = silentLogger, disabledPasses, unscheduled } = options
  const clock = systemClock
  const groups = new ReplicaGroups(catalog)
  const meters = new Meters()
  const sources = await openSources(catalog, { meters, logger })
  const queries = createQueries({ catalog, sources, logger, disabledPasses })
  const replicaStates = openReplicaStates(groups, sources, logger, clock)
  const watcher = new SchemaWatcher(catalog, sources, logger)
  const release = (): Promise<void> => {
    watcher.close()
    replicaStates.health.close()
    queries.close()
    return sources.close()
  }
  const client = await connectToCoordinator({
    catalog,
    sources,
    queries,
    replicaStates,
    logger,
    clock,
    unscheduled,
  }).catch(async (error: unknown) => {
    await release()
    throw error
  })
  const { transactions, concurrency, coordinator, admin, cluster } = client
  const reads = new QueryRunner({ catalog, sources, windows: concurrency.windows, coordinator, replicaStates })
  const isSound = (form: Placement): boolean =>
    replicaStates.isCurrent(groups.replicaOf(form)) && replicaStates.isUp(groups.replicaOf(form))
  let closing: Promise<void> | undefined

  return {
    catalog,
    sources,
    logger,
    meters,
    queries,
    prepareDistributed: distributedQueries({ catalog, sources, isSound }),
    transactions,
    concurrency,
    coordinator,
    admin,
    cluster,
    read: reads.run,
    health: () => Promise.all(sources.all.map(healthOf)),
    schemaProblems: () => watcher.problems(),
    close() {
      reads.close()
      closing ??= client.close().finally(release)
      return closing
    },
  }
}

async function connectToCoordinator(shared: SharedServices): Promise<CoordinatorClient> {
  if (!isShared(shared.catalog.transactions.log)) return openCoordinatorServices(shared, await ownLog(shared.catalog))
  const { joinCluster } = await import('../cluster/coordinator-client.ts')
  return joinCluster({ ...shared, openServices: (log) => openCoordinatorServices(shared, log) })
}

function healthOf(source: Source): Promise<SourceHealth> {
  return source.ping().then(
    () => ({ source: source.name, up: true }),
    (error: unknown) => ({ source: source.name, up: false, error: messageOf(error) }),
  )
}
