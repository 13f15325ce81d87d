/** Shows an engine one coordinator, while the lease passes from gateway to gateway. */
import type { Choice, Counters } from '../commit/contract.ts'
import { systemClock } from '../concurrency/clock.ts'
import { noCounts } from '../concurrency/concurrency.ts'
import { consistentRead } from '../concurrency/consistent-read.ts'
import { EntenteError } from '../values/errors.ts'
import type { Cluster, Reign, Seat } from './contract.ts'
import { Gateway, type GatewayOptions } from './gateway.ts'

const noCommits: Counters = {
  commits: { 'one-phase': 0, 'two-phase': 0, 'last-resource': 0, compensation: 0 },
  rollbacks: 0,
  undos: 0,
  recovered: 0,
  replays: 0,
  logSyncs: 0,
  unfinished: 0,
  parked: 0,
}

export async function joinCluster(options: GatewayOptions): Promise<Seat> {
  const gateway = new Gateway(options)
  const seat = seatOf(gateway, options)
  await gateway.join().catch(async (error: unknown) => {
    await gateway.close()
    throw error
  })
  return seat
}

function seatOf(gateway: Gateway, { catalog, sources }: GatewayOptions): Seat {
  const { switchboard } = gateway
  const cluster = clusterOf(gateway)
  const counters = noCounts()

  function reign(): Reign {
    if (gateway.tenure) return gateway.tenure.reign
    throw new EntenteError('LOG_UNAVAILABLE', 'this gateway is not the coordinator')
  }

  function asking<Args extends unknown[], Result>(name: string, ask: (...args: Args) => Promise<Result>) {
    const send = cluster.atCoordinator(name, (_, ...args: Args) => ask(...args))
    return (...args: Args): Promise<Result> => send(args)
  }

  return {
    cluster,
    transactions: {
      run: async (...given) => reign().transactions.run(...given),
      runOnce: async (...given) => reign().transactions.runOnce(...given),
    },
    concurrency: {
      windows: { read: consistentRead({ gate: switchboard, catalog, sources, clock: systemClock }, counters) },
      inspect: asking('inspect', () => reign().concurrency.inspect()),
      get counters() {
        return { ...(gateway.tenure?.reign.concurrency.counters ?? counters), snapshotReads: counters.snapshotReads }
      },
    },
    coordinator: {
      list: asking('list', () => reign().coordinator.list()),
      show: asking('show', (id: string) => reign().coordinator.show(id)),
      recover: asking('recover', () => reign().coordinator.recover()),
      resolve: asking('resolve', (id: string, choice: Choice, version?: string | null) =>
        reign().coordinator.resolve(id, choice, version),
      ),
      health: asking('coordinator.health', () => reign().coordinator.health()),
      recovered: (source) => switchboard.recovered(source),
      announce: (note) => gateway.announce(note),
      get counters() {
        return gateway.tenure?.reign.coordinator.counters ?? noCommits
      },
    },
    copies: {
      status: asking('copies.status', (probe?: boolean) => reign().copies.status(probe)),
      rebuild: asking('copies.rebuild', (entity: string, copy: string) => reign().copies.rebuild(entity, copy)),
      trust: asking('copies.trust', (entity: string, copy: string) => reign().copies.trust(entity, copy)),
      retry: asking('copies.retry', (entity?: string | null, copy?: string | null) =>
        reign().copies.retry(entity, copy),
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
      return (args, how) => gateway.switchboard.send(name, args, how) as ReturnType<typeof work>
    },
  }
}
