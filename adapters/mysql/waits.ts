/**
 * Reads lock waits from MySQL and MariaDB.
 *
 * MariaDB shows them through a cache that is refreshed only after 100 ms without a reader. So all sources on one server
 * share their reads and leave gaps between them. Another process may read in a gap, so a read looks for its own text
 * among the running statements, to prove that the answer is fresh.
 */

import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { entry, groupBy, ignore } from '../../src/runtime/index.ts'
import type { RawRow } from '../sql/compiler/contract.ts'
import { lastOf, plain, type Send } from '../sql/driver/connection.ts'
import type { LockWait } from '../sql/driver/driver.ts'

const quietMs = 105
const triesMax = 4

/** A transaction that has only read has no id, so any such that holds locks is taken for a holder. */
const mariadbWaits = `
  select waiting.trx_mysql_thread_id, holding.trx_mysql_thread_id, holding.trx_id
  from information_schema.innodb_lock_waits as waits
  join information_schema.innodb_trx as waiting
    on waiting.trx_id = waits.requesting_trx_id and waiting.trx_requested_lock_id = waits.requested_lock_id
  join information_schema.innodb_trx as holding on holding.trx_id = waits.blocking_trx_id and holding.trx_lock_structs > 0
  where holding.trx_mysql_thread_id <> waiting.trx_mysql_thread_id`

/**
 * MySQL attributes a row lock to whichever thread last created or moved its record. So a transaction's thread is found
 * through its table lock instead.
 */
const mysqlWaits = `
  select distinct waiting.processlist_id, coalesce(holding.processlist_id, 0), waits.blocking_engine_transaction_id
  from performance_schema.data_lock_waits as waits
  straight_join performance_schema.data_locks as asking
    on asking.engine_transaction_id = waits.requesting_engine_transaction_id and asking.lock_type = 'TABLE'
  straight_join performance_schema.data_locks as held
    on held.engine_transaction_id = waits.blocking_engine_transaction_id and held.lock_type = 'TABLE'
  join performance_schema.threads as waiting on waiting.thread_id = asking.thread_id
  left join performance_schema.threads as holding on holding.thread_id = held.thread_id`

/** Fails without the privilege to see waits, and does not count as a read of MariaDB's cache. */
export const privilegeProbe = (mariadb: boolean): string =>
  mariadb ? 'select 1 from information_schema.innodb_cmp limit 1' : `${mysqlWaits} limit 1`

interface Cache {
  readMs: number
  running: Promise<unknown>
  next: Promise<LockWait[]> | undefined
}

const caches = new Map<string, Cache>()

export async function lockWaits(send: Send, server: string, mariadb: boolean): Promise<LockWait[]> {
  if (!mariadb) return waitsIn(lastOf(await send([plain(mysqlWaits)])).rows)
  const cache = entry(caches, server, () => ({ readMs: -Infinity, running: Promise.resolve(), next: undefined }))
  cache.next ??= cache.running.then(async () => {
    await sleep(Math.max(0, cache.readMs + quietMs - performance.now()))
    const read = readFresh(send, mariadbWaits)
      .then((rows) => waitsIn(rows ?? []))
      .finally(() => {
        cache.readMs = performance.now()
      })
    cache.next = undefined
    cache.running = read.catch(ignore)
    return read
  })
  return cache.next
}

/** Whether one of these sessions has a transaction open, or that cannot be told just now. */
export async function mayBeInTransaction(send: Send, sessions: readonly string[]): Promise<boolean> {
  const open = `select 0, trx_mysql_thread_id, 0 from information_schema.innodb_trx
    where trx_mysql_thread_id in (${sessions.map(Number)})`
  return (await readFresh(send, open))?.length !== 0
}

/** Runs a select of three columns, whose second is never null. `undefined` if the cache was never fresh. */
async function readFresh(send: Send, select: string): Promise<RawRow[] | undefined> {
  for (let tries = 1; ; tries++) {
    const own = `select 0, null, null from information_schema.innodb_trx where trx_query like '%${randomUUID()}%'`
    const requests = ['start transaction with consistent snapshot', `${own} union all ${select}`, 'commit'].map(plain)
    const results = await send(requests).catch(async (error: unknown) => {
      await send([plain('rollback')]).catch(ignore)
      throw error
    })
    const rows = results[1]?.rows ?? []
    if (rows.some(([, holder]) => holder === null)) return rows.filter(([, holder]) => holder !== null)
    if (tries === triesMax) return undefined
    await sleep(quietMs * (1 + Math.random() * tries))
  }
}

/** A prepared branch whose session has gone is known by InnoDB's number for it, and not by its name. */
const waitsIn = (rows: readonly RawRow[]): LockWait[] =>
  Array.from(
    groupBy(rows, ([waiter]) => String(waiter)),
    ([waiter, edges]) => ({
      waiter,
      sessions: [
        ...new Set(edges.filter(([, session]) => Number(session) !== 0).map(([, session]) => String(session))),
      ],
      prepared: edges.filter(([, session]) => Number(session) === 0).map(([, , transaction]) => String(transaction)),
    }),
  )
