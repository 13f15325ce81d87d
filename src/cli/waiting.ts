/** While a command waits for a query on Trino, it shows how far that has come, and Ctrl-C cancels it. */
import { randomUUID } from 'node:crypto'
import type { Catalog } from '../catalog/model.ts'
import type { GraphqlRequest } from '../graphql/contract.ts'
import { ignore } from '../runtime/async.ts'
import { withAdminApi } from './admin.ts'
import type { AdminApi } from './contract.ts'
import { ProgressBar } from './progress.ts'

const pollMs = 250

/** `work` hands the ticket to the desk with its request. Any other request than a distributed one gets none. */
export function awaiting<T>(
  catalog: Catalog,
  { query }: GraphqlRequest,
  work: (admin: AdminApi, ticket: string | null) => Promise<T>,
): Promise<T> {
  return withAdminApi(catalog, async (admin) => {
    if (!query.includes('@distributed')) return work(admin, null)
    const ticket = randomUUID()
    const bar = new ProgressBar()
    let isOver = false
    const draw = async (): Promise<void> => {
      const progress = await admin.progress(ticket)
      if (progress && !isOver) bar.show(progress.done, progress.text)
    }
    const timer = setInterval(() => draw().catch(ignore), pollMs)
    const cancel = (): void => void admin.cancel(ticket).catch(ignore)
    process.once('SIGINT', cancel).once('SIGTERM', cancel)
    try {
      return await work(admin, ticket)
    } finally {
      isOver = true
      process.off('SIGINT', cancel).off('SIGTERM', cancel)
      clearInterval(timer)
      bar.clear()
    }
  })
}
