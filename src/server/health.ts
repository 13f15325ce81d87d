import type { Engine, SourceHealth } from '../engine/contract.ts'
import type { Route } from './contract.ts'
import { jsonReply } from './replies.ts'

/** The process is alive. */
export const liveness: Route = { path: '/healthz', answer: () => jsonReply(200, { status: 'ok' }) }

/**
 * Ready while any source answers: every gateway sees the same sources, so taking them all out of service for one
 * would stop the queries that do not need it. For the same reason, an entity that no longer fits its table only
 * degrades it. Only the admin is told the causes. A gateway that has long been without a coordinator is not ready.
 */
export function readiness(engine: Engine): Route {
  /** Anybody may ask, so those who ask together share one round of probes. */
  let probing: Promise<SourceHealth[]> | undefined
  return {
    path: '/readyz',
    async answer(exchange) {
      probing ??= engine.health().finally(() => {
        probing = undefined
      })
      const sources = await probing
      const { role, epoch, stranded } = engine.cluster ?? {}
      const entities = engine.schemaProblems()
      const status = stranded ? 'down' : statusOf(sources, entities.length > 0)
      const details = await exchange.admin().then(
        () => ({
          sources,
          entities: entities.length > 0 ? entities : undefined,
          gateway: role && { role, epoch, error: stranded },
        }),
        () => ({}),
      )
      return jsonReply(status === 'down' ? 503 : 200, { status, ...details })
    },
  }
}

function statusOf(sources: readonly SourceHealth[], impaired: boolean): 'ok' | 'degraded' | 'down' {
  if (sources.every(({ up }) => up)) return impaired ? 'degraded' : 'ok'
  return sources.some(({ up }) => up) ? 'degraded' : 'down'
}
