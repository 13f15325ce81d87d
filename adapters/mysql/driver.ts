/** MySQL's transactions: how they begin, prepare and end, and what the server can do. */

import { randomUUID } from 'node:crypto'
import type { BranchOptions, Capabilities, SourceOptions } from '../../src/source/index.ts'
import { defaultWaitMs, extraConnectionsMax } from '../sql/bounds.ts'
import { lastOf, plain, type Send, type SqlRequest, tolerating } from '../sql/driver/connection.ts'
import type { BranchOutcome, SqlDriver, TransactionScript, TwoPhase } from '../sql/driver/driver.ts'
import { BranchAccessDenied } from '../sql/driver/driver.ts'
import { mysqlCompiler } from './compiler.ts'
import { hexLiteral, MysqlConnection, sessions } from './connection.ts'
import { isConnectionLimit, numberOf } from './errors.ts'
import { catalogVisibility } from './grants.ts'
import { images } from './images.ts'
import { configOf } from './url.ts'
import { lockWaits, privilegeProbe } from './waits.ts'

/** MySQL 8 refuses XA RECOVER with a general XA error, followed by the one that names the privilege. */
const noPrivilege = [1401, 1227]
const unknownBranch = 1397
const branchRolledBack = 1402
/** Since MySQL 8.0.29, an XA transaction may not use a temporary table. */
const temporaryTableInBranch = 4091

const xa = (verb: string, name: string, rest = ''): SqlRequest => plain(`xa ${verb} ${hexLiteral(name)}${rest}`)

function explain(error: unknown): never {
  if (!noPrivilege.includes(numberOf(error) ?? 0)) throw error
  throw new BranchAccessDenied('its user lacks XA_RECOVER_ADMIN, and so cannot see prepared branches')
}

/**
 * Branches belong to the server, not to a database. MariaDB has no id that stays with its data, so its host and folder
 * stand in. A Galera node prepares nothing, and any other node may answer in its place.
 */
async function serverId(send: Send): Promise<string | null> {
  const names = "'server_uuid', 'hostname', 'datadir', 'wsrep_on'"
  const { rows } = lastOf(await send([plain(`show global variables where variable_name in (${names})`)]))
  const variables = new Map(rows.map(([name, value]) => [String(name), String(value)]))
  if (variables.get('wsrep_on') === 'ON') return null
  return variables.get('server_uuid') ?? `${variables.get('hostname')}:${variables.get('datadir')}`
}

async function list(send: Send): Promise<string[]> {
  const { rows } = lastOf(await send([plain('xa recover')]).catch(explain))
  return rows
    .filter(([format, , qualifier]) => Number(format) === 1 && Number(qualifier) === 0)
    .map((row) => String(row[3]))
}

const twoPhase: TwoPhase = {
  namesLate: false,
  prepare: (name) => [xa('end', name), xa('prepare', name)],
  end: (name, outcome) => xa(outcome, name),
  list,
  serverId,
  isRefusal: (error) => numberOf(error) === temporaryTableInBranch,

  async finish(send: Send, name: string, outcome: BranchOutcome) {
    try {
      await send([xa(outcome, name)])
      return true
    } catch (error) {
      // This is how the server reports a branch that wrote nothing.
      if (numberOf(error) === branchRolledBack) return true
      if (numberOf(error) !== unknownBranch) throw error
      // The server says the same of a branch that is finished and of one that another session still has.
      return !(await list(send)).includes(name)
    }
  },
}

const variableNames = [
  'version',
  'innodb_flush_log_at_trx_commit',
  'log_bin',
  'binlog_format',
  'sync_binlog',
  'wsrep_on',
]

const galeraAdvice = [
  'Let all applications write through one Galera node: locks and tickets hold on that node only, so a write through another can make a transaction run again, or change a row unnoticed that the transaction only read.',
  'Run one gateway only: on Galera a new coordinator cannot end the sessions that a frozen one has on another node.',
]

/** Those of the server's variables that it has. */
async function variablesOf(send: Send): Promise<Partial<Record<string, string>>> {
  const sql = `show variables where variable_name in (${variableNames.map((name) => `'${name}'`)})`
  return Object.fromEntries(lastOf(await send([plain(sql)])).rows.map((row) => row.map(String)))
}

/** The number of rows that the last request gives, or `undefined` if the server refuses one of them. */
const attempt = (send: Send, ...requests: SqlRequest[]): Promise<number | undefined> =>
  send(requests).then(
    (results) => lastOf(results).rows.length,
    tolerating(undefined, 'SOURCE_ERROR', 'BAD_CONFIG', 'READ_ONLY'),
  )

/** A replica that filters what it applies can stop at an XA transaction, and its filters cannot be seen from here. */
async function replicaAdvice(send: Send, mariadb: boolean): Promise<string | false> {
  const replicas = await attempt(send, plain(mariadb ? 'show slave hosts' : 'show replicas'))
  if (replicas === 0) return false
  const finding =
    replicas === undefined ? 'This user cannot see whether the server has replicas' : 'The server has replicas'
  return `${finding}. XA can stop a replica that has a replication filter: if there is one, set commit: 'compensate'.`
}

/** Probes what the server allows this user, by trying each feature wherever that changes nothing. */
async function capabilities(send: Send, readOnly: boolean): Promise<Capabilities> {
  const allowed = async (...requests: SqlRequest[]): Promise<boolean> =>
    (await attempt(send, ...requests)) !== undefined
  const variables = await variablesOf(send)
  const { version: full = '', innodb_flush_log_at_trx_commit: flush } = variables
  const mariadb = full.includes('MariaDB')
  const version = full.replace(/^5\.5\.5-/, '').replace(/-.*/, '')
  const [logged, galera] = [variables.log_bin === 'ON', variables.wsrep_on === 'ON']
  // A server with read_only refuses this, unless the user is exempt.
  const writable = await allowed(plain('start transaction read write'), plain('rollback'))
  // The branch is not prepared, because that would reach the binary log and the replicas.
  const name = `entente-probe.${randomUUID()}`
  const hasXa = await allowed(xa('start', name), xa('end', name), xa('rollback', name))
  // Before 10.5, MariaDB rolled back a prepared branch when its connection closed.
  const keepsPrepared = !mariadb || !/^10\.[0-4]\./.test(version)
  const listsPrepared = await allowed(plain('xa recover'))
  const prepare = writable && hasXa && keepsPrepared && listsPrepared
  const visibleWaits = await allowed(plain(privilegeProbe(mariadb)))
  const waitsPrivilege = mariadb ? 'PROCESS' : 'SELECT on performance_schema'
  const { foreignKeys, triggers, remedy } = await catalogVisibility(send, undefined)
  const advice = [
    !(foreignKeys && triggers) &&
      `Grant ${remedy} on the whole database: without it, any write is taken to have hidden effects.`,
    !hasXa && 'The server refuses XA, so a write that spans sources can be visible here before it is certain.',
    hasXa && !keepsPrepared && 'Upgrade to MariaDB 10.5 or later, so that no write is visible before it is certain.',
    hasXa && !listsPrepared && 'Grant XA_RECOVER_ADMIN, so that no write is visible before it is certain.',
    prepare && logged && (await replicaAdvice(send, mariadb)),
    ...(galera ? galeraAdvice : []),
    !visibleWaits && `Grant ${waitsPrivilege}: without it, a deadlock across sources ends only by a timeout.`,
    flush !== '1' && flush !== '3' && 'Set innodb_flush_log_at_trx_commit to 1: now a commit may not survive a crash.',
    logged && variables.sync_binlog !== '1' && 'Set sync_binlog to 1: now a commit may not survive a power cut.',
    logged &&
      variables.binlog_format === 'STATEMENT' &&
      'Set binlog_format to ROW: the server refuses our writes without it.',
  ]
  return {
    engine: `${mariadb ? 'MariaDB' : 'MySQL'} ${version}`,
    writable,
    transactions: true,
    prepare,
    snapshots: true,
    serializable: writable && !galera,
    rowLocks: writable,
    visibleWaits,
    fencing: !galera,
    advice: readOnly || !writable ? [] : advice.filter((sentence) => sentence !== false),
  }
}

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
  const peers = (options.pool ?? poolSize) + extraConnectionsMax
  const server = `${config.user}@${config.socketPath ?? config.host}:${config.port}`
  return {
    compiler: mysqlCompiler,
    images,
    bookkeeping: {
      knexClient: 'mysql2',
      keyType: 'varbinary(255)',
      noteType: 'longtext character set utf8mb4',
      tableOptions: ' engine = InnoDB',
    },
    poolSize,
    singleWriter: false,
    errorAbortsTransaction: false,
    twoPhase,
    sessions,
    connect: (identity) =>
      MysqlConnection.open({ source: options.name, config, readOnly: options.readOnly, peers }, identity),
    isConnectionLimit,
    capabilities: (send) => capabilities(send, options.readOnly),
    async hidesEffects(send, { name, transactional }) {
      const { foreignKeys, triggers } = await catalogVisibility(send, name.schema)
      return !triggers || (transactional && !foreignKeys)
    },
    script,
    snapshot: (connection) => [...limits(connection, defaultWaitMs, snapshotIdleMs), ...snapshot],
    lockWaits: (send, [connection]) => lockWaits(send, server, connection?.mariadb ?? true),
  }
}
