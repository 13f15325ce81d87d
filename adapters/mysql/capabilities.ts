/** What a MySQL or MariaDB server can do for this user. It is found by trying, wherever trying changes nothing. */
import { randomUUID } from 'node:crypto'
import type { Capabilities } from '../../src/source/capabilities.ts'
import { lastOf, plain, type Send, type SqlRequest } from '../sql/driver/connection.ts'
import { tolerating } from '../sql/driver/failures.ts'
import { catalogVisibility } from './grants.ts'
import { xa } from './two-phase.ts'
import { privilegeProbe } from './waits.ts'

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

export async function capabilities(send: Send, readOnly: boolean): Promise<Capabilities> {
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
