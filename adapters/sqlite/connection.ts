/** One connection to a SQLite file, as the main thread sees it. The statements run in a worker thread (`thread.ts`). */
import { statSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Worker } from 'node:worker_threads'
import { startWorker } from '../../src/runtime/index.ts'
import { defaultWaitMs } from '../sql/bounds.ts'
import type { RawRowSink, SqlConnection, SqlRequest, SqlResult } from '../sql/driver/connection.ts'
import { engineFailure, sourceError } from '../sql/driver/connection.ts'
import { translate } from './errors.ts'
import type { SqliteFault, ThreadOptions, ThreadReply, ThreadRequest } from './protocol.ts'

const retryMsMax = 16
/** The driver's default for a file in WAL mode would let a commit vanish in a power cut. */
const setup: SqlRequest[] = ['synchronous = extra', 'foreign_keys = on'].map((pragma) => ({
  sql: `pragma ${pragma}`,
  params: [],
  once: true,
}))

/** Trying again cannot help a transaction that has read an older state. */
const isBusy = ({ code }: SqliteFault): boolean => code.startsWith('SQLITE_BUSY') && code !== 'SQLITE_BUSY_SNAPSHOT'

let connections = 0

/**
 * Identifies the file, so that its replacement by another of the same name is noticed. `undefined` if there is none.
 */
function fileIdOf(path: string): string | undefined {
  try {
    const { dev, ino } = statSync(path, { bigint: true })
    return `${dev} ${ino}`
  } catch {
    return undefined
  }
}

/** Waits for locks here, by trying again, and not in the thread, so that a wait can be seen and cancelled. */
export class SqliteConnection implements SqlConnection {
  readonly id = String(++connections)
  /** Whether it waits for a lock that a connection of another application has. */
  blocked = false
  readonly #source: string
  readonly #threadOptions: ThreadOptions
  readonly #fileId: string
  readonly #thread: Worker
  readonly #exited: Promise<void>
  #open = true
  #pending: { resolve(reply: ThreadReply): void; reject(error: unknown): void } | undefined

  private constructor(source: string, path: string, fileId: string, readOnly: boolean) {
    this.#fileId = fileId
    this.#source = source
    this.#threadOptions = { path, readOnly, interrupted: new Int32Array(new SharedArrayBuffer(4)) }
    this.#thread = startWorker(new URL('thread.js', import.meta.url), this.#threadOptions)
      .on('message', (reply: ThreadReply) => this.#pending?.resolve(reply))
      .on('error', (error) => this.#drop(engineFailure(source, 'SOURCE_UNAVAILABLE', error)))
    this.#exited = new Promise((resolve) => this.#thread.once('exit', () => resolve()))
  }

  static async open(source: string, path: string, readOnly: boolean): Promise<SqliteConnection> {
    const fileId = fileIdOf(path)
    if (!fileId) throw engineFailure(source, 'SOURCE_UNAVAILABLE', undefined, `there is no file ${path}`)
    const connection = new SqliteConnection(source, path, fileId, readOnly)
    await connection.send(setup).catch((error: unknown) => {
      void connection.destroy()
      throw error
    })
    return connection
  }

  /** SQLite would go on reading and writing a file that no longer has a name. */
  get alive(): boolean {
    return this.#open && fileIdOf(this.#threadOptions.path) === this.#fileId
  }

  async send(requests: readonly SqlRequest[], sink?: RawRowSink): Promise<SqlResult[]> {
    const { interrupted, path } = this.#threadOptions
    if (this.#open && !this.alive) {
      void this.destroy()
      throw engineFailure(this.#source, 'SOURCE_UNAVAILABLE', undefined, `the file ${path} was deleted or replaced`)
    }
    Atomics.store(interrupted, 0, 0)
    let results: SqlResult[] = []
    let sinceMs: number | undefined
    for (let pauseMs = 1; ; pauseMs = Math.min(pauseMs * 2, retryMsMax)) {
      const reply = await this.#ask({
        kind: 'run',
        requests: requests.slice(results.length),
        streamed: sink !== undefined,
      })
      results = results.concat(reply.results)
      const { fault } = reply
      sinceMs ??= fault && performance.now()
      const waitMs = requests[results.length]?.lockWaitMs ?? defaultWaitMs
      this.blocked = !!fault && isBusy(fault) && performance.now() - (sinceMs ?? 0) < waitMs && !interrupted[0]
      if (!fault) return sink ? [...results, await this.#stream(reply, sink)] : results
      if (!this.blocked) throw translate(this.#source, path, fault)
      await sleep(pauseMs)
    }
  }

  interrupt(): void {
    Atomics.store(this.#threadOptions.interrupted, 0, 1)
  }

  /** The driver cannot stop every statement, so the thread ends when its statement has. */
  destroy(): Promise<void> {
    if (this.#open) this.#thread.postMessage({ kind: 'close' } satisfies ThreadRequest)
    this.interrupt()
    this.#drop(this.#lost())
    return this.#exited
  }

  #lost(): Error {
    return sourceError(this.#source, 'SOURCE_UNAVAILABLE', 'the connection was closed')
  }

  #drop(error: unknown): void {
    this.#open = this.blocked = false
    this.#pending?.reject(error)
  }

  #ask(message: ThreadRequest): Promise<ThreadReply> {
    return new Promise((resolve, reject) => {
      if (!this.#open) return reject(this.#lost())
      this.#pending = { resolve, reject }
      this.#thread.postMessage(message)
    })
  }

  async #stream(first: ThreadReply, sink: RawRowSink): Promise<SqlResult> {
    for (let reply = first; ; ) {
      if (reply.fault) throw translate(this.#source, this.#threadOptions.path, reply.fault)
      const pause = sink.take(reply.batch ?? [])
      if (!reply.unfinished) return { rows: [], count: 0 }
      await pause
      if (this.#threadOptions.interrupted[0] && !sink.closed) {
        await this.#ask({ kind: 'stop' })
        throw sourceError(this.#source, 'SOURCE_ERROR', 'the statement was cancelled')
      }
      reply = await this.#ask({ kind: sink.closed ? 'stop' : 'more' })
    }
  }
}
