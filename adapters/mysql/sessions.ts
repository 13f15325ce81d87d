/**
 * Finds and ends sessions. MariaDB shows a session's attributes only with the performance schema on, so a session
 * says whose it is by holding named locks, which any other can see: `entente.<log>.<session id>`, and the same with
 * `.<n>` added for each bit n that is set in the epoch. A user may see and end their own sessions without a privilege.
 */
import type { Identity } from '../../src/source/recovery.ts'
import { lastOf, plain, type Send } from '../sql/driver/connection.ts'
import type { SessionControl } from '../sql/driver/driver.ts'
import { numberOf } from './errors.ts'
import { mayBeInTransaction } from './waits.ts'

const noSuchSession = 1094
const notOwner = 1095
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

/** Answers `false` if the server refuses, as it does for another user's session and for a Galera commit. */
async function kill(send: Send, lock: string): Promise<boolean> {
  try {
    await send([plain(`kill connection coalesce(is_used_lock(${lock}), 0)`)])
  } catch (error) {
    if (numberOf(error) === notOwner) return false
    if (numberOf(error) !== noSuchSession) throw error
  }
  return true
}

/** Tells the nodes of a cluster apart. */
export const nodeName = "concat(@@hostname, ':', @@port)"

export interface KnownSession {
  readonly id: string
  readonly token: string
  /** Its `nodeName`, if the server is part of a Galera cluster. */
  readonly node: string | undefined
  /** By when the server's idle timeout has ended its transaction, once its connection has been dropped. */
  readonly expiresAtMs: number
}

export const sessions: SessionControl<KnownSession> = {
  async end(send, { id, token, node, expiresAtMs }) {
    // A load balancer may have led us to another node, from which the session cannot be seen.
    if (node && node !== String(lastOf(await send([plain(`select ${nodeName}`)])).rows)) {
      return performance.now() > expiresAtMs
    }
    await kill(send, `'${token}'`)
    return (await ids(send, `id = ${Number(id)} and (${ending} or is_used_lock('${token}') is not null)`)).length === 0
  },

  /** With PROCESS, it also sees those that a former coordinator opened as another user. */
  async endOlder(send, { log, epoch }) {
    const here = 'db <=> database()'
    const ownUser = 'user = (select user from information_schema.processlist where id = connection_id())'
    const theirEpoch = epochBits
      .map((bit) => `if(is_used_lock(${lockName(log, 'id', bit)}), ${2 ** bit}, 0)`)
      .join(' + ')
    const older = await ids(send, `${here} and is_used_lock(${lockName(log, 'id')}) and ${theirEpoch} < ${epoch}`)
    const refused: string[] = []
    for (const id of older) if (!(await kill(send, lockName(log, id)))) refused.push(id)
    if (refused.length < older.length || (refused.length > 0 && (await mayBeInTransaction(send, refused)))) return false
    return (await ids(send, `${here} and ${ownUser} and ${ending}`)).length === 0
  },
}
