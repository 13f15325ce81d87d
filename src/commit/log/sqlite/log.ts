import { randomBytes } from 'node:crypto'
import { mkdirSync, realpathSync } from 'node:fs'
import { dirname } from 'node:path'
import { EntenteError, hasCode } from '../../../runtime/index.ts'
import type { Identity } from '../../../source/index.ts'
import type { DecisionLog, LogChange } from '../log.ts'
import { damaged, epochsKept, leastEpoch, movedError, ownedError } from '../rows.ts'
import { areInPlace, inodesOf, type LogCommand, openDurably, schema } from './format.ts'
import { createPrivateFile, lockPathOf, takeLock } from './lock.ts'
import { hasFormat, logError, SqliteReader } from './reader.ts'
import { SqliteWriter } from './writer.ts'

/** Creates the log if it is missing, and owns it until `close`. */
export const ownSqliteLog = (path: string): Promise<DecisionLog> => withLock(path, owned)

/** `use` is given the file's real path, and the function that gives its lock up. */
export async function withLock<T>(givenPath: string, use: (path: string, unlock: () => void) => T): Promise<T> {
  let unlock: (() => void) | undefined
  try {
    mkdirSync(dirname(givenPath), { recursive: true, mode: 0o700 })
    createPrivateFile(givenPath)
    const path = realpathSync(givenPath)
    unlock = await takeLock(path)
    if (unlock) return use(path, unlock)
    const reader = new SqliteReader(path)
    throw ownedError(path, await reader.owner().finally(() => reader.close()))
  } catch (error) {
    unlock?.()
    throw logError(givenPath, error)
  }
}

function owned(path: string, unlock: () => void): DecisionLog {
  const identity = beginEpoch(path)
  const reader = new SqliteReader(path)
  const lock = inodesOf(lockPathOf(path))
  const inodes = [...inodesOf(path), ...lock]
  const writer = new SqliteWriter(path, inodes)
  let closed = false

  function assertOwned(): void {
    if (closed) throw new EntenteError('LOG_UNAVAILABLE', 'the decision log has been closed')
  }

  function assertIntact(): void {
    if (areInPlace(inodes)) return
    const problem = 'or its lock was removed or replaced. Nothing is written until a restart'
    throw new EntenteError('LOG_UNAVAILABLE', `the decision log ${path} ${problem}`, {
      retryable: false,
      discreet: `the decision log ${problem}`,
    })
  }

  async function run(commands: readonly LogCommand[]): Promise<void> {
    assertOwned()
    await writer.write(commands).catch((error: unknown) => {
      // A missing file has an error of its own, which is not retryable.
      if (hasCode(error, 'LOG_UNAVAILABLE')) assertIntact()
      throw error
    })
  }

  return {
    identity,
    get syncs() {
      return writer.syncs
    },
    knows: (origin) => reader.knows(origin),
    unfinished: () => reader.unfinished(),
    receipt: (key) => reader.receipt(key),
    write: async (changes) => run(changes.map(commandOf)),
    announce: ({ address, secret }) => run([['announce', address, secret]]),
    assertOwned,
    assertIntact,
    holdsLock: () => areInPlace(lock),
    async close() {
      closed = true
      await reader.close()
      await writer.close()
      unlock()
    },
  }
}

function beginEpoch(path: string): Identity {
  const db = openDurably(path)
  try {
    const exists = hasFormat(db, path)
    const verdict = exists ? db.pragma('quick_check(entries)', { simple: true }) : 'ok'
    if (verdict !== 'ok') throw damaged(path, String(verdict).replaceAll('\n', ' '))
    db.pragma('journal_mode = wal')
    return db.transaction((): Identity => {
      if (!exists) db.exec(schema).prepare('insert into log (id) values (?)').run(randomBytes(6).toString('hex'))
      const value = (text: string, ...values: unknown[]): unknown => db.prepare(text).pluck().get(values)
      const movedTo = db.prepare<[], { moved_to?: string | null }>('select * from log').get()?.moved_to
      if (movedTo) throw movedError(path, movedTo)
      const epoch = Math.max(leastEpoch(), Number(value('select coalesce(max(epoch), 0) + 1 from reigns')))
      db.prepare('insert into reigns values (?)').run(epoch)
      db.exec(`delete from reigns where epoch <= (select epoch from reigns order by 1 desc limit ${epochsKept}, 1)`)
      db.prepare('delete from receipts where expires <= ?').run(Date.now())
      const log = value('update log set pid = ?, address = null, secret = null returning id', process.pid)
      return { log: String(log), epoch }
    })()
  } finally {
    db.close()
  }
}

function commandOf(change: LogChange): LogCommand {
  switch (change.kind) {
    case 'add':
      return ['add', change.attempt, change.position, Date.now(), JSON.stringify(change.entry)]
    case 'end':
      return ['end', change.attempt]
    case 'keep': {
      const { key, fingerprint, answer } = change.receipt
      return ['keep', key, fingerprint, answer, Math.ceil(Date.now() + change.forMs)]
    }
    case 'expire':
      return ['expire', Date.now()]
  }
}
