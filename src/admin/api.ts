/** The admin API of one open federation. */
import type { Engine } from '../engine/index.ts'
import type { QueryProgress } from '../executor/index.ts'
import type { GraphqlService, ProgressOptions } from '../graphql/index.ts'
import { reportSources } from '../inspect/index.ts'
import { onAbort } from '../runtime/index.ts'
import type { AdminApi } from './contract.ts'
import { mapOf } from './map.ts'

/** By ticket, the requests that are running. */
const tracked = new Map<string, { readonly stop: AbortController; progress?: QueryProgress }>()

/** `hangUp` says that the caller has gone, which cancels a request that has a ticket. */
export function adminApiOf(engine: Engine, service: GraphqlService, hangUp?: AbortSignal): AdminApi {
  async function tracking<T>(ticket: string | undefined, work: (options: ProgressOptions) => Promise<T>): Promise<T> {
    if (!ticket) return work({})
    const running: { readonly stop: AbortController; progress?: QueryProgress } = { stop: new AbortController() }
    const stopListening = onAbort(hangUp, () => running.stop.abort())
    tracked.set(ticket, running)
    try {
      return await work({ signal: running.stop.signal, onProgress: (progress) => Object.assign(running, { progress }) })
    } finally {
      stopListening()
      tracked.delete(ticket)
    }
  }

  return {
    ...engine.admin,
    map: async () => mapOf(engine.catalog),
    sources: () => reportSources(engine.catalog, engine.sources),
    sdl: async ({ role }) => service.sdl(role),
    execute: ({ ticket, idempotencyKey, ...request }) =>
      tracking(ticket, async (options) => {
        return (await service.execute(request, { idempotencyKey, exactNumbers: true, ...options })).text
      }),
    plan: ({ ticket, analyze, ...request }) =>
      tracking(ticket, (options) => service.explain(request, { analyze: analyze === true, ...options })),
    progress: async ({ ticket }) => tracked.get(ticket)?.progress ?? null,
    cancel: async ({ ticket }) => tracked.get(ticket)?.stop.abort(),
  }
}
