/**
 * Finds and ends sessions by what `pg_stat_activity` shows. A user may end their own without any privilege.
 *
 * A coordinator's session is named `entente:<log>:<epoch>`. Behind a pooler the name also holds the connection's
 * token, and is set for one transaction at a time. The server takes it off only after the transaction has committed,
 * prepared or rolled back. So a backend that has the name is working for that connection, and once none has it, no
 * commit can still take effect: a commit is only sent in a transaction that an earlier round trip began.
 */

import { must } from '../../src/runtime/index.ts'
import type { Identity } from '../../src/source/index.ts'
import { engineCodeOf, runner, type Send } from '../sql/driver/connection.ts'
import type { LockWait, SessionControl } from '../sql/driver/driver.ts'
import type { PostgresConnection } from './connection.ts'
import type { Backend } from './connector.ts'

/** The token of the connection that a backend works for, as an expression over `pg_stat_activity`. */
const tokenOfBackend = "substring(application_name from '^entente:.*(#[0-9a-f]{16})')"

const noPrivilege = '42501'

const prefixOf = (log: string): string => `entente:${log}:`

export function applicationNameOf(identity: Identity | undefined, token?: string): string {
  if (!identity) return `entente:${token}`
  return `${prefixOf(identity.log)}${token ? `${token}:` : ''}${identity.epoch}`
}

async function terminate(send: Send, condition: string, params: string[]): Promise<boolean> {
  const found = await runner(send)(`select pg_terminate_backend(pid) from pg_stat_activity where ${condition}`, params)
  return found.length === 0
}

export const sessions: SessionControl<{ readonly id: string; readonly backend: Backend | undefined }> = {
  end: (send, { id, backend }) =>
    backend
      ? terminate(send, 'pid = $1 and backend_start = $2', [backend.pid, backend.startedAt])
      : terminate(send, `${tokenOfBackend} = $1`, [id]),

  async endOlder(send, { log, epoch }) {
    const older = `datname = current_database() and starts_with(application_name, $1)
      and substring(application_name from ':([0-9]+)$')::numeric < $2`
    const params = [prefixOf(log), String(epoch)]
    const ownEnded = await terminate(send, `${older} and usename = session_user`, params)
    // A former coordinator may have had another user. If we may not end its writes, its idle timeout does.
    const othersEnded = await terminate(
      send,
      `${older} and usename <> session_user and backend_xid is not null`,
      params,
    ).catch((error: unknown) => (engineCodeOf(error) === noPrivilege ? false : Promise.reject(error)))
    return ownEnded && othersEnded
  },
}

const lockOf = (alias: string): string =>
  ['locktype', 'database', 'relation', 'page', 'tuple', 'transactionid', 'classid', 'objid', 'objsubid']
    .map((column) => `${alias}.${column}`)
    .join(', ')

/** A prepared transaction shows as process 0. Its locks are traced to its name through the lock on its own id. */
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
