/**
 * One connection to MySQL or MariaDB, with its prepared statements, and how its session is found and ended from
 * another.
 *
 * MariaDB shows a session's attributes only with the performance schema on. So a session identifies itself by holding
 * named locks, which any other can see: `entente.<log>.<session id>`, and the same with `.<n>` added for each bit n
 * that is set in the epoch. A user may see and end their own sessions without a privilege.
 */
import { randomUUID } from 'node:crypto'
import type { Socket } from 'node:net'
import type { Connection as Client, ConnectionOptions, PrepareStatementInfo as Prepared, ResultSetHeader } from 'mysql2'
import { createConnection } from 'mysql2'
import { must } from '../../src/runtime/index.ts'
import type { Identity } from '../../src/source/index.ts'
import { defaultWaitMs, preparedMax, serverAnswerMsMax } from '../sql/bounds.ts'
import type { RawRow } from '../sql/compiler/contract.ts'
import {
  deadline,
  engineCodeOf,
  engineFailure,
  lastOf,
  plain,
  type RawRowSink,
  RowBatcher,
  type Send,
  type SqlConnection,
  type SqlRequest,
  type SqlResult,
  silent,
  sourceError,
} from '../sql/driver/connection.ts'
import type { SessionControl } from '../sql/driver/driver.ts'
import { mayHaveCommitted, numberOf, translate } from './errors.ts'
import type { MysqlConfig } from './url.ts'
import { mayBeInTransaction } from './waits.ts'

const tooManyStatements = 1461
const packetTooLarge = 1153
const commitsUnprepared = /^(?:commit|xa end \S+;xa commit \S+ one phase)$/

/** Strict, so that nothing is truncated; yet an undo can restore a key of 0 and a zero or invalid date. */
const sqlMode = 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES,NO_ENGINE_SUBSTITUTION'

/**
 * Assignments for a `set` statement. Texts of 1,024 characters sort in full. MariaDB's subquery cache would give
 * `'OAK'` the answer that it found for `'oak'`; MySQL has none, and takes that part for a comment.
 */
const sessionSettings = `sql_mode = '${sqlMode}', max_sort_length = 4100
  /*M! , optimizer_switch = 'subquery_cache=off' */`

const exactCells: ConnectionOptions = {
  charset: 'utf8mb4',
  rowsAsArray: true,
  supportBigNumbers: true,
  bigNumberStrings: true,
  dateStrings: true,
  jsonStrings: true,
  timezone: 'Z',
  // Only plain requests can use this, and none of them holds a user's text.
  multipleStatements: true,
  flags: ['-LOCAL_FILES'],
  trace: false,
  connectTimeout: 0,
  keepAliveInitialDelay: 10_000,
}

export interface MysqlSessionOptions {
  readonly source: string
  readonly config: MysqlConfig
  readonly readOnly: boolean
  /** How many connections share the source's part of the server's prepared statements. */
  readonly peers: number
}

type Reply = ResultSetHeader | RawRow[]
type Done<T> = (error: unknown, value: T) => void

export class MysqlConnection implements SqlConnection, KnownSession {
  id = ''
  alive = true
  mariadb = false
  /** A named lock that this session holds for life. Unlike its id, no session has it after a restart. */
  readonly token = `entente.${randomUUID()}`
  /** The time limits that the session has been given, as the statement that set them. */
  limits = ''
  /** The longest that the server lets its transaction stay idle. */
  idleMs = 0
  expiresAtMs = Infinity
  node: string | undefined
  readonly #source: string
  readonly #client: Client
  /** The least recently used first. */
  readonly #prepared = new Map<string, Prepared>()
  #preparedMax = 0
  /** Rejects the call in progress, which the driver never completes once it is destroyed. */
  #fail: ((error: unknown) => void) | undefined

  private constructor({ source, config: { tlsOptional: _, ...config } }: MysqlSessionOptions) {
    this.#source = source
    this.#client = createConnection({ ...config, ...exactCells }).on('error', (error) => this.#drop(error))
  }

  static async open(options: MysqlSessionOptions, identity: Identity | undefined): Promise<MysqlConnection> {
    const { config } = options
    return MysqlConnection.#open(options, identity).catch((error: unknown) => {
      if (!config.tlsOptional || engineCodeOf(error) !== 'HANDSHAKE_NO_SSL_SUPPORT') throw error
      return MysqlConnection.#open({ ...options, config: { ...config, ssl: undefined } }, identity)
    })
  }

  static async #open(options: MysqlSessionOptions, identity: Identity | undefined): Promise<MysqlConnection> {
    const connection = new MysqlConnection(options)
    const cancelDeadline = deadline(serverAnswerMsMax, () => connection.#drop(silent(options.source)))
    try {
      await connection.#setUp(options, identity)
      return connection
    } catch (error) {
      void connection.destroy()
      const { code, cause } = translate(options.source, error)
      throw code === 'SOURCE_UNAVAILABLE' ? error : engineFailure(options.source, 'SOURCE_UNAVAILABLE', cause)
    } finally {
      cancelDeadline()
    }
  }

  async send(requests: readonly SqlRequest[], sink?: RawRowSink): Promise<SqlResult[]> {
    const results: SqlResult[] = []
    try {
      while (results.length < requests.length) {
        const index = results.length
        const request = must(requests[index])
        if (request.plain) results.push(...(await this.#query(requests.slice(index))))
        else results.push(await this.#execute(request, index === requests.length - 1 ? sink : undefined))
      }
      return results
    } catch (cause) {
      const known = translate(this.#source, cause)
      const unsure = mayHaveCommitted(known) && commitsUnprepared.test(requests.map(({ sql }) => sql).join(';'))
      const error = unsure ? engineFailure(this.#source, 'SOURCE_UNAVAILABLE', cause) : known
      if (error.code === 'SOURCE_UNAVAILABLE' || numberOf(error) === packetTooLarge) void this.destroy()
      this.limits = ''
      throw error
    }
  }

  async destroy(): Promise<void> {
    // A clean disconnect keeps a warning out of the server's log.
    if (this.alive && !this.#fail) this.#client.end(() => {})
    this.#drop(this.#lost())
  }

  #lost(): Error {
    return sourceError(this.#source, 'SOURCE_UNAVAILABLE', 'the connection was lost')
  }

  #drop(error: unknown): void {
    if (!this.alive) return
    this.alive = false
    this.expiresAtMs = performance.now() + this.idleMs
    this.#fail?.(error)
    this.#client.destroy()
    ;(this.#client as Client & { stream: Socket }).stream.destroy()
  }

  async #setUp({ readOnly, peers }: MysqlSessionOptions, identity: Identity | undefined): Promise<void> {
    const seconds = defaultWaitMs / 1000
    const locks = [`'${this.token}'`, ...(identity ? identityLocks(identity) : [])].map(
      (name) => `get_lock(${name}, 0)`,
    )
    const results = await this.send([
      plain(`set names utf8mb4, time_zone = '+00:00', ${sessionSettings}, autocommit = 1, completion_type = 0,
        foreign_key_checks = 1, sql_safe_updates = 0, sql_auto_is_null = 0, sql_select_limit = 18446744073709551615,
        net_write_timeout = 3600, innodb_lock_wait_timeout = ${seconds}, lock_wait_timeout = ${seconds}`),
      plain(`set session transaction isolation level read committed${readOnly ? ', read only' : ''}`),
      plain("show variables where variable_name = 'wsrep_on' and value = 'ON'"),
      plain(`select connection_id(), version(), @@max_prepared_stmt_count, ${locks.join(', ')}`),
    ])
    const [id, version, serverMax] = must(lastOf(results).rows[0])
    this.id = String(id)
    if (results.at(-2)?.rows.length) await this.#setUpGalera()
    this.mariadb = String(version).includes('MariaDB')
    // The server's limit is for all its clients together. A source takes a quarter at most.
    this.#preparedMax = Math.min(preparedMax, Math.floor(Number(serverMax) / 4 / peers))
  }

  /** A node applies the other nodes' commits a little later. With this setting, each statement waits for them. */
  async #setUpGalera(): Promise<void> {
    const results = await this.send([plain('set wsrep_sync_wait = @@wsrep_sync_wait | 7'), plain(`select ${nodeName}`)])
    this.node = String(lastOf(results).rows)
  }

  #call<T>(start: (done: Done<T>) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      if (!this.alive) return reject(this.#lost())
      this.#fail = reject
      start((error, value) => {
        if (this.#fail === reject) this.#fail = undefined
        if (error) reject(error)
        else resolve(value)
      })
    })
  }

  /** Runs the plain requests at the head of the list in one round trip. */
  async #query(requests: readonly SqlRequest[]): Promise<SqlResult[]> {
    const end = requests.findIndex((request) => !request.plain)
    const texts = requests.slice(0, end < 0 ? undefined : end).map(({ sql }) => sql)
    const reply = await this.#call<unknown>((done) => this.#client.query(texts.join('; '), done))
    return ((texts.length > 1 ? reply : [reply]) as Reply[]).map(resultOf)
  }

  async #execute({ sql, params, once }: SqlRequest, sink: RawRowSink | undefined): Promise<SqlResult> {
    const known = this.#prepared.get(sql)
    const statement = known ?? (await this.#prepare(sql))
    try {
      if (sink) return await this.#stream(statement, params, sink)
      return resultOf((await this.#call<unknown>((done) => statement.execute(params, done))) as Reply)
    } finally {
      this.#prepared.delete(sql)
      if (known || !once) this.#prepared.set(sql, statement)
      else if (this.alive) statement.close()
      this.#trim()
    }
  }

  /** If other clients have used up the server's statements, this connection makes do with fewer. */
  async #prepare(sql: string): Promise<Prepared> {
    try {
      return await this.#call<Prepared>((done) => this.#client.prepare(sql, done))
    } catch (error) {
      if (numberOf(error) !== tooManyStatements || this.#prepared.size === 0) throw error
      this.#preparedMax = this.#prepared.size >> 1
      this.#trim()
      return this.#prepare(sql)
    }
  }

  #trim(): void {
    if (this.#prepared.size <= this.#preparedMax) return
    for (const [sql, statement] of this.#prepared) {
      if (this.#prepared.size <= this.#preparedMax || !this.alive) return
      this.#prepared.delete(sql)
      statement.close()
    }
  }

  #stream(statement: Prepared, params: SqlRequest['params'], sink: RawRowSink): Promise<SqlResult> {
    const client = this.#client
    const batcher = new RowBatcher()
    return this.#call((done) => {
      statement
        .execute(params)
        .on('error', (error) => done(error, noRows))
        .on('result', (row: unknown) => {
          const batch = batcher.add(row as RawRow)
          const pause = batch && sink.take(batch)
          if (!pause) return
          client.pause()
          void pause.then(() => this.alive && client.resume())
        })
        .on('end', () => {
          void sink.take(batcher.rest())
          done(undefined, noRows)
        })
    })
  }
}

const noRows: SqlResult = { rows: [], count: 0 }

function resultOf(reply: Reply): SqlResult {
  if (Array.isArray(reply)) return { rows: reply, count: reply.length }
  // The driver reads the key as signed.
  const insertId = reply.insertId ? String(BigInt.asUintN(64, BigInt(reply.insertId))) : undefined
  return { rows: [], count: Number(reply.affectedRows), insertId }
}

const noSuchSession = 1094
const notOwner = 1095
const epochBits = Array.from({ length: 53 }, (_, bit) => bit)

/** A text as a hexadecimal literal, which needs no escaping. */
export const hexLiteral = (text: string): string => `x'${Buffer.from(text).toString('hex')}'`

const lockName = (log: string, session: string, bit?: number): string =>
  `concat('entente.${log.replace(/\W/g, '')}.', ${session}${bit === undefined ? '' : `, '.${bit}'`})`

/** The lock without a bit comes last, so that whoever sees it sees the whole epoch. */
const identityLocks = ({ log, epoch }: Identity): string[] =>
  [...epochBits.filter((bit) => Math.floor(epoch / 2 ** bit) % 2 === 1), undefined].map((bit) =>
    lockName(log, 'connection_id()', bit),
  )

/** A session that is ending gives up its named locks before its transaction. */
const ending = "command = 'Killed'"

async function ids(send: Send, condition: string): Promise<string[]> {
  return lastOf(await send([plain(`select id from information_schema.processlist where ${condition}`)])).rows.map(
    String,
  )
}

/** Returns `false` if the server refuses, as it does for another user's session and for a Galera commit. */
async function kill(send: Send, lock: string): Promise<boolean> {
  try {
    await send([plain(`kill connection coalesce(is_used_lock(${lock}), 0)`)])
  } catch (error) {
    if (numberOf(error) === notOwner) return false
    if (numberOf(error) !== noSuchSession) throw error
  }
  return true
}

/** Tells the nodes of a cluster apart. */
const nodeName = "concat(@@hostname, ':', @@port)"

export interface KnownSession {
  readonly id: string
  readonly token: string
  /** Its `nodeName`, if the server is part of a Galera cluster. */
  readonly node: string | undefined
  /** By when the server's idle timeout has ended its transaction, once its connection has been dropped. */
  readonly expiresAtMs: number
}

export const sessions: SessionControl<KnownSession> = {
  async end(send, { id, token, node, expiresAtMs }) {
    // A load balancer may have led us to another node, from which the session cannot be seen.
    if (node && node !== String(lastOf(await send([plain(`select ${nodeName}`)])).rows)) {
      return performance.now() > expiresAtMs
    }
    await kill(send, `'${token}'`)
    return (await ids(send, `id = ${Number(id)} and (${ending} or is_used_lock('${token}') is not null)`)).length === 0
  },

  /** With PROCESS, it also sees those that a former coordinator opened as another user. */
  async endOlder(send, { log, epoch }) {
    const here = 'db <=> database()'
    const ownUser = 'user = (select user from information_schema.processlist where id = connection_id())'
    const theirEpoch = epochBits
      .map((bit) => `if(is_used_lock(${lockName(log, 'id', bit)}), ${2 ** bit}, 0)`)
      .join(' + ')
    const older = await ids(send, `${here} and is_used_lock(${lockName(log, 'id')}) and ${theirEpoch} < ${epoch}`)
    const refused: string[] = []
    for (const id of older) if (!(await kill(send, lockName(log, id)))) refused.push(id)
    if (refused.length < older.length || (refused.length > 0 && (await mayBeInTransaction(send, refused)))) return false
    return (await ids(send, `${here} and ${ownUser} and ${ending}`)).length === 0
  },
}
