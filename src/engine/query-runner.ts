/** Runs queries outside transactions. */
import type { Catalog, PlainRow } from '../catalog/index.ts'
import type { Coordinator } from '../commit/index.ts'
import type { CommitWindows } from '../concurrency/index.ts'
import type { Answer, PreparedQuery, RunContext } from '../executor/index.ts'
import { type Query, RequestScope, readOptions, readRowSet, readSelection } from '../query/index.ts'
import { type ReplicaStates, readOnReplicas } from '../replication/index.ts'
import { EntenteError, must, onAbort, returnController, takeController, unlessAborted } from '../runtime/index.ts'
import { type Reader, type Sources, suggestsAlteration } from '../source/index.ts'
import { failOnAccess } from '../storage/index.ts'
import { closedError, entityNamed, findArguments } from '../transaction/index.ts'
import type { Params } from '../values/index.ts'
import type { Engine, ReadOptions } from './contract.ts'

/** Why a run of a query was discarded. */
type RerunReason =
  /** The query turned out to read a replicated entity, so replicas must be chosen for it. */
  | 'replicas-found'
  /** A chosen replica went down or fell behind. */
  | 'replica-changed'
  /** A table was altered since it was last described. */
  | 'schema-changed'
  /** The query may have seen half of a transaction. */
  | 'commit-overlapped'

/** One execution of a query, through all of its runs. */
interface Execution {
  readonly query: PreparedQuery
  readonly params: Params
  readonly options: ReadOptions
  /** How many runs in a row a commit has overlapped. */
  overlaps: number
}

export interface QueryRunnerDeps {
  readonly catalog: Catalog
  readonly sources: Sources
  readonly windows: Pick<CommitWindows, 'read'>
  readonly coordinator: Pick<Coordinator, 'recovered'>
  readonly replicaStates: ReplicaStates
}

const replicasFound = new EntenteError('INTERNAL', 'a query reads replicas, and none were chosen for it')

function noReplicasExpected(): never {
  throw replicasFound
}

export class QueryRunner {
  /** A query is taken to read no replicas until it asks for one, so the others pay nothing for them. */
  readonly #replicated = new WeakSet<PreparedQuery>()
  #isClosed = false

  constructor(private readonly deps: QueryRunnerDeps) {}

  /** Rejects as soon as the time limit passes or the caller hangs up. */
  readonly run = (query: PreparedQuery, params: Params, options: ReadOptions = {}): Promise<Answer> => {
    if (this.#isClosed) return Promise.reject(closedError())
    const { signal } = options
    const controller = takeController()
    return new Promise((resolve, reject) => {
      const stop = (error: EntenteError): void => {
        controller.abort(error)
        reject(error)
      }
      const hangUp = (): void => stop(new EntenteError('TIMEOUT', 'the caller hung up before the query ended'))
      const timer = setTimeout(() => stop(this.#tooSlow()), this.deps.catalog.limits.queryMs)
      if (signal?.aborted) hangUp()
      const stopListening = onAbort(signal, hangUp)
      const end = (): void => {
        clearTimeout(timer)
        stopListening()
      }
      this.#runUntilValid({ query, params, options, overlaps: 0 }, controller.signal).then(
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

  /** Refuses new queries. */
  close(): void {
    this.#isClosed = true
  }

  async #runUntilValid(execution: Execution, signal: AbortSignal): Promise<Answer> {
    const { query, options } = execution
    for (;;) {
      const outcome = await (this.#replicated.has(query)
        ? readOnReplicas(this.deps.replicaStates, options.relaxed === true, signal, (readable, stopping) =>
            this.#runOnce(execution, readable, stopping),
          )
        : this.#runOnce(execution, noReplicasExpected, signal).catch(asRerunReason))
      if (typeof outcome !== 'string') return outcome
      if (outcome === 'replicas-found') this.#replicated.add(query)
      execution.overlaps = outcome === 'commit-overlapped' ? execution.overlaps + 1 : 0
    }
  }

  async #runOnce(
    { query, params, options: { relaxed, analyze, onProgress }, overlaps }: Execution,
    readable: RunContext['readable'],
    signal: AbortSignal,
  ): Promise<Answer | RerunReason> {
    const { sources, windows, coordinator } = this.deps
    const { version } = sources
    const run = (reader: (source: string) => Reader | Promise<Reader>): Promise<Answer> =>
      query.run(params, { reader, signal, analyze, readable, onProgress })
    const ready = (source: string): Promise<void> | undefined => {
      const recovering = coordinator.recovered(source)
      return recovering && unlessAborted(recovering, signal)
    }
    try {
      if (relaxed) return await run((source) => sources.get(source))
      return await windows.read(await query.tables(params, readable), run, { signal, ready, overlaps })
    } catch (error) {
      if (signal.aborted || !suggestsAlteration(error)) throw error
      if (await sources.alteredSince(version, await query.tables(params, readable))) return 'schema-changed'
      throw error
    }
  }

  #tooSlow(): EntenteError {
    const { queryMs } = this.deps.catalog.limits
    return new EntenteError('TIMEOUT', `the query did not finish within ${queryMs} ms (limits.queryMs)`)
  }
}

function asRerunReason(error: unknown): RerunReason {
  if (error === replicasFound) return 'replicas-found'
  throw error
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
