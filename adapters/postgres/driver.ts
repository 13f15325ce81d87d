import pg from 'pg'
import { timerMsMax } from '../../src/source/pool.ts'
import type { Capabilities, Identity, SourceOptions } from '../../src/source/source.ts'
import { hasCode } from '../../src/values/errors.ts'
import { plain, type Request, runner, type Send } from '../sql/connection.ts'
import type { Driver, Outcome, Sessions, TwoPhase } from '../sql/driver.ts'
import { engineCodeOf } from '../sql/failures.ts'
import type { ImageFormat } from '../sql/images.ts'
import { PostgresConnection } from './connection.ts'
import { postgresLanguage } from './language.ts'
import { configOf } from './url.ts'
import { lockWaits } from './waits.ts'

const noSuchBranch = '42704'
const branchIsBusy = '55000'

/** A type's own text, which is what the server reads back. */
const images: ImageFormat = { select: (_, sql) => sql, text: (_, cell) => String(cell), parameter: (_, text) => text }

const end = (name: string, outcome: Outcome): Request => plain(`${outcome} prepared ${pg.escapeLiteral(name)}`)

const twoPhase: TwoPhase = {
  namesLate: true,
  prepare: (name) => [plain(`prepare transaction ${pg.escapeLiteral(name)}`)],
  end,

  async finish(send, name, outcome) {
    try {
      await send([end(name, outcome)])
    } catch (error) {
      if (engineCodeOf(error) === branchIsBusy || hasCode(error, 'CONFLICT')) return false
      if (engineCodeOf(error) !== noSuchBranch) throw error
    }
    return true
  },

  async list(send) {
    const rows = await runner(send)(`select gid from pg_prepared_xacts
      where database = current_database() and (owner = current_user or current_setting('is_superuser') = 'on') order by prepared`)
    return rows.map(String)
  },
}

const applicationOf = (log: string): string => `entente:${log}:`

async function terminate(send: Send, condition: string, params: string[]): Promise<boolean> {
  return (
    (await runner(send)(`select pg_terminate_backend(pid) from pg_stat_activity where ${condition}`, params)).length ===
    0
  )
}

/** A user may end their own sessions without any privilege. */
const sessions: Sessions<PostgresConnection> = {
  end: (send, { id, startedAt }) => terminate(send, 'pid = $1 and backend_start = $2', [id, startedAt]),
  endOlder: (send, { log, epoch }) =>
    terminate(
      send,
      `datname = current_database() and usename = session_user and starts_with(application_name, $1)
       and substring(application_name from ':([0-9]+)$')::numeric < $2`,
      [applicationOf(log), String(epoch)],
    ),
}

async function capabilities(send: Send): Promise<Capabilities> {
  const [[version, preparedMax, fsync, standby] = []] = await runner(send)(
    `select current_setting('server_version'), current_setting('max_prepared_transactions'), current_setting('fsync'), pg_is_in_recovery()`,
  )
  const writable = standby === 'f'
  const advice = [
    writable &&
      preparedMax === '0' &&
      'Set max_prepared_transactions, so that no write is visible before it is certain.',
    fsync === 'off' && 'Turn fsync on: without it a commit may not survive a power cut.',
  ]
  return {
    engine: `PostgreSQL ${String(version).split(' ')[0]}`,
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
const kept = (sql: string): Request => ({ sql, params: [] })

/** To the server, 0 is no limit. */
const limit = (setting: string, ms: number): Request =>
  kept(`set local ${setting} = ${Math.min(Math.max(Math.ceil(ms), 1), timerMsMax)}`)

/**
 * The server overrates the cost of passing groups from its workers, and so leaves a large aggregate to one core.
 * Its workers share one snapshot, which statements of our own over ranges of keys would not.
 */
const beforeManyGroups = kept("select set_config('parallel_tuple_cost', '0.01', true)")

const commit = [kept('commit')]
const rollback = [plain('rollback')]
const snapshot = [plain('begin isolation level repeatable read, read only'), plain('select 1')]

export function postgresDriver(options: SourceOptions): Driver<PostgresConnection> {
  const config = configOf(options)
  const applicationName = (identity: Identity | undefined): string =>
    identity ? applicationOf(identity.log) + identity.epoch : (config.application_name ?? 'entente')
  return {
    language: postgresLanguage,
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
    spoils: true,
    twoPhase,
    beforeManyGroups,
    sessions,
    placeholder: (position) => `$${position}`,
    connect: (identity) =>
      PostgresConnection.open(
        options.name,
        { ...config, application_name: applicationName(identity) },
        options.readOnly,
      ),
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
