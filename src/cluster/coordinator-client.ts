/** Shows an engine one coordinator, while the lease passes from gateway to gateway. */
import type { CommitCounters, Resolution } from '../commit/index.ts'
import { consistentRead, noCounts } from '../concurrency/index.ts'
import { EntenteError, systemClock } from '../runtime/index.ts'
import type { Cluster, CoordinatorClient, CoordinatorServices } from './contract.ts'
import { Gateway, type GatewayOptions } from './gateway.ts'

const noCommits: CommitCounters = {
  commits: { 'one-phase': 0, 'two-phase': 0, 'last-resource': 0, compensation: 0 },
  rollbacks: 0,
  undos: 0,
  recovered: 0,
  replays: 0,
  logSyncs: 0,
  unfinished: 0,
  parked: 0,
}

export async function joinCluster(options: GatewayOptions): Promise<CoordinatorClient> {
  const gateway = new Gateway(options)
  const client = clientOf(gateway, options)
  await gateway.join().catch(async (error: unknown) => {
    await gateway.close()
    throw error
  })
  return client
}

function clientOf(gateway: Gateway, { catalog, sources }: GatewayOptions): CoordinatorClient {
  const { router } = gateway
  const cluster = clusterOf(gateway)
  const counters = noCounts()

  function services(): CoordinatorServices {
    if (gateway.leaderTerm) return gateway.leaderTerm.services
    throw new EntenteError('LOG_UNAVAILABLE', 'this gateway is not the coordinator')
  }

  function asking<Args extends unknown[], Result>(name: string, ask: (...args: Args) => Promise<Result>) {
    const send = cluster.atCoordinator(name, (_, ...args: Args) => ask(...args))
    return (...args: Args): Promise<Result> => send(args)
  }

  return {
    cluster,
    transactions: {
      run: async (...given) => services().transactions.run(...given),
      runOnce: async (...given) => services().transactions.runOnce(...given),
    },
    concurrency: {
      windows: { read: consistentRead({ gate: router, catalog, sources, clock: systemClock }, counters) },
      inspect: asking('inspect', () => services().concurrency.inspect()),
      get counters() {
        return {
          ...(gateway.leaderTerm?.services.concurrency.counters ?? counters),
          snapshotReads: counters.snapshotReads,
        }
      },
    },
    coordinator: {
      list: asking('list', () => services().coordinator.list()),
      show: asking('show', (id: string) => services().coordinator.show(id)),
      recover: asking('recover', () => services().coordinator.recover()),
      resolve: asking('resolve', (id: string, choice: Resolution, version?: string | null) =>
        services().coordinator.resolve(id, choice, version),
      ),
      health: asking('coordinator.health', () => services().coordinator.health()),
      recovered: (source) => router.recovered(source),
      announce: (note) => gateway.announce(note),
      get counters() {
        return gateway.leaderTerm?.services.coordinator.counters ?? noCommits
      },
    },
    copies: {
      status: asking('copies.status', (probe?: boolean) => services().copies.status(probe)),
      rebuild: asking('copies.rebuild', (entity: string, copy: string) => services().copies.rebuild(entity, copy)),
      trust: asking('copies.trust', (entity: string, copy: string) => services().copies.trust(entity, copy)),
      retry: asking('copies.retry', (entity?: string | null, copy?: string | null) =>
        services().copies.retry(entity, copy),
      ),
    },
    close: () => gateway.close(),
  }
}

function clusterOf(gateway: Gateway): Cluster {
  return {
    get role() {
      return gateway.role
    },
    get stranded() {
      return gateway.stranded
    },
    get epoch() {
      return gateway.epoch
    },
    atCoordinator(name, work) {
      gateway.works.set(name, work as never)
      return (args, how) => gateway.router.send(name, args, how) as ReturnType<typeof work>
    },
  }
}
