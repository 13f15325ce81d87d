/**
 * Who owns a SQLite log: the process that holds an exclusive lock on an empty file beside it. The system drops the
 * lock when that process dies and keeps it while it is frozen, so it is never stale and never shared.
 */
import { closeSync, existsSync, openSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import Sqlite from 'better-sqlite3'
import { sqliteCodeOf } from './format.ts'

/** A process that only asks who the owner is takes the lock for an instant. */
const tries = 5
const pauseMs = 20

/** A file that exists is not opened: closing any descriptor of it would drop this process's locks. */
export function createPrivateFile(path: string): void {
  try {
    closeSync(openSync(path, 'wx', 0o600))
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error
  }
}

/** Returns a function that releases the lock, or nothing if another process holds it. */
export async function takeLock(logPath: string): Promise<(() => void) | undefined> {
  createPrivateFile(lockPathOf(logPath))
  for (let tried = 0; tried < tries; tried++) {
    const db = tryTo(logPath, 'pragma journal_mode = memory; begin exclusive')
    if (db) return () => void db.close()
    await sleep(pauseMs * (0.5 + Math.random()))
  }
  return undefined
}

export function isLocked(logPath: string): boolean {
  return existsSync(lockPathOf(logPath)) && !tryTo(logPath, 'select 1 from sqlite_schema')?.close()
}

export const lockPathOf = (logPath: string): string => `${logPath}-lock`

function tryTo(logPath: string, sql: string): Sqlite.Database | undefined {
  const db = new Sqlite(lockPathOf(logPath), { timeout: 0, fileMustExist: true })
  try {
    return db.exec(sql)
  } catch (error) {
    db.close()
    if (sqliteCodeOf(error) === 'SQLITE_BUSY') return undefined
    throw error
  }
}
