import { existsSync } from 'node:fs'
import Sqlite from 'better-sqlite3'
import { EntenteError, messageOf } from '../../../runtime/index.ts'
import type { Identity } from '../../../source/index.ts'
import type { LogOwner, Receipt } from '../../contract.ts'
import type { LoggedAttempt, LogReader } from '../log.ts'
import { attemptsOf, damaged, type EntryRow, laterFormat } from '../rows.ts'
import { applicationId, formatVersion, sqliteCodeOf } from './format.ts'
import { isLocked } from './lock.ts'

interface LogRow {
  readonly id: string
  readonly pid: number | null
  readonly address: string | null
  readonly secret: string | null
}

/** Reads a log that may not exist yet, and may have an owner. */
export class SqliteReader implements LogReader {
  readonly #path: string
  #db: Sqlite.Database | undefined

  constructor(path: string) {
    this.#path = path
  }

  knows({ log, epoch }: Identity): boolean {
    return this.#all('select 1 from log, reigns where id = ? and epoch = ?', log, epoch).length > 0
  }

  async unfinished(): Promise<LoggedAttempt[]> {
    return attemptsOf(this.#path, this.#all<EntryRow>('select * from entries order by attempt, position'))
  }

  async receipt(key: string): Promise<Receipt | undefined> {
    const text = 'select key, fingerprint, answer from receipts where key = ? and expires > ?'
    return this.#all<Receipt>(text, key, Date.now())[0]
  }

  async owner(): Promise<LogOwner | undefined> {
    if (!isLocked(this.#path)) return undefined
    const [{ pid, address, secret } = {}] = this.#all<Partial<LogRow>>('select * from log')
    return { pid: pid ?? undefined, note: address && secret ? { address, secret } : undefined }
  }

  async close(): Promise<void> {
    this.#db?.close()
  }

  #all<T>(text: string, ...values: unknown[]): T[] {
    try {
      if (!this.#db && !existsSync(this.#path)) return []
      this.#db ??= new Sqlite(this.#path, { readonly: true })
      return hasFormat(this.#db, this.#path) ? this.#db.prepare<unknown[], T>(text).all(...values) : []
    } catch (error) {
      throw logError(this.#path, error)
    }
  }
}

/** False for a file that is still empty. Throws for one that holds anything else than a log of our format. */
export function hasFormat(db: Sqlite.Database, path: string): boolean {
  if (db.pragma('application_id', { simple: true }) !== applicationId) {
    if (!db.prepare('select 1 from sqlite_schema').get()) return false
    throw new EntenteError('BAD_CONFIG', `transactions.log: ${path} is a database, but not a decision log`)
  }
  const version = db.pragma('user_version', { simple: true })
  if (version === formatVersion) return true
  throw laterFormat(path, version, formatVersion)
}

export function logError(path: string, error: unknown): EntenteError {
  if (error instanceof EntenteError) return error
  if (/^SQLITE_(CORRUPT|NOTADB)/.test(sqliteCodeOf(error) ?? '')) return damaged(path, messageOf(error))
  return new EntenteError('LOG_UNAVAILABLE', `the decision log ${path} cannot be used: ${messageOf(error)}`, {
    cause: error,
    discreet: 'the decision log cannot be used',
  })
}
