/**
 * Finds and ends sessions by what `pg_stat_activity` shows. A user may end their own without any privilege.
 *
 * A coordinator's session is named `entente:<log>:<epoch>`. Behind a pooler the name also holds the connection's
 * token, and is set for one transaction at a time. The server takes it off only after the transaction has committed,
 * prepared or rolled back. So a backend that has the name is working for that connection, and once none has it, no
 * commit can still take effect: a commit is only sent in a transaction that an earlier round trip began.
 */
import type { Identity } from '../../src/source/recovery.ts'
import { runner, type Send } from '../sql/driver/connection.ts'
import type { SessionControl } from '../sql/driver/driver.ts'
import { engineCodeOf } from '../sql/driver/failures.ts'
import type { Backend } from './connector.ts'

/** The token of the connection that a backend works for, as an expression over `pg_stat_activity`. */
export const tokenOfBackend = "substring(application_name from '^entente:.*(#[0-9a-f]{16})')"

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
