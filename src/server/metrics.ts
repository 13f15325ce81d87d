/** `/metrics`, in Prometheus's text format: the recorded metrics, and gauges that are read at each scrape. */
import { Counter, collectDefaultMetrics, Gauge, Registry } from 'prom-client'
import type { Engine } from '../engine/index.ts'
import type { ReplicaStatus } from '../replication/index.ts'
import type { Route } from './contract.ts'
import { coordinationOf } from './health.ts'

type Sample = readonly [value: number, labels?: Record<string, string>]

/** Sampling the process has a cost, so it begins with the first scrape. */
let processRegistry: Registry | undefined

export function metricsRoute(engine: Engine): Route {
  return {
    path: '/metrics',
    async answer(exchange) {
      await exchange.admin()
      if (!processRegistry) {
        processRegistry = new Registry()
        collectDefaultMetrics({ register: processRegistry })
      }
      const all = Registry.merge([engine.meters.registry, await present(engine), processRegistry])
      return { status: 200, type: all.contentType, body: await all.metrics() }
    },
  }
}

async function present(engine: Engine): Promise<Registry> {
  const [health, coordination] = await Promise.all([engine.health(), coordinationOf(engine)])
  const copies = coordination?.copies ?? []
  const commit = engine.coordinator.counters
  const locks = engine.concurrency.counters
  const registry = new Registry()
  /** By Prometheus's convention, the name tells a counter from a gauge. */
  const add = (name: string, help: string, samples: number | readonly Sample[]): void => {
    const list: readonly Sample[] = typeof samples === 'number' ? [[samples]] : samples
    if (list.length === 0) return
    const options = {
      name: `entente_${name}`,
      help,
      labelNames: Object.keys(list[0]?.[1] ?? {}),
      registers: [registry],
    }
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options)
    for (const [value, labels = {}] of list) metric.inc(labels, value)
  }
  const perCopy = (measure: (copy: ReplicaStatus) => number): Sample[] =>
    copies.map((status) => [measure(status), { entity: status.entity, copy: status.copy }])

  add(
    'source_up',
    'Whether the source answers.',
    health.map(({ source, up }) => [Number(up), { source }]),
  )
  if (coordination) {
    const restored = new Set(coordination.restored.map(({ source }) => source))
    add('log_writable', 'Whether the decision log can be written.', Number(coordination.log === null))
    add(
      'source_restored',
      'Whether the source was found restored or replaced within the last day.',
      health.map(({ source }) => [Number(restored.has(source)), { source }]),
    )
  }
  const degraded = new Set(engine.schemaProblems().map(({ entity }) => entity))
  add(
    'entity_degraded',
    'Whether a table or column that the entity maps is gone, or no longer fits.',
    [...engine.catalog.entities.keys()].map((entity) => [Number(degraded.has(entity)), { entity }]),
  )
  const commits = Object.entries(commit.commits).map(([protocol, count]): Sample => [count, { protocol }])
  add('commits_total', 'Transactions that wrote and committed.', commits)
  add('rollbacks_total', 'Attempts that wrote and did not commit.', commit.rollbacks)
  add('undos_total', 'Rollbacks that had visible writes to take back.', commit.undos)
  add('recoveries_total', 'Transactions that recovery finished.', commit.recovered)
  add('replays_total', 'Requests that got the stored answer to their idempotency key.', commit.replays)
  add('log_syncs_total', 'Forced writes of the decision log.', commit.logSyncs)
  add('unfinished_transactions', 'Transactions that wait for a source or an operator.', commit.unfinished)
  add('parked_transactions', 'Transactions whose undo met a later write.', commit.parked)
  add('conflicts_total', 'Attempts that Entente aborted for the sake of another.', [
    [locks.deadlocks, { cause: 'deadlock' }],
    [locks.refusals, { cause: 'scheduler' }],
  ])
  add('lock_waits_total', 'Reads, writes and validations that waited for their turn.', locks.lockWaits)
  add('lock_escalations_total', 'Times that a whole entity was locked in place of many keys.', locks.escalations)
  add('snapshot_reads_total', 'Queries that a commit overlapped, and that so ran on snapshots.', locks.snapshotReads)
  add('held_commits_total', 'Commits that a query held back.', locks.windowsHeld)
  add(
    'copy_current',
    'Whether the copy has every write.',
    perCopy(({ state }) => Number(state === 'current')),
  )
  add(
    'copy_lag_seconds',
    'Age of the oldest write that the copy lacks.',
    perCopy(({ lagMs }) => lagMs / 1000),
  )
  add(
    'copy_backlog_rows',
    'Rows whose writes the copy lacks.',
    perCopy(({ backlogRows }) => backlogRows),
  )
  add(
    'copy_parked_rows',
    'Rows that the copy refuses.',
    perCopy(({ parkedRows }) => parkedRows),
  )
  if (engine.cluster) {
    add('coordinator', 'Whether this gateway coordinates.', Number(engine.cluster.role === 'coordinator'))
    add('epoch', 'The latest coordinator epoch that this gateway has heard of.', engine.cluster.epoch)
  }
  return registry
}
