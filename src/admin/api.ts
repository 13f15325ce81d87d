/** The admin API of one open federation. */
import type { Engine } from '../engine/index.ts'
import type { QueryProgress } from '../executor/index.ts'
import type { GraphqlService, ProgressOptions } from '../graphql/index.ts'
import { reportSources } from '../inspect/index.ts'
import { onAbort } from '../runtime/index.ts'
import type { AdminApi } from './contract.ts'
import { mapOf } from './map.ts'

/** By tracking id, the requests that are running. */
const tracked = new Map<string, { readonly stop: AbortController; progress?: QueryProgress }>()

/** `hangUp` says that the caller has gone, which cancels a request that has a tracking id. */
export function adminApiOf(engine: Engine, service: GraphqlService, hangUp?: AbortSignal): AdminApi {
  async function tracking<T>(
    trackingId: string | undefined,
    work: (options: ProgressOptions) => Promise<T>,
  ): Promise<T> {
    if (!trackingId) return work({})
    const running: { readonly stop: AbortController; progress?: QueryProgress } = { stop: new AbortController() }
    const stopListening = onAbort(hangUp, () => running.stop.abort())
    tracked.set(trackingId, running)
    try {
      return await work({ signal: running.stop.signal, onProgress: (progress) => Object.assign(running, { progress }) })
    } finally {
      stopListening()
      tracked.delete(trackingId)
    }
  }

  return {
    ...engine.admin,
    map: async () => mapOf(engine.catalog),
    sources: () => reportSources(engine.catalog, engine.sources),
    sdl: async ({ role }) => service.sdl(role),
    execute: ({ trackingId, idempotencyKey, ...request }) =>
      tracking(trackingId, async (options) => {
        return (await service.execute(request, { idempotencyKey, exactNumbers: true, ...options })).text
      }),
    plan: ({ trackingId, analyze, ...request }) =>
      tracking(trackingId, (options) => service.explain(request, { analyze: analyze === true, ...options })),
    progress: async ({ trackingId }) => tracked.get(trackingId)?.progress ?? null,
    cancel: async ({ trackingId }) => tracked.get(trackingId)?.stop.abort(),
  }
}
