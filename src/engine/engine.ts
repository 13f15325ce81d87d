/** Puts the layers together. */
import type { Catalog } from '../catalog/model.ts'
import { openCoordinator } from '../commit/coordinator.ts'
import { ownerOfBranch } from '../commit/names.ts'
import { createConcurrency } from '../concurrency/concurrency.ts'
import { createQueries } from '../executor/queries.ts'
import type { Source } from '../source/source.ts'
import { PartTables } from '../transaction/part-table.ts'
import { closedError, TransactionRunner } from '../transaction/transactions.ts'
import { messageOf } from '../values/errors.ts'
import { type Logger, silentLogger } from '../values/logger.ts'
import type { Engine, SourceHealth } from './contract.ts'
import { Reads } from './reads.ts'
import { openSources } from './sources.ts'

export interface EngineOptions {
  readonly logger?: Logger | undefined
  /** Optimiser passes to leave out. No answer changes, which is how the optimiser is tested. */
  readonly disabledPasses?: Parameters<typeof createQueries>[0]['disabledPasses']
  /** Runs transactions without isolation, which is how the tests of isolation are shown to work. */
  readonly unscheduled?: boolean | undefined
}

/** Takes the decision log and recovers. A source that is down does not stop it. */
export async function openEngine(catalog: Catalog, options: EngineOptions = {}): Promise<Engine> {
  const { logger = silentLogger, disabledPasses, unscheduled } = options
  const sources = await openSources(catalog)
  const concurrency = createConcurrency({ catalog, sources, logger, ownerOfBranch, unscheduled })
  const { scheduler, windows, lockWaitMs, beginBranch } = concurrency
  const queries = createQueries({ catalog, sources, logger, disabledPasses })
  const release = (): Promise<void> => {
    queries.close()
    concurrency.close()
    return sources.close()
  }
  const coordinator = await openCoordinator({ catalog, sources, windows, lockWaitMs, beginBranch, logger }).catch(
    async (error: unknown) => {
      await release()
      throw error
    },
  )
  const tables = new PartTables(sources)
  const transactions = new TransactionRunner(
    { catalog, sources, queries, windows, tables, scheduler, coordinator },
    logger,
  )
  const reads = new Reads(catalog, sources, windows, coordinator)
  let closing: Promise<void> | undefined

  return {
    catalog,
    sources,
    logger,
    queries,
    transactions,
    concurrency,
    coordinator,
    read: (query, params, how) => (closing ? Promise.reject(closedError()) : reads.run(query, params, how)),
    health: () => Promise.all(sources.all.map(healthOf)),
    close() {
      closing ??= transactions
        .drain()
        .then(() => coordinator.close())
        .finally(release)
      return closing
    },
  }
}

function healthOf(source: Source): Promise<SourceHealth> {
  return source.ping().then(
    () => ({ source: source.name, up: true }),
    (error: unknown) => ({ source: source.name, up: false, error: messageOf(error) }),
  )
}
