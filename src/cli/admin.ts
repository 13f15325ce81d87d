/**
 * Finds the admin API for a command. If a server owns the decision log, the command is sent there, with a secret from
 * the log. If nobody does, the command takes the log, recovers, and does the work itself. Where gateways share the log,
 * the command first tries to be one of them, which works from any machine.
 */
import { setTimeout as sleep } from 'node:timers/promises'
import { type AdminApi, adminApiOf, remoteAdminApi } from '../admin/index.ts'
import type { Catalog } from '../catalog/index.ts'
import { findOwner, isShared } from '../commit/index.ts'
import { openCatalog } from '../federation/index.ts'
import { hasCode } from '../runtime/index.ts'

/** Another command may own the log for a moment, and a server owns it a little before it listens. */
const ownerWaitMsMax = 10_000

export async function withAdminApi<T>(catalog: Catalog, work: (admin: AdminApi) => Promise<T>): Promise<T> {
  const deadline = Date.now() + ownerWaitMsMax
  for (;;) {
    const note = (await findOwner(catalog))?.note
    if (note && !isShared(catalog.transactions.log)) return work(remoteAdminApi(note))
    const federation = await openCatalog(catalog).catch((error: unknown) => {
      if (!note && (!hasCode(error, 'LOG_UNAVAILABLE') || Date.now() > deadline)) throw error
    })
    if (federation) {
      const { engine, service } = federation.internals
      return work(adminApiOf(engine, service)).finally(() => federation.close())
    }
    if (note) return work(remoteAdminApi(note))
    await sleep(100)
  }
}
