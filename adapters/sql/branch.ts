/**
 * A global transaction's work at one SQL database.
 *
 * The transaction begins with the first statement that needs one, and in the same round trip. It runs at READ
 * COMMITTED unless it is asked to be serializable, so a read without locks needs none.
 */

import { entry, hasCode, invariant, messageOf, must, onAbort, perObject } from '../../src/runtime/index.ts'
import {
  type Branch,
  type BranchOptions,
  type Change,
  type Image,
  type Journal,
  type Recovery,
  type Statement,
  type TableInfo,
  tablesOf,
  type UndoObstacle,
  type Write,
  type Written,
} from '../../src/source/index.ts'
import type { Params, Row } from '../../src/values/index.ts'
import { completionMsMax } from './bounds.ts'
import type { SqlCompiler, SqlStatement, SqlTable } from './compiler/contract.ts'
import type { RawRowSink, SqlRequest, SqlResult } from './driver/connection.ts'
import { deadline, lastOf, plainRequest, withSourceName } from './driver/connection.ts'
import type { TransactionScript, TwoPhase } from './driver/driver.ts'
import { type DatabaseServer, type SqlSession, streamed } from './driver/server.ts'
import { DescriptionChecks, type TableDescriber } from './introspection/descriptions.ts'
import { markerInsert, ticketUpdate } from './recovery.ts'
import { type BranchContext, StoredRows } from './undo/stored-rows.ts'
import { swapRow } from './undo/swap.ts'
import { trialUndo } from './undo/trial-undo.ts'
import { performWrite } from './write.ts'

export interface BranchParts {
  readonly server: DatabaseServer
  readonly tables: TableDescriber
  readonly recovery: Recovery
  readonly session: SqlSession
  readonly options: BranchOptions
  /** False on a standby, and on a read-only source: a lock takes the right to write, and holds up the row's owner. */
  readonly rowLocks: boolean
}

const validName = /^[\w.-]{1,88}$/

export class SqlBranch implements Branch {
  readonly #parts: BranchParts
  readonly #script: TransactionScript
  readonly #context: BranchContext
  readonly #checks: DescriptionChecks
  /** The tables that it has written with a journal. */
  readonly #journalled = new Set<SqlTable>()
  #undoObstacle: UndoObstacle | undefined
  #state: 'unbegun' | 'begun' | 'prepared' | 'ended' = 'unbegun'
  /** Set from the moment that the server is asked to prepare. */
  #preparedName: string | undefined
  #failure: { readonly error: unknown } | undefined
  #endTurn: (() => void) | undefined
  #reading = false

  constructor(parts: BranchParts) {
    const { server, tables, session, options } = parts
    this.#parts = parts
    this.#script = server.driver.script(session.connection, options)
    this.#checks = new DescriptionChecks(server, tables, session.connection, options.serializable)
    this.#context = {
      server,
      send: (requests) => this.#send(requests, options.signal),
      signal: options.signal,
      sendUncancellable: (requests) => this.#send(requests),
      noteObstacle: (obstacle) => {
        this.#undoObstacle ??= obstacle
      },
    }
  }

  async read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    const sql = statement as SqlStatement
    return sql.decode(lastOf(await this.#select(sql, params, signal)).rows)
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    const sql = statement as SqlStatement
    const produce = (sink: RawRowSink): Promise<unknown> => this.#select(sql, params, signal, sink)
    return streamed(sql, () => this.#parts.session.contended, produce)
  }

  write(write: Write, journal?: Journal): Promise<Written> {
    const table = write.table.info as SqlTable
    if (journal) this.#journalled.add(table)
    return this.#writing(() => this.#using(table, () => performWrite(this.#context, write, journal)))
  }

  image(table: TableInfo, identity: Image): Promise<Image | null> {
    const rows = new StoredRows(this.#context, table as SqlTable)
    return this.#step(() => this.#using(rows.table, async () => (await rows.current([identity]))[0] ?? null))
  }

  swap(table: TableInfo, expected: Image | null, next: Image | null, deferring = false): Promise<boolean> {
    const rows = new StoredRows(this.#context, table as SqlTable)
    if (table.transactional) this.#checks.verifyBeforeCommit(rows.table)
    return this.#writing(() => this.#using(rows.table, () => swapRow(rows, expected, next, deferring)))
  }

  async runDeferredTriggers(): Promise<void> {
    const request = plainRequest(this.#parts.server.driver.compiler, { kind: 'setConstraints', timing: 'immediate' })
    await this.#writing(() => this.#context.send([request]))
  }

  checkUndo(changes: readonly Change[]): Promise<UndoObstacle | undefined> {
    return this.#writing(async () => {
      const tables = [...this.#journalled].filter(({ transactional }) => transactional)
      await this.#checks.verify(tables, this.#context.send)
      return this.#undoObstacle ?? trialUndo(this.#context, tables, changes)
    })
  }

  mark(key: string, note?: string): Promise<void> {
    const { server } = this.#parts
    return this.#writing(async () => {
      const insert = server.driver.compiler.printer.print(
        markerInsert({ key, outcome: 'committed', note: note ?? null }),
      )
      await this.#context.send([insert]).catch((error: unknown) => {
        if (!hasCode(error, 'CONSTRAINT_VIOLATION')) throw error
        throw server.error('CONFLICT', 'recovery has already settled this transaction', error)
      })
    })
  }

  takeTicket(): Promise<void> {
    const { server } = this.#parts
    const { ticketLock } = server.driver.bookkeeping
    const update = server.driver.compiler.printer.print(ticketUpdate)
    return this.#writing(async () => {
      const { count } = lastOf(await this.#context.send(ticketLock ? [ticketLock, update] : [update]))
      if (count !== 1) throw server.error('BAD_CONFIG', 'the row of the table entente_ticket is missing')
    })
  }

  prepare(suffix = ''): Promise<void> {
    const { server, options } = this.#parts
    return this.#step(async () => {
      const twoPhase = this.#twoPhase()
      const name = options.name && options.name + (twoPhase.namesLate ? suffix : '')
      if (!name || !validName.test(name)) throw server.error('INTERNAL', 'a branch needs a valid name to prepare')
      await this.#checks.verifyPending(this.#context.sendUncancellable)
      this.#preparedName = name
      await this.#inTime(this.#send(twoPhase.prepare(name)))
      this.#state = 'prepared'
    })
  }

  commit(): Promise<void> {
    return this.#parts.session.inTurn(async () => {
      try {
        await this.#commit()
      } catch (error) {
        if (this.#state === 'prepared') this.abandon()
        else await this.#rollback()
        throw error
      }
      this.#end()
    })
  }

  rollback(): Promise<void> {
    const { session } = this.#parts
    if (this.#reading) session.cancel()
    return session.inTurn(() => this.#rollback())
  }

  abandon(): void {
    if (this.#state === 'ended') return
    const { server, session } = this.#parts
    if (this.#preparedName) server.orphans.set(this.#preparedName, session.connection)
    void session.terminate()
    this.#end()
  }

  async #commit(): Promise<void> {
    const { server, session, options } = this.#parts
    if (this.#failure) throw this.#failure.error
    if (this.#state === 'ended') throw server.error('SOURCE_ERROR', 'the transaction has ended')
    if (this.#state === 'unbegun') return
    await this.#checks.verifyPending(this.#context.sendUncancellable)
    if (!session.connection.alive) throw server.error('SOURCE_UNAVAILABLE', 'the connection was lost before the commit')
    const name = this.#preparedName
    invariant(name || this.#state !== 'prepared', 'a prepared branch has a name')
    try {
      await this.#inTime(session.send(name ? [this.#twoPhase().end(name, 'commit')] : this.#script.commit))
    } catch (error) {
      if (!hasCode(error, 'SOURCE_UNAVAILABLE')) throw error
      if (!name) server.orphans.set(options.owner, session.connection)
      this.abandon()
      throw server.error(
        'OUTCOME_UNKNOWN',
        `the answer to the commit was lost (${messageOf(error.cause ?? error)})`,
        error,
      )
    }
  }

  async #rollback(): Promise<void> {
    if (this.#state === 'unbegun' || this.#state === 'ended') return this.#end()
    const { session, recovery } = this.#parts
    const name = this.#preparedName
    const requests =
      name && this.#state === 'prepared' ? [this.#twoPhase().end(name, 'rollback')] : this.#script.rollback
    try {
      await this.#inTime(session.send(requests))
      this.#end()
    } catch {
      this.abandon()
      await (name ? recovery.finish(name, 'rollback') : session.terminate())
    }
  }

  #end(): void {
    this.#state = 'ended'
    this.#endTurn?.()
    this.#endTurn = undefined
    this.#parts.session.release()
  }

  #twoPhase(): TwoPhase {
    const { server } = this.#parts
    if (!server.driver.twoPhase) throw server.error('SOURCE_ERROR', 'the engine cannot prepare a transaction')
    return server.driver.twoPhase
  }

  /** Commit, prepare and rollback cannot be cancelled, so a connection that goes silent needs a time limit. */
  #inTime<T>(call: Promise<T>): Promise<T> {
    const { session, options } = this.#parts
    const cancelDeadline = deadline(options.lockWaitMs + completionMsMax, () => void session.connection.destroy())
    call.then(cancelDeadline, cancelDeadline)
    return call
  }

  #select(
    given: SqlStatement,
    params: Params,
    signal: AbortSignal | undefined,
    sink?: RawRowSink,
  ): Promise<SqlResult[]> {
    const { server, session, options, rowLocks } = this.#parts
    const statement = !rowLocks && given.select.lock ? withoutLock(server.driver.compiler, given) : given
    const { lock } = statement.select
    return this.#step(async () => {
      const requests = [statement.bind(params)]
      const either = signal && signal !== options.signal ? eitherOf(signal, options.signal) : undefined
      const cancelling = either?.signal ?? options.signal
      const inTransaction = lock !== undefined || options.serializable
      for (const table of tablesIn(statement)) this.#checks.use(table, inTransaction)
      this.#reading = true
      try {
        if (inTransaction) return await this.#send(requests, cancelling, sink, lock?.wait)
        return await this.#checks.guarded((all, to) => session.send(all, cancelling, to), requests, sink)
      } finally {
        this.#reading = false
        either?.unlisten()
      }
    })
  }

  /** A write to a table without transactions cannot be rolled back, so its description is verified beforehand. */
  #using<T>(table: SqlTable, step: () => Promise<T>): Promise<T> {
    this.#checks.use(table, true)
    return table.transactional ? step() : this.#checks.verifyOnce(table, this.#context.send).then(step)
  }

  #writing<T>(step: () => Promise<T>): Promise<T> {
    const { server } = this.#parts
    return this.#step(() => {
      if (server.options.readOnly) throw server.error('READ_ONLY', 'it is read-only')
      return step()
    })
  }

  /** Engines differ in what survives a failed statement, so every later step fails with the first error. */
  #step<T>(step: () => Promise<T>): Promise<T> {
    const { server, session } = this.#parts
    return session.inTurn(async () => {
      if (this.#failure) throw this.#failure.error
      if (this.#state === 'ended' || this.#state === 'prepared') {
        throw server.error('SOURCE_ERROR', `the transaction has ${this.#state === 'ended' ? 'ended' : 'been prepared'}`)
      }
      try {
        return await step()
      } catch (error) {
        this.#failure = { error: withSourceName(server.options.name, error) }
        throw this.#failure.error
      }
    })
  }

  /** Sends within the transaction, and begins it if need be. */
  #send(requests: readonly SqlRequest[], signal?: AbortSignal, sink?: RawRowSink, wait = true): Promise<SqlResult[]> {
    return this.#checks.guarded((all, to) => this.#sendBeginning(all, signal, to, wait), requests, sink)
  }

  async #sendBeginning(
    requests: readonly SqlRequest[],
    signal: AbortSignal | undefined,
    sink: RawRowSink | undefined,
    wait: boolean,
  ): Promise<SqlResult[]> {
    const { server, session, options } = this.#parts
    if (this.#state !== 'unbegun') return session.send(requests, signal, sink)
    if (server.driver.singleWriter && !server.options.readOnly) {
      const waitMs = wait ? options.lockWaitMs : 0
      this.#endTurn = await server.writer.enter({ owner: options.owner, signal, waitMs })
      // It may have been abandoned meanwhile.
      if (this.#state !== 'unbegun') this.#end()
    }
    signal?.throwIfAborted()
    if (this.#state === 'unbegun') this.#state = 'begun'
    const opening = this.#script.begin(wait)
    return (await session.send([...opening, ...requests], signal, sink)).slice(opening.length)
  }
}

const tablesIn = perObject(({ select }: SqlStatement) => tablesOf(select).map(({ info }) => info as SqlTable))

const unlocked = new WeakMap<SqlStatement, SqlStatement>()

const withoutLock = (compiler: SqlCompiler, statement: SqlStatement): SqlStatement =>
  entry(unlocked, statement, () => must(compiler.compile({ ...statement.select, lock: undefined })))

function eitherOf(...signals: readonly AbortSignal[]): { readonly signal: AbortSignal; unlisten(): void } {
  const controller = new AbortController()
  const listening = signals.map((signal) => {
    if (signal.aborted) controller.abort(signal.reason)
    return onAbort(signal, () => controller.abort(signal.reason))
  })
  return {
    signal: controller.signal,
    unlisten() {
      for (const unlisten of listening) unlisten()
    },
  }
}
