/** The liveness and readiness probes. */
import type { CoordinatorHealth } from '../commit/index.ts'
import type { Engine, SourceHealth } from '../engine/index.ts'
import type { ReplicaStatus } from '../replication/index.ts'
import { unlessAborted } from '../runtime/index.ts'
import type { Route } from './contract.ts'
import { jsonReply } from './replies.ts'

/** The process is alive. */
export const liveness: Route = { path: '/healthz', answer: () => jsonReply(200, { status: 'ok' }) }

/** Longer than the coordinator waits for its log, so that a log which hangs is reported. */
const coordinatorWaitMs = 5000

/** What the coordinator knows. */
export interface Coordination extends CoordinatorHealth {
  readonly copies: readonly ReplicaStatus[]
}

/** `undefined` at a gateway that has no coordinator, which must still be probed and scraped. */
export async function coordinationOf({ cluster, admin }: Engine): Promise<Coordination | undefined> {
  if (cluster?.role === 'waiting') return undefined
  const asking = Promise.all([admin.health(), admin.copies()])
  return unlessAborted(asking, AbortSignal.timeout(coordinatorWaitMs)).then(
    ([health, copies]) => ({ ...health, copies }),
    () => undefined,
  )
}

/**
 * Ready while any source answers: every gateway sees the same sources, so taking them all out of service for one would
 * stop the queries that do not need it. For the same reason it is only degraded by an entity that no longer fits its
 * table, a stale copy, or a log that cannot be written. Only the admin is told the causes. A gateway that has long been
 * without a coordinator is not ready.
 */
export function readiness(engine: Engine): Route {
  /** The route needs no credentials, so concurrent requests share one round of probes. */
  let probing: Promise<[SourceHealth[], Coordination | undefined]> | undefined
  return {
    path: '/readyz',
    async answer(exchange) {
      probing ??= Promise.all([engine.health(), coordinationOf(engine)]).finally(() => {
        probing = undefined
      })
      const [sources, coordination] = await probing
      const { role, epoch, stranded } = engine.cluster ?? {}
      const faults = {
        log: coordination?.log ?? undefined,
        entities: unlessEmpty(engine.schemaProblems()),
        staleCopies: unlessEmpty(coordination?.copies.filter(({ state }) => state === 'stale')),
      }
      const status = stranded ? 'down' : statusOf(sources, Object.values(faults).some(Boolean))
      const restored = unlessEmpty(coordination?.restored)
      const details = await exchange.admin().then(
        () => ({ sources, ...faults, restored, gateway: role && { role, epoch, error: stranded } }),
        () => ({}),
      )
      return jsonReply(status === 'down' ? 503 : 200, { status, ...details })
    },
  }
}

const unlessEmpty = <T>(items: readonly T[] | undefined): readonly T[] | undefined =>
  items?.length ? items : undefined

function statusOf(sources: readonly SourceHealth[], impaired: boolean): 'ok' | 'degraded' | 'down' {
  if (sources.every(({ up }) => up)) return impaired ? 'degraded' : 'ok'
  return sources.some(({ up }) => up) ? 'degraded' : 'down'
}
