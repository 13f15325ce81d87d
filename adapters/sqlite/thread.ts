/** One SQLite connection in a worker thread, so that scans and syncs block nothing else. It never waits for a lock. */
import { parentPort, workerData } from 'node:worker_threads'
import Sqlite from 'better-sqlite3'
import { LRUCache } from 'lru-cache'
import { messageOf, must } from '../../src/runtime/index.ts'
import { preparedMax } from '../sql/bounds.ts'
import type { RawRow } from '../sql/compiler/contract.ts'
import type { SqlRequest, SqlResult } from '../sql/driver/connection.ts'
import { RowBatcher } from '../sql/driver/connection.ts'
import { registerFunctions } from './functions.ts'
import type { ThreadOptions, ThreadReply, ThreadRequest } from './protocol.ts'

type Statement = Sqlite.Statement<unknown[], RawRow>

const port = must(parentPort)
const { path, readOnly, interrupted } = workerData as ThreadOptions
const statements = new LRUCache<string, Statement>({ max: preparedMax })
let opened: Sqlite.Database | undefined
let cursor: IterableIterator<RawRow> | undefined

function open(): Sqlite.Database {
  const database = new Sqlite(path, { readonly: readOnly, fileMustExist: true, timeout: 0 }).defaultSafeIntegers()
  registerFunctions(database, () => Atomics.load(interrupted, 0) === 0)
  return database
}

function prepare(database: Sqlite.Database, { sql, once }: SqlRequest): Statement {
  const known = statements.get(sql)
  if (known) return known
  const statement: Statement = database.prepare(sql)
  if (statement.reader) statement.raw()
  if (!once) statements.set(sql, statement)
  return statement
}

function execute(database: Sqlite.Database, request: SqlRequest): SqlResult {
  // Some failures end the transaction by themselves.
  if (request.sql === 'rollback' && !database.inTransaction) return { rows: [], count: 0 }
  const statement = prepare(database, request)
  if (!statement.reader) return { rows: [], count: statement.run(request.params).changes }
  const rows = statement.all(request.params)
  return { rows, count: rows.length }
}

function nextBatch(rows: IterableIterator<RawRow>): Pick<ThreadReply, 'batch' | 'unfinished'> {
  const batcher = new RowBatcher()
  cursor = undefined
  for (let next = rows.next(); !next.done; next = rows.next()) {
    const batch = batcher.add(next.value) ?? (Atomics.load(interrupted, 0) ? batcher.rest() : undefined)
    if (!batch) continue
    cursor = rows
    return { batch, unfinished: true }
  }
  return { batch: batcher.rest() }
}

function handle(message: ThreadRequest, results: SqlResult[]): ThreadReply {
  if (message.kind === 'more') return { results, ...nextBatch(must(cursor)) }
  if (message.kind !== 'run') {
    cursor?.return?.()
    cursor = undefined
    return { results }
  }
  opened ??= open()
  const streamed = message.streamed ? message.requests.at(-1) : undefined
  for (const request of streamed ? message.requests.slice(0, -1) : message.requests)
    results.push(execute(opened, request))
  return streamed ? { results, ...nextBatch(prepare(opened, streamed).iterate(streamed.params)) } : { results }
}

function codeOf(error: unknown): string {
  if (error instanceof Sqlite.SqliteError) return error.code
  return opened ? '' : 'SQLITE_CANTOPEN'
}

port.on('message', (message: ThreadRequest) => {
  const results: SqlResult[] = []
  try {
    port.postMessage(handle(message, results))
  } catch (error) {
    port.postMessage({ results, fault: { code: codeOf(error), message: messageOf(error) } } satisfies ThreadReply)
  }
  if (message.kind !== 'close') return
  opened?.close()
  port.close()
})
