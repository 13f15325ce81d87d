import type { LogArchive } from '../log.ts'
import { ownedError } from '../rows.ts'
import { msOf } from './format.ts'
import { findLease } from './log.ts'
import { readEntries, readEpochs } from './reader.ts'
import type { LogServer } from './server.ts'

const stepMsMax = 60_000

/** Creates the log if it is missing. */
export async function openPostgresArchive(server: LogServer): Promise<LogArchive> {
  const write = async (text: string, ...values: unknown[]): Promise<unknown[]> =>
    server.query('write', text, values, stepMsMax)
  try {
    const { log, epoch, held, attended, pid, note, movedTo } = await findLease(server)
    const owned = ownedError(server.name, { pid: pid ?? undefined, note: note ?? undefined })
    if (held || attended) throw owned
    return {
      name: server.name,
      id: log,
      movedTo,
      epochs: await readEpochs(server),
      /** A new epoch, so that neither the last holder nor a gateway that is just starting can go on. */
      async seal(destination) {
        const sealed = await write(
          `with lease as (
             update entente_log_lease set epoch = epoch + 1 where epoch = $1 and expires <= clock_timestamp() returning epoch
           )
           update entente_log set epoch = lease.epoch, moved_to = $2 from lease returning 1`,
          epoch,
          destination,
        )
        if (sealed.length === 0) throw ownedError(server.name, undefined)
      },
      entries: () => readEntries(server),
      receipts: (afterKey, count) =>
        server.query(
          'read',
          `select key, fingerprint, answer, ${msOf('expires')} as expires from entente_log_receipts
           where key > $1 and expires > now() order by key limit $2`,
          [afterKey, count],
          stepMsMax,
        ),
      async clear(id) {
        await write(
          `with reigns as (delete from entente_log_reigns), entries as (delete from entente_log_entries),
             receipts as (delete from entente_log_receipts)
           update entente_log set id = $1`,
          id,
        )
      },
      async add(entries, receipts) {
        await write(
          `with entries as (
             insert into entente_log_entries select attempt, position, to_timestamp(at / 1000), entry, checksum
             from json_to_recordset($1) as row (attempt text, position bigint, at float8, entry text, checksum text)
           )
           insert into entente_log_receipts select key, fingerprint, answer, to_timestamp(expires / 1000)
           from json_to_recordset($2) as row (key text, fingerprint text, answer text, expires float8)`,
          JSON.stringify(entries),
          JSON.stringify(receipts),
        )
      },
      async open(epochs) {
        await write(
          `with reigns as (insert into entente_log_reigns select unnest($1::integer[])),
             lease as (update entente_log_lease set epoch = greatest(epoch, $2))
           update entente_log set epoch = greatest(epoch, $2), moved_to = null`,
          epochs,
          epochs.at(-1),
        )
      },
      close: () => server.close(),
    }
  } catch (error) {
    await server.close()
    throw error
  }
}
