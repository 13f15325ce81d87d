/** A log in PostgreSQL as any process may see it. It may not exist yet. */
import type { OwnerNote } from '../../contract.ts'
import type { LogReader, LogView } from '../log.ts'
import { attemptsOf, damaged, type EntryRow, laterFormat } from '../rows.ts'
import { applicationName, formatVersion, msOf } from './format.ts'
import { type LogServer, sqlStateOf } from './server.ts'

const noSuchTable = '42P01'

export interface Lease {
  readonly log: string
  readonly epoch: number
  /** Whether it has yet to expire, by the server's clock. */
  readonly held: boolean
  /** Whether its last holder is still connected, as a frozen process is and a dead one is not. */
  readonly attended: boolean
  readonly pid: number | null
  readonly note: OwnerNote | null
  /** What its holder tells the other gateways. */
  readonly gateway: unknown
  readonly movedTo: string | null
}

export async function readLease(server: LogServer): Promise<Lease | undefined> {
  const text = `
    select to_jsonb(log) as log, lease.epoch, expires > clock_timestamp() as held, lease.pid, note, gateway,
      exists (
        select from pg_stat_get_activity(coalesce(session, 0)) peer
        where application_name = '${applicationName}' and peer.pid <> pg_backend_pid()
      ) as attended
    from entente_log log, entente_log_lease lease`
  type Row = Omit<Lease, 'log' | 'movedTo'> & { log: { id: string; format: number; moved_to: string | null } }
  const rows = await server.query<Row>('lease', text).catch((error: unknown) => {
    if (sqlStateOf(error) !== noSuchTable) throw error
  })
  if (!rows) return undefined
  const [row] = rows
  if (!row || rows.length > 1) throw damaged(server.name, 'entente_log and entente_log_lease must have one row each')
  if (row.log.format !== formatVersion) throw laterFormat(server.name, row.log.format, formatVersion)
  return { ...row, log: row.log.id, movedTo: row.log.moved_to }
}

export const readEntries = (server: LogServer): Promise<EntryRow[]> =>
  server.query(
    'read',
    `select attempt, position::float8, ${msOf('at')} as at, entry, checksum from entente_log_entries order by 1, 2`,
    [],
    60_000,
  )

export async function readEpochs(server: LogServer): Promise<number[]> {
  const rows = await server.query<{ epoch: number }>('read', 'select epoch from entente_log_reigns order by 1')
  return rows.map(({ epoch }) => epoch)
}

/** It knows the epochs up to `last` only, so a former owner never mistakes a later owner's work for its own. */
export async function logViewOf(server: LogServer, log: string, last: number): Promise<Omit<LogView, 'close'>> {
  const epochs = new Set(await readEpochs(server))
  return {
    knows: (origin) => origin.log === log && origin.epoch <= last && epochs.has(origin.epoch),
    unfinished: async () => attemptsOf(server.name, await readEntries(server)),
  }
}

export async function readPostgresLog(server: LogServer): Promise<LogReader> {
  try {
    const lease = await readLease(server)
    return {
      ...(lease ? await logViewOf(server, lease.log, lease.epoch) : { knows: () => false, unfinished: async () => [] }),
      async owner() {
        const now = await readLease(server)
        return now?.held && now.attended ? { pid: now.pid ?? undefined, note: now.note ?? undefined } : undefined
      },
      close: () => server.close(),
    }
  } catch (error) {
    await server.close()
    throw error
  }
}
