import type { Capabilities } from '../../src/source/capabilities.ts'
import { timerMsMax } from '../../src/source/pool.ts'
import type { SourceOptions } from '../../src/source/source.ts'
import { plain, runner, type Send, type SqlRequest } from '../sql/driver/connection.ts'
import type { SqlDriver } from '../sql/driver/driver.ts'
import { postgresCompiler } from './compiler.ts'
import { PostgresConnection } from './connection.ts'
import { Connector, isConnectionLimit } from './connector.ts'
import { images } from './images.ts'
import { sessions } from './sessions.ts'
import { twoPhase } from './two-phase.ts'
import { targetOf } from './url.ts'
import { lockWaits } from './waits.ts'

async function capabilities(send: Send): Promise<Capabilities> {
  const [[version, preparedMax, fsync, readOnly] = []] = await runner(send)(
    `select current_setting('server_version'), current_setting('max_prepared_transactions'), current_setting('fsync'), current_setting('transaction_read_only')`,
  )
  const writable = readOnly === 'off'
  const advice = [
    writable &&
      preparedMax === '0' &&
      'Set max_prepared_transactions, so that no write is visible before it is certain.',
    fsync === 'off' && 'Turn fsync on: without it a commit may not survive a power cut.',
  ]
  return {
    engine: `PostgreSQL ${String(version).split(' ')[0]}`,
    writable,
    transactions: true,
    prepare: writable && preparedMax !== '0',
    snapshots: true,
    serializable: writable,
    rowLocks: writable,
    visibleWaits: true,
    fencing: true,
    advice: advice.filter((sentence) => sentence !== false),
  }
}

/** Every branch sends these, so they are worth keeping prepared. */
const kept = (sql: string): SqlRequest => ({ sql, params: [] })

/** To the server, 0 is no limit. */
const limit = (setting: string, ms: number): SqlRequest =>
  kept(`set local ${setting} = ${Math.min(Math.max(Math.ceil(ms), 1), timerMsMax)}`)

/**
 * The server overrates the cost of passing groups from its workers, and so leaves a large aggregate to one core.
 * Its workers share one snapshot, which statements of our own over ranges of keys would not.
 */
const beforeManyGroups = kept("select set_config('parallel_tuple_cost', '0.01', true)")

const commit = [kept('commit')]
const rollback = [plain('rollback')]
const snapshot = [plain('begin isolation level repeatable read, read only'), plain('select 1')]

export function postgresDriver(options: SourceOptions): SqlDriver<PostgresConnection> {
  const { name: source, readOnly } = options
  const target = targetOf(options)
  const connector = new Connector(target)
  const applicationName = target.hosts[0]?.application_name ?? 'entente'
  return {
    compiler: postgresCompiler,
    images,
    bookkeeping: {
      keyType: 'text collate "C"',
      noteType: 'text',
      tableOptions: '',
      unlessPresent: () => 'on conflict do nothing',
      ticketLock: plain('lock table entente_ticket in share row exclusive mode'),
    },
    poolSize: 10,
    singleWriter: false,
    errorAbortsTransaction: true,
    twoPhase,
    beforeManyGroups,
    sessions,
    placeholder: (position) => `$${position}`,
    connect: (identity) => PostgresConnection.open({ source, connector, readOnly, applicationName }, identity),
    isConnectionLimit: (error) => error instanceof Error && isConnectionLimit(error.cause),
    capabilities,
    // None of these takes a snapshot, so a serializable branch can still wait for its ticket first.
    script: (_, { serializable, lockWaitMs, idleMs }) => ({
      begin: () => [
        kept(serializable ? 'begin isolation level serializable' : 'begin'),
        limit('lock_timeout', lockWaitMs),
        limit('idle_in_transaction_session_timeout', idleMs),
      ],
      commit,
      rollback,
    }),
    snapshot: () => snapshot,
    lockWaits,
  }
}
