import type { BranchOptions, SourceOptions } from '../../src/source/source.ts'
import { asideConnectionsMax, patienceMs } from '../sql/bounds.ts'
import { plain, type SqlRequest } from '../sql/driver/connection.ts'
import type { SqlDriver, TransactionScript } from '../sql/driver/driver.ts'
import { capabilities } from './capabilities.ts'
import { mysqlCompiler } from './compiler.ts'
import { MysqlConnection } from './connection.ts'
import { isConnectionLimit } from './errors.ts'
import { catalogVisibility } from './grants.ts'
import { images } from './images.ts'
import { sessions } from './sessions.ts'
import { twoPhase, xa } from './two-phase.ts'
import { configOf } from './url.ts'
import { lockWaits } from './waits.ts'

const poolSize = 10
const secondsMax = 365 * 24 * 60 * 60
const snapshotIdleMs = 60 * 60 * 1000

const seconds = (ms: number): number => Math.min(Math.max(Math.ceil(ms / 1000), 1), secondsMax)

/** The limits belong to the session, so they are sent only when they change. */
function limits(connection: MysqlConnection, lockWaitMs: number, idleMs: number): SqlRequest[] {
  const idle = connection.mariadb ? 'idle_transaction_timeout' : 'wait_timeout'
  const wait = seconds(lockWaitMs)
  const sql = `set innodb_lock_wait_timeout = ${wait}, lock_wait_timeout = ${wait}, ${idle} = ${seconds(idleMs)}`
  if (connection.limits === sql) return []
  connection.limits = sql
  connection.idleMs = seconds(idleMs) * 1000
  return [plain(sql)]
}

function script(
  connection: MysqlConnection,
  { name, serializable, lockWaitMs, idleMs }: BranchOptions,
): TransactionScript {
  return {
    begin: () => [
      ...limits(connection, lockWaitMs, idleMs),
      ...(serializable ? [plain('set transaction isolation level serializable')] : []),
      name ? xa('start', name) : plain('start transaction'),
    ],
    commit: name ? [xa('end', name), xa('commit', name, ' one phase')] : [plain('commit')],
    rollback: name ? [xa('end', name), xa('rollback', name)] : [plain('rollback')],
  }
}

const snapshot = [
  'set transaction isolation level repeatable read',
  'start transaction with consistent snapshot, read only',
].map(plain)

export function mysqlDriver(options: SourceOptions): SqlDriver<MysqlConnection> {
  const config = configOf(options)
  const peers = (options.pool ?? poolSize) + asideConnectionsMax
  const server = `${config.user}@${config.socketPath ?? config.host}:${config.port}`
  return {
    compiler: mysqlCompiler,
    images,
    bookkeeping: {
      keyType: 'varbinary(255)',
      noteType: 'longtext character set utf8mb4',
      tableOptions: ' engine = InnoDB',
      unlessPresent: (key) => `on duplicate key update ${key} = ${key}`,
    },
    poolSize,
    singleWriter: false,
    errorAbortsTransaction: false,
    twoPhase,
    sessions,
    placeholder: () => '?',
    connect: (identity) =>
      MysqlConnection.open({ source: options.name, config, readOnly: options.readOnly, peers }, identity),
    isConnectionLimit,
    capabilities: (send) => capabilities(send, options.readOnly),
    async hidesEffects(send, { name, transactional }) {
      const { foreignKeys, triggers } = await catalogVisibility(send, name.schema)
      return !triggers || (transactional && !foreignKeys)
    },
    script,
    snapshot: (connection) => [...limits(connection, patienceMs, snapshotIdleMs), ...snapshot],
    lockWaits: (send, [connection]) => lockWaits(send, server, connection?.mariadb ?? true),
  }
}
