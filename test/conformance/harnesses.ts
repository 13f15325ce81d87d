import { createDatabase } from '../support/databases.ts'
import { canStart, startGalera, startPooler, startServer } from '../support/servers.ts'

/** Each of Entente's types in PostgreSQL, MySQL and SQLite. */
const nativeTypes = {
  int: ['integer', 'int', 'int'],
  float: ['double precision', 'double', 'real'],
  string: ['text', 'varchar(200)', 'text collate nocase'],
  boolean: ['boolean', 'boolean', 'boolean'],
  bigint: ['bigint', 'bigint', 'bigint'],
  numeric: ['numeric(30, 4)', 'decimal(30, 4)', 'decimal(15, 4)'],
  date: ['date', 'date', 'date'],
  timestamp: ['timestamp', 'datetime(6)', 'datetime'],
  timestamptz: ['timestamptz', 'datetime(6)', 'timestamptz'],
  uuid: ['uuid', 'char(36)', 'uuid'],
  json: ['jsonb', 'json', 'json'],
  bytes: ['bytea', 'varbinary(200)', 'blob'],
}

async function sqlHarness(name, engine, { tableOptions = '', server = undefined, through = (url) => url } = {}) {
  const { url, sql } = await createDatabase(engine, server)
  const dialect = ['postgres', 'mysql', 'sqlite'].indexOf(name)
  const mark = name === 'mysql' ? '`' : '"'
  const quote = (text) => mark + text.replaceAll(mark, mark + mark) + mark
  return {
    adapter: (await import(`../../adapters/${name}/index.ts`))[name],
    url: through(url),
    lacksIdleTimeout: name === 'sqlite',
    async createTable(table) {
      const columns = table.columns.map(
        (column, at) =>
          `${quote(column.name)} ${nativeTypes[column.type][dialect]}${at ? '' : ' not null primary key'}`,
      )
      await sql(`create table ${quote(table.name)} (${columns.join(', ')}) ${tableOptions}`)
    },
  }
}

async function mongoHarness(engine, options?) {
  const { url, db } = await createDatabase(engine)
  return {
    adapter: (await import('../../adapters/mongodb/index.ts')).mongodb,
    url,
    keyColumn: '_id',
    lacksIdleTimeout: true,
    createTable: async ({ name }) => void (await db.createCollection(name, options)),
  }
}

export const variants = [
  { name: 'PostgreSQL', engine: 'postgres', open: (engine) => sqlHarness('postgres', engine) },
  {
    name: 'PostgreSQL without prepared transactions',
    engine: 'postgresNoPrepare',
    // It reads and writes as the other does.
    only: /^(branches|recovery)/,
    open: (engine) => sqlHarness('postgres', engine),
  },
  {
    name: 'PostgreSQL 18',
    engine: 'postgres',
    installed: canStart('postgres18'),
    open: async (engine) => sqlHarness('postgres', engine, { server: (await startServer('postgres18')).url }),
  },
  {
    name: 'PostgreSQL behind PgBouncer in transaction mode',
    engine: 'postgres',
    installed: canStart('pgbouncer'),
    open: async (engine) => sqlHarness('postgres', engine, await startPooler(process.env.POSTGRES_URL)),
  },
  { name: 'MySQL', engine: 'mysql', open: (engine) => sqlHarness('mysql', engine) },
  {
    name: 'MySQL with MyISAM tables',
    engine: 'mysql',
    only: /^writes/,
    open: (engine) => sqlHarness('mysql', engine, { tableOptions: 'engine = MyISAM' }),
  },
  { name: 'MySQL 8', engine: 'mysql8', open: (engine) => sqlHarness('mysql', engine) },
  {
    name: 'a Galera cluster',
    engine: 'mysql',
    installed: canStart('galera'),
    only: /^(writes|branches|recovery)/,
    open: async (engine) => sqlHarness('mysql', engine, { server: (await startGalera())[0].url }),
  },
  { name: 'SQLite', engine: 'sqlite', open: (engine) => sqlHarness('sqlite', engine) },
  { name: 'a MongoDB replica set', engine: 'mongo', open: mongoHarness },
  {
    name: 'a standalone MongoDB whose collections ignore case and accents',
    engine: 'mongoStandalone',
    open: (engine) => mongoHarness(engine, { collation: { locale: 'en', strength: 1 } }),
  },
]
