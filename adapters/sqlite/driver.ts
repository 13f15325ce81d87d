import { resolve } from 'node:path'
import type { Capabilities, SourceOptions } from '../../src/source/index.ts'
import { plain, runner, type Send, sourceError } from '../sql/driver/connection.ts'
import type { SqlDriver } from '../sql/driver/driver.ts'
import { sqliteCompiler } from './compiler.ts'
import { SqliteConnection } from './connection.ts'
import { images } from './images.ts'

/** `sqlite:shop.db`, `sqlite:/srv/shop.db` or `sqlite:///srv/shop.db`. */
function pathOf({ name, url, folder }: SourceOptions): string {
  const [, path] = /^sqlite:(?:\/\/)?([^\0]+)$/.exec(url) ?? []
  if (path && path !== ':memory:') return resolve(folder, path)
  throw sourceError(name, 'BAD_CONFIG', 'its URL must name a file, as sqlite:./shop.db does')
}

async function capabilities(send: Send): Promise<Capabilities> {
  const [[version, journal] = []] = await runner(send)('select sqlite_version(), journal_mode from pragma_journal_mode')
  const wal = journal === 'wal'
  return {
    engine: `SQLite ${version}`,
    transactions: true,
    prepare: false,
    // In other modes a snapshot keeps everybody from committing.
    snapshots: wal,
    serializable: true,
    rowLocks: true,
    visibleWaits: true,
    fencing: false,
    advice: wal
      ? []
      : ['Run PRAGMA journal_mode = WAL on the file, so that readers and the writer do not wait for each other.'],
  }
}

const rollback = [plain('rollback')]
const snapshot = [plain('begin'), plain('select 1 from sqlite_schema limit 1')]

export function sqliteDriver(options: SourceOptions): SqlDriver<SqliteConnection> {
  const path = pathOf(options)
  // A transaction that takes the write lock only later would fail if anybody had written since its first read.
  const begin = plain(options.readOnly ? 'begin' : 'begin immediate')
  return {
    compiler: sqliteCompiler,
    images,
    bookkeeping: {
      knexClient: 'better-sqlite3',
      keyType: 'text',
      noteType: 'text',
      tableOptions: ' without rowid',
    },
    poolSize: 4,
    singleWriter: true,
    errorAbortsTransaction: false,
    connect: () => SqliteConnection.open(options.name, path, options.readOnly),
    capabilities,
    script: (_, { lockWaitMs }) => ({
      begin: (wait) => [{ ...begin, lockWaitMs: wait ? lockWaitMs : 0 }],
      commit: [{ ...plain('commit'), lockWaitMs }],
      rollback,
    }),
    snapshot: () => snapshot,
    lockWaits: async (_, connections) =>
      connections
        .filter(({ blocked }) => blocked)
        .map(({ id }) => ({ waiter: id, sessions: ['another application'], prepared: [] })),
  }
}
