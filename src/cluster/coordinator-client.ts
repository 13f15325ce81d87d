/** Gives an engine one `CoordinatorClient`, whichever gateway holds the lease at the time. */

import type { CommitCounters } from '../commit/index.ts'
import { consistentRead, noCounts } from '../concurrency/index.ts'
import { callByName, EntenteError, remoteApi } from '../runtime/index.ts'
import type { Cluster, CoordinatorClient, CoordinatorServices } from './contract.ts'
import { type CoordinatorAdmin, coordinatorCalls } from './contract.ts'
import { Gateway, type GatewayOptions } from './gateway.ts'
import { postgresLeases } from './leases.ts'
import { dial, listen, type Transport } from './transport.ts'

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

export async function joinCluster(
  options: GatewayOptions,
  leases = postgresLeases(options.catalog),
  transport: Transport = { listen, dial },
): Promise<CoordinatorClient> {
  const gateway = new Gateway(options, leases, transport)
  const client = clientOf(gateway, options)
  await gateway.join().catch(async (error: unknown) => {
    await gateway.close()
    throw error
  })
  return client
}

function clientOf(gateway: Gateway, { catalog, sources, clock }: GatewayOptions): CoordinatorClient {
  const { router } = gateway
  const cluster = clusterOf(gateway)
  const counters = noCounts()

  function services(): CoordinatorServices {
    if (gateway.leaderTerm) return gateway.leaderTerm.services
    throw new EntenteError('LOG_UNAVAILABLE', 'this gateway is not the coordinator')
  }

  const ask = cluster.atCoordinator('admin', (_, name: string, argument: object) =>
    callByName(services().admin, name, argument),
  )

  return {
    cluster,
    transactions: {
      run: async (...given) => services().transactions.run(...given),
      runOnce: async (...given) => services().transactions.runOnce(...given),
    },
    concurrency: {
      windows: { read: consistentRead({ gate: router, catalog, sources, clock }, counters) },
      get counters() {
        return {
          ...(gateway.leaderTerm?.services.concurrency.counters ?? counters),
          snapshotReads: counters.snapshotReads,
        }
      },
    },
    coordinator: {
      recovered: (source) => router.recovered(source),
      announce: (note) => gateway.announce(note),
      get counters() {
        return gateway.leaderTerm?.services.coordinator.counters ?? noCommits
      },
    },
    admin: remoteApi<CoordinatorAdmin, (typeof coordinatorCalls)[number]>(coordinatorCalls, (name, argument) =>
      ask([name, argument]),
    ),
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
      gateway.handlers.set(name, work as never)
      return (args, how) => gateway.router.send(name, args, how) as ReturnType<typeof work>
    },
  }
}
