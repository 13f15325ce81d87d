import { must } from '../../src/runtime/errors.ts'
import type { Send } from '../sql/driver/connection.ts'
import type { LockWait } from '../sql/driver/driver.ts'
import type { PostgresConnection } from './connection.ts'
import { tokenOfBackend } from './sessions.ts'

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

const tokensSql = `select pid, ${tokenOfBackend} from pg_stat_activity where ${tokenOfBackend} is not null`

/** A backend that works for a connection through a pooler is named by that connection's token. */
export async function lockWaits(send: Send, connections: readonly PostgresConnection[]): Promise<LockWait[]> {
  const statements = connections.every(({ backend }) => backend) ? [waitsSql] : [waitsSql, tokensSql]
  const [waits, named] = await send(statements.map((sql) => ({ sql, params: [] })))
  const tokens = new Map(named?.rows.map(([pid, token]) => [Number(pid), String(token)]))
  const sessionOf = (pid: number): string => tokens.get(pid) ?? String(pid)
  return must(waits).rows.map(([waiter, blockers, names]) => {
    const pids: number[] = JSON.parse(String(blockers))
    return {
      waiter: sessionOf(Number(waiter)),
      sessions: [...new Set(pids)].filter((pid) => pid !== 0).map(sessionOf),
      prepared: names !== null && pids.includes(0) ? JSON.parse(String(names)) : [],
    }
  })
}
