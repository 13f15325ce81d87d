/** The lease on a decision log in PostgreSQL, as the election uses it. */
import type { Catalog } from '../catalog/index.ts'
import { findLease, type LeasedLog, takeLease } from '../commit/log/postgres/log.ts'
import { type Lease, readLease } from '../commit/log/postgres/reader.ts'
import { LogServer } from '../commit/log/postgres/server.ts'

export interface LeaseStore {
  /** Of the log, for messages. */
  readonly name: string
  /** Reads the lease, and creates the log first if it is missing. */
  find(): Promise<Lease>
  read(): Promise<Lease | undefined>
  /**
   * Begins the term after `last`, unless its lease is still held or another gateway was quicker. `host` is this
   * machine's address on its way to the log, which the other gateways can be expected to reach.
   */
  take(last: Lease, notice: unknown): Promise<{ readonly log: LeasedLog; readonly host: string } | undefined>
  close(): Promise<void>
}

export function postgresLeases({ transactions, folder }: Catalog): LeaseStore {
  let server = new LogServer(transactions.log, folder)
  return {
    name: server.name,
    find: () => findLease(server),
    read: () => readLease(server),
    async take(last, notice) {
      const log = await takeLease(server, last, notice)
      if (!log) return undefined
      const host = server.localAddress
      // The log has taken over the server's connections.
      server = new LogServer(transactions.log, folder)
      return { log, host }
    },
    close: () => server.close(),
  }
}
