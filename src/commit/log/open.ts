/** Opens the log that a URL names. PostgreSQL's driver is loaded only for a log that needs it. */
import { existsSync, realpathSync } from 'node:fs'
import { resolve } from 'node:path'
import type { Catalog } from '../../catalog/index.ts'
import { EntenteError } from '../../runtime/index.ts'
import type { LogOwner } from '../contract.ts'
import type { DecisionLog, LogReader } from './log.ts'
import type { LogServer } from './postgres/server.ts'
import { ownSqliteLog } from './sqlite/log.ts'
import { SqliteReader } from './sqlite/reader.ts'

/** Whether several gateways can share the log at this URL. */
export const isShared = (url: string): boolean => /^postgres(ql)?:/.test(url)

/** `LOG_UNAVAILABLE` if another process owns it. */
export async function ownLog({ folder, transactions: { log } }: Catalog): Promise<DecisionLog> {
  if (!isShared(log)) return ownSqliteLog(pathOf(log, folder))
  return (await import('./postgres/log.ts')).ownPostgresLog(await serverOf(log, folder))
}

/** Opens the log for reading. It creates nothing, and does not disturb the owner. */
export async function readLog({ folder, transactions: { log } }: Catalog): Promise<LogReader> {
  if (isShared(log)) return (await import('./postgres/reader.ts')).readPostgresLog(await serverOf(log, folder))
  const path = pathOf(log, folder)
  return new SqliteReader(existsSync(path) ? realpathSync(path) : path)
}

/** The process that owns the federation's log now, if one does. */
export async function findOwner(catalog: Catalog): Promise<LogOwner | undefined> {
  const log = await readLog(catalog)
  return log.owner().finally(() => log.close())
}

export const serverOf = async (url: string, folder: string): Promise<LogServer> =>
  new (await import('./postgres/server.ts')).LogServer(url, folder)

export function pathOf(url: string, folder: string): string {
  const [, path] = /^sqlite:(?:\/\/)?(.+)$/.exec(url) ?? []
  if (path && path !== ':memory:') return resolve(folder, path)
  const forms = 'a file, as in sqlite:./.entente/log.db, or a database, as in postgres://user@host/entente'
  throw new EntenteError('BAD_CONFIG', `transactions.log: give ${forms}`)
}
