import type { Statement } from '../../src/source/select.ts'
import type { Snapshot } from '../../src/source/source.ts'
import type { Params } from '../../src/values/operand.ts'
import type { Row } from '../../src/values/types.ts'
import type { SqlStatement } from './compiler/contract.ts'
import { lastOf, plain, type RawRowSink, type SqlResult } from './driver/connection.ts'
import type { DatabaseServer } from './driver/server.ts'
import { SqlSession, streamed } from './driver/session.ts'

const rollback = [plain('rollback')]

export class SqlSnapshot implements Snapshot {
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
