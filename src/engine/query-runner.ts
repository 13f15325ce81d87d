/** Runs queries outside transactions. */
import type { Catalog } from '../catalog/model.ts'
import type { Coordinator } from '../commit/contract.ts'
import type { CommitWindows } from '../concurrency/contract.ts'
import type { Answer, PreparedQuery, RunContext } from '../executor/contract.ts'
import { replicaReader } from '../replication/replica-reads.ts'
import type { ReplicaStates } from '../replication/replica-states.ts'
import { onAbort, unlessAborted } from '../runtime/async.ts'
import { EntenteError } from '../runtime/errors.ts'
import { returnController, takeController } from '../runtime/spare-controllers.ts'
import type { Reader } from '../source/source.ts'
import { type Sources, suggestsAlteration } from '../source/sources.ts'
import type { Params } from '../values/operand.ts'
import type { ReadOptions } from './contract.ts'

export class QueryRunner {
  readonly #queryMs: number
  readonly #sources: Sources
  readonly #windows: Pick<CommitWindows, 'read'>
  readonly #coordinator: Pick<Coordinator, 'recovered'>
  readonly #onCopies: ReturnType<typeof replicaReader>

  constructor(
    { limits }: Catalog,
    sources: Sources,
    windows: Pick<CommitWindows, 'read'>,
    coordinator: Pick<Coordinator, 'recovered'>,
    replicaStates: ReplicaStates,
  ) {
    this.#queryMs = limits.queryMs
    this.#sources = sources
    this.#windows = windows
    this.#coordinator = coordinator
    this.#onCopies = replicaReader(replicaStates)
  }

  run(query: PreparedQuery, params: Params, options: ReadOptions = {}): Promise<Answer> {
    const { signal } = options
    const controller = takeController()
    return new Promise((resolve, reject) => {
      const stop = (error: EntenteError): void => {
        controller.abort(error)
        reject(error)
      }
      const hangUp = (): void => stop(new EntenteError('TIMEOUT', 'the caller hung up before the query ended'))
      const timer = setTimeout(() => stop(this.#tooSlow()), this.#queryMs)
      if (signal?.aborted) hangUp()
      const stopListening = onAbort(signal, hangUp)
      const end = (): void => {
        clearTimeout(timer)
        stopListening()
      }
      this.#onCopies(query, options.relaxed === true, controller.signal, (readable, stopping) =>
        this.#runAdapting(query, params, options, readable, stopping),
      ).then(
        (answer) => {
          end()
          returnController(controller)
          resolve(answer)
        },
        (error: unknown) => {
          end()
          reject(error)
        },
      )
    })
  }

  /** A query that fails because a table was altered runs again on the new description. */
  async #runAdapting(
    query: PreparedQuery,
    params: Params,
    options: ReadOptions,
    readable: RunContext['readable'],
    signal: AbortSignal,
  ): Promise<Answer> {
    for (;;) {
      const { version } = this.#sources
      try {
        return await this.#run(query, params, options, readable, signal)
      } catch (error) {
        if (signal.aborted || !suggestsAlteration(error)) throw error
        if (!(await this.#sources.alteredSince(version, await query.tables(params, readable)))) throw error
      }
    }
  }

  async #run(
    query: PreparedQuery,
    params: Params,
    { relaxed, analyze, onProgress }: ReadOptions,
    readable: RunContext['readable'],
    signal: AbortSignal,
  ): Promise<Answer> {
    const run = (reader: (source: string) => Reader | Promise<Reader>): Promise<Answer> =>
      query.run(params, { reader, signal, analyze, readable, onProgress })
    if (relaxed) return run((source) => this.#sources.get(source))
    const tables = await query.tables(params, readable)
    const ready = (source: string): Promise<void> | undefined => {
      const recovering = this.#coordinator.recovered(source)
      return recovering && unlessAborted(recovering, signal)
    }
    return this.#windows.read(tables, run, { signal, ready })
  }

  #tooSlow(): EntenteError {
    return new EntenteError('TIMEOUT', `the query did not finish within ${this.#queryMs} ms (limits.queryMs)`)
  }
}
