/**
 * Finds the desk for a command. If a server owns the decision log, the command is sent there, with a secret from the
 * log. If nobody does, the command takes the log, recovers, and does the work itself. Where gateways share the log,
 * the command first tries to be one of them, which works from any machine.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import type { Catalog } from '../catalog/index.ts'
import { findOwner, isShared } from '../commit/index.ts'
import type { QueryProgress } from '../executor/index.ts'
import { type Federation, openCatalog } from '../federation/index.ts'
import type { ProgressOptions } from '../graphql/index.ts'
import { hasCode, onAbort } from '../runtime/index.ts'
import type { AdminApi } from './contract.ts'
import { remoteAdminApi } from './remote-admin.ts'

/** Another command may own the log for a moment, and a server owns it a little before it listens. */
const ownerWaitMsMax = 10_000

const ticketed = new Map<string, { readonly stop: AbortController; progress?: QueryProgress }>()

/** `hangUp` says that the command has gone. */
async function followed<T>(
  ticket: string | null,
  hangUp: AbortSignal | undefined,
  work: (following: ProgressOptions) => Promise<T>,
): Promise<T> {
  if (!ticket) return work({})
  const stop = new AbortController()
  const stopListening = onAbort(hangUp, () => stop.abort())
  ticketed.set(ticket, { stop })
  try {
    return await work({
      signal: stop.signal,
      onProgress: (progress) => ticketed.has(ticket) && ticketed.set(ticket, { stop, progress }),
    })
  } finally {
    stopListening()
    ticketed.delete(ticket)
  }
}

export function adminApiOf({ internals: { engine, service } }: Federation, hangUp?: AbortSignal): AdminApi {
  return {
    async execute(request, key, ticket) {
      const context = { idempotencyKey: key ?? undefined, exactNumbers: true }
      return (await followed(ticket, hangUp, (following) => service.execute(request, { ...context, ...following })))
        .text
    },
    explain: (request, analyze, ticket) =>
      followed(ticket, hangUp, (following) => service.explain(request, { analyze, ...following })),
    progress: async (ticket) => ticketed.get(ticket)?.progress ?? null,
    cancel: async (ticket) => ticketed.get(ticket)?.stop.abort(),
    sdl: async (role) => service.sdl(role ?? undefined),
    resolve: (id, choice, version) => engine.coordinator.resolve(id, choice, version),
    recover: () => engine.coordinator.recover(),
    copies: () => engine.copies.status(true),
    rebuildCopy: (entity, copy) => engine.copies.rebuild(entity, copy),
    trustCopy: (entity, copy) => engine.copies.trust(entity, copy),
    retryCopies: (entity, copy) => engine.copies.retry(entity, copy),
  }
}

export async function withAdminApi<T>(catalog: Catalog, work: (admin: AdminApi) => Promise<T>): Promise<T> {
  const deadline = Date.now() + ownerWaitMsMax
  for (;;) {
    const note = (await findOwner(catalog))?.note
    if (note && !isShared(catalog.transactions.log)) return work(remoteAdminApi(note))
    const federation = await openCatalog(catalog).catch((error: unknown) => {
      if (!note && (!hasCode(error, 'LOG_UNAVAILABLE') || Date.now() > deadline)) throw error
    })
    if (federation) return work(adminApiOf(federation)).finally(() => federation.close())
    if (note) return work(remoteAdminApi(note))
    await sleep(100)
  }
}
