/**
 * Finds and ends sessions. MariaDB shows a session's attributes only with the performance schema on, so a session
 * says whose it is by holding named locks, which any other can see: `entente.<log>.<session id>`, and the same with
 * `.<n>` added for each bit n that is set in the epoch. A user may see and end their own sessions without a privilege.
 */
import type { Identity } from '../../src/source/recovery.ts'
import { lastOf, plain, type Send } from '../sql/connection.ts'
import type { Sessions } from '../sql/driver.ts'
import { numberOf } from './errors.ts'

const noSuchSession = 1094
const epochBits = Array.from({ length: 53 }, (_, bit) => bit)

/** As text that needs no quoting. */
export const hexLiteral = (text: string): string => `x'${Buffer.from(text).toString('hex')}'`

const lockName = (log: string, session: string, bit?: number): string =>
  `concat('entente.${log.replace(/\W/g, '')}.', ${session}${bit === undefined ? '' : `, '.${bit}'`})`

/** The lock without a bit comes last, so that whoever sees it sees the whole epoch. */
export const identityLocks = ({ log, epoch }: Identity): string[] =>
  [...epochBits.filter((bit) => Math.floor(epoch / 2 ** bit) % 2 === 1), undefined].map((bit) =>
    lockName(log, 'connection_id()', bit),
  )

/** A session that is ending gives up its named locks before its transaction. */
const ending = "command = 'Killed'"

async function ids(send: Send, condition: string): Promise<string[]> {
  return lastOf(await send([plain(`select id from information_schema.processlist where ${condition}`)])).rows.map(
    String,
  )
}

async function kill(send: Send, lock: string): Promise<void> {
  await send([plain(`kill connection coalesce(is_used_lock(${lock}), 0)`)]).catch((error: unknown) => {
    if (numberOf(error) !== noSuchSession) throw error
  })
}

export const sessions: Sessions<{ readonly id: string; readonly token: string }> = {
  async end(send, { id, token }) {
    await kill(send, `'${token}'`)
    return (await ids(send, `id = ${Number(id)} and (${ending} or is_used_lock('${token}') is not null)`)).length === 0
  },

  async endOlder(send, { log, epoch }) {
    const ours =
      'db <=> database() and user = (select user from information_schema.processlist where id = connection_id())'
    const theirEpoch = epochBits
      .map((bit) => `if(is_used_lock(${lockName(log, 'id', bit)}), ${2 ** bit}, 0)`)
      .join(' + ')
    const older = await ids(send, `${ours} and is_used_lock(${lockName(log, 'id')}) and ${theirEpoch} < ${epoch}`)
    for (const id of older) await kill(send, lockName(log, id))
    return older.length === 0 && (await ids(send, `${ours} and ${ending}`)).length === 0
  },
}
