/**
 * A global transaction's work at one SQL database.
 *
 * The transaction begins with the first statement that needs one, and in the same round trip. It runs at READ
 * COMMITTED unless it is asked to be serializable, so a read without locks needs none.
 */

import type { Recovery } from '../../src/source/recovery.ts'
import type { Statement } from '../../src/source/select.ts'
import type { Branch, BranchOptions } from '../../src/source/source.ts'
import type { TableInfo } from '../../src/source/table.ts'
import type { Image, Journal, Write, Written } from '../../src/source/write.ts'
import { onAbort } from '../../src/values/async.ts'
import { entry } from '../../src/values/collections.ts'
import { hasCode, messageOf, must } from '../../src/values/errors.ts'
import type { Params } from '../../src/values/operand.ts'
import type { Row } from '../../src/values/types.ts'
import { endingMsMax } from './bounds.ts'
import { lastOf, type Request, type Result, type Sink } from './connection.ts'
import { deadline } from './deadline.ts'
import type { Script } from './driver.ts'
import { named } from './failures.ts'
import type { Language, SqlStatement, SqlTable } from './language.ts'
import { performWrite } from './perform.ts'
import { markerInsert, ticketUpdate } from './recovery.ts'
import type { Server } from './server.ts'
import { type Session, streamed } from './session.ts'
import { StoredRows, type Workspace } from './stored-rows.ts'
import { swapRow } from './swap.ts'
import type { Tables } from './tables.ts'
import type { TwoPhase } from './two-phase.ts'

export interface BranchParts {
  readonly server: Server
  readonly tables: Tables
  readonly recovery: Recovery
  readonly session: Session
  readonly options: BranchOptions
}

const validName = /^[\w.-]{1,88}$/

export class SqlBranch implements Branch {
  readonly #parts: BranchParts
  readonly #script: Script
  readonly #workspace: Workspace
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
    this.#workspace = {
      server,
      tables,
      send: (requests) => this.#send(requests, options.signal),
      signal: options.signal,
      sendToTheEnd: (requests) => this.#send(requests),
    }
  }

  async read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    const sql = statement as SqlStatement
    return sql.decode(lastOf(await this.#select(sql, params, signal)).rows)
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    const sql = statement as SqlStatement
    const produce = (sink: Sink): Promise<unknown> => this.#select(sql, params, signal, sink)
    return streamed(sql, () => this.#parts.session.contended, produce)
  }

  write(write: Write, journal?: Journal): Promise<Written> {
    return this.#writing(() => performWrite(this.#workspace, write, journal))
  }

  image(table: TableInfo, identity: Image): Promise<Image | null> {
    return this.#step(
      async () => (await new StoredRows(this.#workspace, table as SqlTable).current([identity]))[0] ?? null,
    )
  }

  swap(table: TableInfo, expected: Image | null, next: Image | null): Promise<boolean> {
    return this.#writing(() => swapRow(new StoredRows(this.#workspace, table as SqlTable), expected, next))
  }

  mark(key: string, note?: string): Promise<void> {
    const { server } = this.#parts
    return this.#writing(async () => {
      const insert = markerInsert(server.driver, { key, outcome: 'committed', note: note ?? null })
      await this.#workspace.send([insert]).catch((error: unknown) => {
        if (!hasCode(error, 'CONSTRAINT_VIOLATION')) throw error
        throw server.error('CONFLICT', 'recovery has already settled this transaction', error)
      })
    })
  }

  takeTicket(): Promise<void> {
    const { server } = this.#parts
    const { ticketLock } = server.driver.bookkeeping
    return this.#writing(async () => {
      const { count } = lastOf(await this.#workspace.send(ticketLock ? [ticketLock, ticketUpdate] : [ticketUpdate]))
      if (count !== 1) throw server.error('BAD_CONFIG', 'the row of the table entente_ticket is missing')
    })
  }

  prepare(suffix = ''): Promise<void> {
    const { server, options } = this.#parts
    return this.#step(async () => {
      const twoPhase = this.#twoPhase()
      const name = options.name && options.name + (twoPhase.namesLate ? suffix : '')
      if (!name || !validName.test(name)) throw server.error('INTERNAL', 'a branch needs a valid name to prepare')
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
    const { server, session } = this.#parts
    if (this.#failure) throw this.#failure.error
    if (this.#state === 'ended') throw server.error('SOURCE_ERROR', 'the transaction has ended')
    if (this.#state === 'unbegun') return
    if (!session.connection.alive) throw server.error('SOURCE_UNAVAILABLE', 'the connection was lost before the commit')
    const name = this.#preparedName
    try {
      await this.#inTime(session.send(name ? [this.#twoPhase().end(name, 'commit')] : this.#script.commit))
    } catch (error) {
      if (!hasCode(error, 'SOURCE_UNAVAILABLE')) throw error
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

  /** No signal cancels the end of a transaction, so a connection that has gone silent needs a limit. */
  #inTime<T>(call: Promise<T>): Promise<T> {
    const { session, options } = this.#parts
    const met = deadline(options.lockWaitMs + endingMsMax, () => void session.connection.destroy())
    call.then(met, met)
    return call
  }

  #select(given: SqlStatement, params: Params, signal: AbortSignal | undefined, sink?: Sink): Promise<Result[]> {
    const { server, session, options } = this.#parts
    // Locking a row takes the right to write it, and holds up its owner. A read-only source is spared both.
    const statement = server.options.readOnly && given.select.lock ? withoutLock(server.driver.language, given) : given
    const { lock } = statement.select
    return this.#step(async () => {
      const requests = [statement.bind(params)]
      const either = signal && signal !== options.signal ? eitherOf(signal, options.signal) : undefined
      const cancelling = either?.signal ?? options.signal
      this.#reading = true
      try {
        if (!lock && !options.serializable) return await session.send(requests, cancelling, sink)
        return await this.#send(requests, cancelling, sink, lock?.wait)
      } finally {
        this.#reading = false
        either?.unlisten()
      }
    })
  }

  #writing<T>(step: () => Promise<T>): Promise<T> {
    const { server } = this.#parts
    return this.#step(() => {
      if (server.options.readOnly) throw server.error('READ_ONLY', 'it is read-only')
      return step()
    })
  }

  /** After a failure the engines differ in what is left of the transaction, so the first error stands. */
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
        this.#failure = { error: named(server.options.name, error) }
        throw this.#failure.error
      }
    })
  }

  /** Sends within the transaction, and begins it if need be. */
  async #send(requests: readonly Request[], signal?: AbortSignal, sink?: Sink, wait = true): Promise<Result[]> {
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

const unlocked = new WeakMap<SqlStatement, SqlStatement>()

const withoutLock = (language: Language, statement: SqlStatement): SqlStatement =>
  entry(unlocked, statement, () => must(language.compile({ ...statement.select, lock: undefined })))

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
