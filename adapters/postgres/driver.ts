/** PostgreSQL's transactions: how they begin, prepare and end, and what the server can do. */
import pg from 'pg'
import { EntenteError, hasCode } from '../../src/runtime/index.ts'
import { type Capabilities, type SourceOptions, timerMsMax } from '../../src/source/index.ts'
import { engineCodeOf, plain, runner, type Send, type SqlRequest } from '../sql/driver/connection.ts'
import { BranchAccessDenied, type BranchOutcome, type SqlDriver, type TwoPhase } from '../sql/driver/driver.ts'
import type { ImageFormat } from '../sql/undo/stored-rows.ts'
import { postgresCompiler } from './compiler.ts'
import { PostgresConnection } from './connection.ts'
import { Connector, isConnectionLimit } from './connector.ts'
import { lockWaits, sessions } from './sessions.ts'
import { targetOf } from './url.ts'

/** An image holds each value in the server's text format, which the server reads back exactly. */
const images: ImageFormat = {
  select: (_, sql) => sql,
  text: (_, cell) => String(cell),
  parameter: (_, text) => text,
}

const noSuchBranch = '42704'
const branchIsBusy = '55000'
const noPrivilege = '42501'
const notSupported = '0A000'

const onStandby = 'it is a standby, which shows no prepared branches until it is promoted'

const end = (name: string, outcome: BranchOutcome): SqlRequest => plain(`${outcome} prepared ${pg.escapeLiteral(name)}`)

const twoPhase: TwoPhase = {
  namesLate: true,
  prepare: (name) => [plain(`prepare transaction ${pg.escapeLiteral(name)}`)],
  end,

  async finish(send, name, outcome) {
    try {
      await send([end(name, outcome)])
    } catch (error) {
      const code = engineCodeOf(error)
      if (code === branchIsBusy || hasCode(error, 'CONFLICT')) return false
      if (code === noPrivilege)
        throw new BranchAccessDenied(`only the user who prepared ${name}, or a superuser, may finish it`)
      if (hasCode(error, 'READ_ONLY')) throw new BranchAccessDenied(onStandby)
      if (code !== noSuchBranch) throw error
    }
    return true
  },

  /** Every user sees the branches of all users. One statement asks both questions, so that one server answers them. */
  async list(send) {
    const rows = await runner(send)(`select gid, prepared from pg_prepared_xacts where database = current_database()
      union all select null, null where pg_is_in_recovery() order by prepared`)
    if (rows.some(([name]) => name === null)) throw new BranchAccessDenied(onStandby)
    return rows.map(([name]) => String(name))
  },

  /**
   * A standby shares all three numbers with its primary. Promotion and point-in-time recovery begin a new timeline,
   * which may lack the last branches of the old one. Until its first checkpoint, only the recovery data shows it.
   */
  async serverId(send) {
    const [[id] = []] = await runner(send)(
      `select system_identifier || '/' || oid || '/' || greatest(timeline_id, min_recovery_end_timeline)
       from pg_control_system(), pg_control_checkpoint(), pg_control_recovery(), pg_database
       where datname = current_database()`,
    )
    return String(id)
  },

  /**
   * The server will not prepare after NOTIFY or LISTEN, with a temporary object, a foreign table or a held cursor, or
   * while `max_prepared_transactions` is 0. The routine tells that from a statement's errors, in any language.
   */
  isRefusal(error) {
    const cause = error instanceof EntenteError ? error.cause : undefined
    if (!(cause instanceof pg.DatabaseError)) return false
    const { code, routine = '' } = cause
    return code === notSupported
      ? /Prepare|xact_callback/i.test(routine)
      : code === '55000' && routine === 'MarkAsPreparing'
  },
}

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
 * The planner overestimates the cost of passing groups from parallel workers, and so leaves a large aggregate to one
 * core. Its workers share one snapshot, which separate statements over ranges of keys would not.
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
      knexClient: 'pg',
      keyType: 'text collate "C"',
      noteType: 'text',
      tableOptions: '',
      ticketLock: plain('lock table entente_ticket in share row exclusive mode'),
    },
    poolSize: 10,
    singleWriter: false,
    errorAbortsTransaction: true,
    twoPhase,
    beforeManyGroups,
    sessions,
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
