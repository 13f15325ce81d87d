/** The whole `Source` contract, for any engine that has a `SqlDriver`. */
import { hasCode, must } from '../../src/runtime/index.ts'
import type {
  Branch,
  BranchOptions,
  Capabilities,
  Grade,
  LocalFilter,
  Party,
  Select,
  Snapshot,
  Source,
  SourceOptions,
  Statement,
  TableInfo,
  TableName,
  TableStatistics,
  Wait,
} from '../../src/source/index.ts'
import type { Params, Row } from '../../src/values/index.ts'
import { slowCallMs } from './bounds.ts'
import { SqlBranch } from './branch.ts'
import type { SqlStatement, SqlTable } from './compiler/contract.ts'
import type { RawRowSink, SqlRequest, SqlResult } from './driver/connection.ts'
import { lastOf, plain, runner, tolerating, withSourceName } from './driver/connection.ts'
import type { SqlDriver } from './driver/driver.ts'
import { DatabaseServer, largeRead, SqlSession, streamed } from './driver/server.ts'
import { TableDescriber } from './introspection/descriptions.ts'
import { SqlRecovery } from './recovery.ts'

/** A server may be promoted, or restarted with other settings, so what it can do is asked again after this long. */
const capabilitiesAgeMsMax = 3000

export class SqlSource implements Source {
  readonly name: string
  readonly listLengthMax: number
  readonly atomicReads = true
  readonly unnests = false
  readonly recovery: SqlRecovery
  readonly #server: DatabaseServer
  readonly #tables: TableDescriber
  readonly #run = runner((requests) => this.#send(requests))
  #capabilities: Promise<Capabilities> | undefined
  #askAgainAtMs = 0

  constructor(driver: SqlDriver, options: SourceOptions) {
    this.name = options.name
    this.listLengthMax = driver.compiler.listLengthMax
    this.#server = new DatabaseServer(driver, options)
    this.#tables = new TableDescriber(this.#server, (requests) => this.#send(requests))
    this.recovery = new SqlRecovery(this.#server)
  }

  /** Only the first call waits for the server. Later ones get the last answer, while a newer one is fetched. */
  capabilities(): Promise<Capabilities> {
    if (this.#capabilities && performance.now() < this.#askAgainAtMs) return this.#capabilities
    const { driver, options } = this.#server
    const last = this.#capabilities
    const asking = driver
      .capabilities((requests) => this.#send(requests))
      .then((found) => (options.readOnly ? { ...found, rowLocks: false } : found))
    const keep = (answer: Promise<Capabilities> | undefined) => (): void => {
      this.#capabilities = answer
      this.#askAgainAtMs = performance.now() + capabilitiesAgeMsMax
    }
    this.#askAgainAtMs = Number.POSITIVE_INFINITY
    asking.then(keep(asking), keep(last))
    this.#capabilities = last ?? asking
    return this.#capabilities
  }

  tables(): Promise<TableName[]> {
    return this.#server.driver.compiler.tables(this.#run)
  }

  describe(name: TableName): Promise<TableInfo> {
    return this.#tables.describe(name).catch((error: unknown) => Promise.reject(withSourceName(this.name, error)))
  }

  outdated(tables: readonly TableInfo[]): Promise<TableInfo[]> {
    return this.#tables.outdated(tables as readonly SqlTable[], false)
  }

  statistics(table: TableInfo): Promise<TableStatistics> {
    return this.#server.driver.compiler.statistics(this.#run, table)
  }

  grade(filter: LocalFilter): Grade {
    return this.#server.driver.compiler.grade(filter)
  }

  compile(select: Select): Statement | undefined {
    return this.#server.driver.compiler.compile(select)
  }

  async read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    const sql = statement as SqlStatement
    const [result] = await this.#send([sql.bind(params)], signal)
    return sql.decode(must(result).rows)
  }

  async *stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    const sql = statement as SqlStatement
    const requests = largeRead(this.#server.driver, sql, params)
    const session = await SqlSession.open(this.#server, { signal })
    const produce = (sink: RawRowSink): Promise<unknown> =>
      session.send(requests, signal, sink).finally(() => session.release())
    try {
      yield* streamed(sql, () => this.#server.work.contended, produce)
    } finally {
      session.release()
    }
  }

  snapshot(signal?: AbortSignal): Promise<Snapshot> {
    return SqlSnapshot.open(this.#server, signal)
  }

  async begin(options: BranchOptions): Promise<Branch> {
    const { owner, engaged, signal, lockWaitMs } = options
    const { rowLocks } = await this.capabilities()
    const session = await SqlSession.open(this.#server, { owner, engaged, signal, waitMs: lockWaitMs })
    return new SqlBranch({
      server: this.#server,
      tables: this.#tables,
      recovery: this.recovery,
      session,
      options,
      rowLocks,
    })
  }

  async waits(): Promise<Wait[]> {
    const atLocks = await waitsAt(this.#server)
    return [...atLocks, ...this.#server.work.waits(), ...this.#server.writer.waits()]
  }

  ping(): Promise<void> {
    return this.#server.ping()
  }

  close(): Promise<void> {
    return this.#server.close()
  }

  /** Reads on any pooled connection. If the server had closed it, or a table was altered, retries once on a new one. */
  async #send(requests: readonly SqlRequest[], signal?: AbortSignal, again = true): Promise<SqlResult[]> {
    const { work } = this.#server
    const leased = work.acquire({ signal })
    const session = new SqlSession(this.#server, leased instanceof Promise ? await leased : leased)
    const startMs = performance.now()
    try {
      return await session.send(requests, signal)
    } catch (error) {
      const stale = hasCode(error, 'SOURCE_UNAVAILABLE', 'CONFLICT') && performance.now() - startMs < slowCallMs
      if (!again || !stale) throw error
    } finally {
      session.release()
    }
    work.trim(0)
    return this.#send(requests, signal, false)
  }
}

const rollback = [plain('rollback')]

class SqlSnapshot implements Snapshot {
  readonly #session: SqlSession
  #released: Promise<void> | undefined

  private constructor(session: SqlSession) {
    this.#session = session
  }

  static async open(server: DatabaseServer, signal: AbortSignal | undefined): Promise<Snapshot> {
    const session = await SqlSession.open(server, { signal })
    const snapshot = new SqlSnapshot(session)
    try {
      await session.send(server.driver.snapshot(session.connection), signal)
    } catch (error) {
      void snapshot.release()
      throw error
    }
    return snapshot
  }

  async read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return (statement as SqlStatement).decode(lastOf(await this.#run(statement, params, signal)).rows)
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    const produce = (sink: RawRowSink): Promise<unknown> => this.#run(statement, params, signal, sink)
    return streamed(statement as SqlStatement, () => this.#session.contended, produce)
  }

  release(): Promise<void> {
    this.#released ??= this.#end()
    return this.#released
  }

  #run(statement: Statement, params: Params, signal: AbortSignal | undefined, sink?: RawRowSink): Promise<SqlResult[]> {
    return this.#session.inTurn(async () =>
      this.#session.send([(statement as SqlStatement).bind(params)], signal, sink),
    )
  }

  async #end(): Promise<void> {
    const session = this.#session
    session.cancel()
    await session.inTurn(async () => {
      await session.send(rollback).catch(() => session.terminate())
      session.release()
    })
  }
}

/** The engine's lock waits that involve our branches, directly or not. Empty without the privilege to see them. */
async function waitsAt({ driver, work, control }: DatabaseServer): Promise<Wait[]> {
  const leases = new Map([...work.leases].filter(([, owner]) => owner !== undefined))
  if (leases.size === 0) return []
  const found = await driver.lockWaits(control, [...leases.keys()]).catch(tolerating([], 'SOURCE_ERROR', 'BAD_CONFIG'))
  const owners = new Map<string, string>()
  // A connection that was leased to another owner during the query could have waited for either, so it is left out.
  for (const [connection, owner] of leases) {
    if (owner !== undefined && work.leases.get(connection) === owner) owners.set(connection.id, owner)
  }
  const party = (id: string): Party => {
    const owner = owners.get(id)
    return owner === undefined ? { kind: 'local', id } : { kind: 'global', id: owner }
  }
  const related = new Set(owners.keys())
  for (const id of related) {
    for (const { waiter, sessions } of found) {
      if (waiter === id || sessions.includes(id)) for (const other of [waiter, ...sessions]) related.add(other)
    }
  }
  return found
    .filter(({ waiter, sessions, prepared }) => related.has(waiter) && sessions.length + prepared.length > 0)
    .map(({ waiter, sessions, prepared }) => ({
      waiter: party(waiter),
      holders: [...sessions.map(party), ...prepared.map((id): Party => ({ kind: 'prepared', id }))],
      needs: 'all',
    }))
}
