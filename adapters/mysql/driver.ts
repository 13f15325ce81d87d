import type { Capabilities } from '../../src/source/capabilities.ts'
import type { BranchOptions, SourceOptions } from '../../src/source/source.ts'
import { asideConnectionsMax, patienceMs } from '../sql/bounds.ts'
import { lastOf, plain, type Request, type Send } from '../sql/connection.ts'
import type { Driver, Script } from '../sql/driver.ts'
import { tolerating } from '../sql/failures.ts'
import { MysqlConnection } from './connection.ts'
import { sightOf } from './grants.ts'
import { images } from './images.ts'
import { mysqlLanguage } from './language.ts'
import { sessions } from './sessions.ts'
import { twoPhase, xa } from './two-phase.ts'
import { configOf } from './url.ts'
import { lockWaits, privilegeProbe } from './waits.ts'

const poolSize = 10
const secondsMax = 365 * 24 * 60 * 60
const snapshotIdleMs = 60 * 60 * 1000

async function capabilities(send: Send, readOnly: boolean): Promise<Capabilities> {
  const allowed = (sql: string): Promise<boolean> =>
    send([plain(sql)]).then(() => true, tolerating(false, 'SOURCE_ERROR', 'BAD_CONFIG'))
  const settings = 'select version(), @@innodb_flush_log_at_trx_commit, @@log_bin, @@binlog_format, @@sync_binlog'
  const [[full = '', flush, logged, format, synced] = []] = lastOf(await send([plain(settings)])).rows.map((row) =>
    row.map(String),
  )
  const mariadb = full.includes('MariaDB')
  const version = full.replace(/^5\.5\.5-/, '').replace(/-.*/, '')
  // Before 10.5, MariaDB rolled back a prepared branch when its connection closed.
  const keepsPrepared = !mariadb || !/^10\.[0-4]\./.test(version)
  const [listsPrepared, visibleWaits] = [await allowed('xa recover'), await allowed(privilegeProbe(mariadb))]
  const waitsPrivilege = mariadb ? 'PROCESS' : 'SELECT on performance_schema'
  const { foreignKeys, triggers, remedy } = await sightOf(send, undefined)
  const advice = [
    !(foreignKeys && triggers) &&
      `Grant ${remedy} on the whole database: without it, any write is taken to have hidden effects.`,
    !keepsPrepared && 'Upgrade to MariaDB 10.5 or later, so that no write is visible before it is certain.',
    !listsPrepared && 'Grant XA_RECOVER_ADMIN, so that no write is visible before it is certain.',
    !visibleWaits && `Grant ${waitsPrivilege}: without it, a deadlock across sources ends only by a timeout.`,
    flush !== '1' && flush !== '3' && 'Set innodb_flush_log_at_trx_commit to 1: now a commit may not survive a crash.',
    logged === '1' && synced !== '1' && 'Set sync_binlog to 1: now a commit may not survive a power cut.',
    logged === '1' && format === 'STATEMENT' && 'Set binlog_format to ROW: the server refuses our writes without it.',
  ]
  return {
    engine: `${mariadb ? 'MariaDB' : 'MySQL'} ${version}`,
    transactions: true,
    prepare: keepsPrepared && listsPrepared,
    snapshots: true,
    serializable: true,
    rowLocks: true,
    visibleWaits,
    fencing: true,
    advice: readOnly ? [] : advice.filter((sentence) => sentence !== false),
  }
}

const seconds = (ms: number): number => Math.min(Math.max(Math.ceil(ms / 1000), 1), secondsMax)

/** The limits belong to the session, so they are sent only when they change. */
function limits(connection: MysqlConnection, lockWaitMs: number, idleMs: number): Request[] {
  const idle = connection.mariadb ? 'idle_transaction_timeout' : 'wait_timeout'
  const wait = seconds(lockWaitMs)
  const sql = `set innodb_lock_wait_timeout = ${wait}, lock_wait_timeout = ${wait}, ${idle} = ${seconds(idleMs)}`
  if (connection.limits === sql) return []
  connection.limits = sql
  return [plain(sql)]
}

function script(connection: MysqlConnection, { name, serializable, lockWaitMs, idleMs }: BranchOptions): Script {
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

export function mysqlDriver(options: SourceOptions): Driver<MysqlConnection> {
  const config = configOf(options)
  const peers = (options.pool ?? poolSize) + asideConnectionsMax
  const server = `${config.user}@${config.socketPath ?? config.host}:${config.port}`
  return {
    language: mysqlLanguage,
    images,
    bookkeeping: {
      keyType: 'varbinary(255)',
      noteType: 'longtext character set utf8mb4',
      tableOptions: ' engine = InnoDB',
      unlessPresent: (key) => `on duplicate key update ${key} = ${key}`,
    },
    poolSize,
    singleWriter: false,
    spoils: false,
    twoPhase,
    sessions,
    placeholder: () => '?',
    connect: (identity) =>
      MysqlConnection.open({ source: options.name, config, readOnly: options.readOnly, peers }, identity),
    capabilities: (send) => capabilities(send, options.readOnly),
    async hidesEffects(send, { name, transactional }) {
      const { foreignKeys, triggers } = await sightOf(send, name.schema)
      return !triggers || (transactional && !foreignKeys)
    },
    script,
    snapshot: (connection) => [...limits(connection, patienceMs, snapshotIdleMs), ...snapshot],
    lockWaits: (send, [connection]) => lockWaits(send, server, connection?.mariadb ?? true),
  }
}
