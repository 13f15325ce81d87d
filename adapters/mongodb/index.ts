/** The `Source` contract for MongoDB. */
import { ignore, must } from '../../src/runtime/index.ts'
import type {
  Adapter,
  Branch,
  BranchOptions,
  Capabilities,
  Reader,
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
import { capabilitiesOf } from './driver/capabilities.ts'
import { type CommandOptions, collectBatches } from './driver/client.ts'
import { MongoServer } from './driver/server.ts'
import { type Collection, collectionOf } from './introspection/collection.ts'
import { describe, listTables, outdatedAmong, statistics } from './introspection/describe.ts'
import { grade } from './query/filter.ts'
import { compile, type MongoStatement } from './query/statement.ts'
import { MongoRecovery } from './recovery.ts'
import { MongoBranch } from './write/branch.ts'
import { DocumentLocks } from './write/locks.ts'
import { StandaloneStore } from './write/standalone.ts'
import { TransactionStore } from './write/transaction.ts'

/** The server logs each probe that it refuses, so capabilities are not probed often. */
const capabilitiesAgeMsMax = 30_000
/** A secondary may be elected at any moment. */
const secondaryAgeMsMax = 1000

export const mongodb: Adapter = { open: (options) => new MongoSource(options) }

class MongoSource implements Source {
  readonly name: string
  readonly listLengthMax = 10_000
  readonly recovery: MongoRecovery
  readonly grade = grade
  readonly #server: MongoServer
  readonly #locks = new DocumentLocks()
  #capabilities: Capabilities | undefined
  #probing: Promise<Capabilities> | undefined
  #probeAgainAtMs = 0

  constructor(options: SourceOptions) {
    this.name = options.name
    this.#server = new MongoServer(options)
    this.recovery = new MongoRecovery(this.#server)
  }

  /** Only the first call waits for the server. Later ones get the last answer, which is renewed in the background. */
  async capabilities(): Promise<Capabilities> {
    if (performance.now() > this.#probeAgainAtMs) {
      this.#probing ??= capabilitiesOf(this.#server)
        .then((found) => {
          this.#capabilities = found
          this.#probeAgainAtMs = performance.now() + (found.writable ? capabilitiesAgeMsMax : secondaryAgeMsMax)
          return found
        })
        .finally(() => {
          this.#probing = undefined
        })
      this.#probing.catch(ignore)
    }
    return this.#capabilities ?? must(this.#probing)
  }

  tables(): Promise<TableName[]> {
    return listTables(this.#server)
  }

  describe(table: TableName): Promise<TableInfo> {
    return describe(this.#server, table)
  }

  outdated(tables: readonly TableInfo[]): Promise<TableInfo[]> {
    return outdatedAmong(this.#server, tables as readonly Collection[])
  }

  statistics(table: TableInfo): Promise<TableStatistics> {
    return statistics(this.#server, table as Collection)
  }

  compile(select: Select): Statement | undefined {
    return compile(select)
  }

  read(statement: Statement, params: Params, signal?: AbortSignal): Promise<Row[]> {
    return collectBatches(this.stream(statement, params, signal))
  }

  stream(statement: Statement, params: Params, signal?: AbortSignal): AsyncIterable<Row[]> {
    return this.#run(statement, params, { signal })
  }

  /**
   * Reads at the time of the server's latest write. Left to itself, the server would choose the latest
   * that a majority has, and miss what a local application has just written with `w: 1`. A router
   * knows nothing of writes through other routers until it has heard from the shards, which `dbStats` makes it do.
   */
  async snapshot(signal?: AbortSignal): Promise<Snapshot> {
    const { sharded } = await this.#server.topology()
    const reply = await this.#server.work.command(sharded ? { dbStats: 1 } : { ping: 1 }, { signal })
    const operationTime = sharded ? reply.$clusterTime.clusterTime : reply.operationTime
    if (!operationTime) throw this.#server.error('SOURCE_ERROR', 'a standalone MongoDB has no snapshots')
    const readConcern = { level: 'snapshot', atClusterTime: operationTime }
    const stream: Reader['stream'] = (statement, params, signal) => {
      const { outsideTransactions } = collectionOf(statement.select.from)
      return this.#run(statement, params, outsideTransactions ? { signal } : { signal, readConcern })
    }
    return { stream, read: (...call) => collectBatches(stream(...call)), release: async () => {} }
  }

  async begin(options: BranchOptions): Promise<Branch> {
    const server = this.#server
    const { replicated } = await server.topology()
    if (!replicated) return new MongoBranch(server, new StandaloneStore(server, options.signal))
    const client = server.work
    return new MongoBranch(
      server,
      new TransactionStore(server, client, await client.session(), this.#locks, { ...options }),
    )
  }

  async waits(): Promise<Wait[]> {
    return this.#locks.waits()
  }

  async ping(): Promise<void> {
    await this.#server.control.promptly({ ping: 1 })
  }

  async close(): Promise<void> {
    await this.recovery.close()
    await this.#server.close()
  }

  async *#run(statement: Statement, params: Params, options: CommandOptions): AsyncIterable<Row[]> {
    const batches = (statement as MongoStatement).run(
      (pipeline) => this.#server.work.aggregate(pipeline, options),
      params,
    )
    for await (const rows of batches) if (rows.length > 0) yield rows
  }
}
