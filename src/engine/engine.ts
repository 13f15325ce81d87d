/** Puts the layers together. */
import type { Catalog, Placement } from '../catalog/model.ts'
import type { Seat } from '../cluster/contract.ts'
import { isShared, ownLog } from '../commit/log/open.ts'
import { Groups } from '../copies/groups.ts'
import { openRoster } from '../copies/roster.ts'
import { createQueries } from '../executor/queries.ts'
import { Meters } from '../observe/meters.ts'
import type { Source } from '../source/source.ts'
import { closedError } from '../transaction/transactions.ts'
import { distributedQueries } from '../trino/distributed.ts'
import { messageOf } from '../values/errors.ts'
import { type Logger, silentLogger } from '../values/logger.ts'
import type { Engine, SourceHealth } from './contract.ts'
import { Reads } from './reads.ts'
import { openReign, type Realm } from './reign.ts'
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
  const groups = new Groups(catalog)
  const meters = new Meters()
  const sources = await openSources(catalog, { meters, logger })
  const queries = createQueries({ catalog, sources, logger, disabledPasses })
  const roster = openRoster(groups, sources, logger)
  const watcher = new SchemaWatcher(catalog, sources, logger)
  const release = (): Promise<void> => {
    watcher.close()
    roster.health.close()
    queries.close()
    return sources.close()
  }
  const seat = await takeSeat({ catalog, sources, queries, roster, logger, unscheduled }).catch(
    async (error: unknown) => {
      await release()
      throw error
    },
  )
  const { transactions, concurrency, coordinator, copies, cluster } = seat
  const reads = new Reads(catalog, sources, concurrency.windows, coordinator, roster)
  const isSound = (form: Placement): boolean =>
    roster.isCurrent(groups.copyOf(form)) && roster.isUp(groups.copyOf(form))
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
    copies,
    cluster,
    read: (query, params, how) => (closing ? Promise.reject(closedError()) : reads.run(query, params, how)),
    health: () => Promise.all(sources.all.map(healthOf)),
    schemaProblems: () => watcher.problems(),
    close() {
      closing ??= seat.close().finally(release)
      return closing
    },
  }
}

async function takeSeat(realm: Realm): Promise<Seat> {
  if (!isShared(realm.catalog.transactions.log)) return openReign(realm, await ownLog(realm.catalog))
  const { joinCluster } = await import('../cluster/seat.ts')
  return joinCluster({ ...realm, openReign: (log) => openReign(realm, log) })
}

function healthOf(source: Source): Promise<SourceHealth> {
  return source.ping().then(
    () => ({ source: source.name, up: true }),
    (error: unknown) => ({ source: source.name, up: false, error: messageOf(error) }),
  )
}
