import { lastOf, type Send } from '../sql/connection.ts'
import type { LockWait } from '../sql/driver.ts'

const lockOf = (alias: string): string =>
  ['locktype', 'database', 'relation', 'page', 'tuple', 'transactionid', 'classid', 'objid', 'objsubid']
    .map((column) => `${alias}.${column}`)
    .join(', ')

/** A prepared transaction blocks as process 0. Its locks are tied to its name by the one on its own id. */
const waitsSql = `
  with locks as materialized (select * from pg_locks)
  select waiting.pid, to_json(pg_blocking_pids(waiting.pid)), (
    select json_agg(distinct prepared.gid)
    from locks as held
    join locks as own on own.virtualtransaction = held.virtualtransaction and own.pid is null
    join pg_prepared_xacts as prepared on prepared.transaction = own.transactionid
    where held.pid is null and (${lockOf('held')}) is not distinct from (${lockOf('waiting')}))
  from locks as waiting where not waiting.granted`

export async function lockWaits(send: Send): Promise<LockWait[]> {
  const { rows } = lastOf(await send([{ sql: waitsSql, params: [] }]))
  return rows.map(([waiter, blockers, names]) => {
    const pids: number[] = JSON.parse(String(blockers))
    return {
      waiter: String(waiter),
      sessions: [...new Set(pids)].filter((pid) => pid !== 0).map(String),
      prepared: names !== null && pids.includes(0) ? JSON.parse(String(names)) : [],
    }
  })
}
