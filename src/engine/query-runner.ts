/** Runs queries outside transactions. */
import type { Catalog, PlainRow } from '../catalog/index.ts'
import type { Coordinator } from '../commit/index.ts'
import type { CommitWindows } from '../concurrency/index.ts'
import type { Answer, PreparedQuery, RunContext } from '../executor/index.ts'
import { type Query, RequestScope, readOptions, readRowSet, readSelection } from '../query/index.ts'
import { type ReplicaStates, replicaReader } from '../replication/index.ts'
import { EntenteError, must, onAbort, returnController, takeController, unlessAborted } from '../runtime/index.ts'
import { type Reader, type Sources, suggestsAlteration } from '../source/index.ts'
import { failOnAccess } from '../storage/index.ts'
import { entityNamed, findArguments } from '../transaction/index.ts'
import type { Params } from '../values/index.ts'
import type { Engine, ReadOptions } from './contract.ts'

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

/** The library's query. A field whose stored value is bad throws when it is used. */
export async function find(engine: Engine, name: string, options: unknown): Promise<PlainRow[]> {
  const entity = entityNamed(engine.catalog, name)
  const scope = new RequestScope(engine.catalog.limits)
  const { fields, ...rest } = readOptions(options ?? {}, findArguments, 'find')
  const rows = readRowSet(entity, rest, scope)
  const query: Query = {
    select: [{ as: 'rows', kind: 'rows', rows, single: false, select: readSelection(entity, fields, scope) }],
  }
  const answer = await engine.read(engine.queries.prepare(query), scope.params)
  const found = answer.data().rows as PlainRow[]
  for (const { path, error } of answer.errors) failOnAccess(must(found[Number(path[1])]), String(path[2]), error)
  return found
}
