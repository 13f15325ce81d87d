import { existsSync, realpathSync } from 'node:fs'
import { resolve } from 'node:path'
import type { Catalog } from '../../catalog/model.ts'
import { EntenteError } from '../../values/errors.ts'
import type { Owner } from '../contract.ts'
import type { DecisionLog, LogReader } from './log.ts'
import { ownSqliteLog } from './sqlite.ts'
import { SqliteReader } from './sqlite-reader.ts'

/** `LOG_UNAVAILABLE` if another process owns it. */
export const ownLog = async (catalog: Catalog): Promise<DecisionLog> => ownSqliteLog(pathOf(catalog))

/** Creates nothing, and takes nothing from the owner. */
export function readLog(catalog: Catalog): LogReader {
  const path = pathOf(catalog)
  return new SqliteReader(existsSync(path) ? realpathSync(path) : path)
}

/** The process that owns the federation's log now, if one does. */
export async function findOwner(catalog: Catalog): Promise<Owner | undefined> {
  const log = readLog(catalog)
  return log.owner().finally(() => log.close())
}

function pathOf({ folder, transactions }: Catalog): string {
  const [, path] = /^sqlite:(?:\/\/)?(.+)$/.exec(transactions.log) ?? []
  if (path && path !== ':memory:') return resolve(folder, path)
  throw new EntenteError('BAD_CONFIG', 'transactions.log: give a file, as in sqlite:./.entente/log.db')
}
