/** Makes the sample's databases. A table that exists is left as it is. */
import { mkdirSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import knex, { type Knex } from 'knex'
import { sampleDatabase } from '../urls.ts'
import { crm } from './crm.ts'
import { north } from './north.ts'
import { south } from './south.ts'
import type { SampleTable } from './table.ts'

const components = new Map(Object.entries({ north, south, crm }))

const recordsOf = ({ columns, rows }: SampleTable): Record<string, unknown>[] =>
  rows.map((row) => Object.fromEntries(columns.map((column, index) => [column, row[index]])))

export async function seed(source: string, url: string, folder: string): Promise<void> {
  const tables = components.get(source) ?? []
  if (url.startsWith('mongodb')) return seedCollections(url, tables)
  if (url.startsWith('sqlite:')) {
    const filename = resolve(folder, url.slice('sqlite:'.length))
    mkdirSync(dirname(filename), { recursive: true })
    return using({ client: 'better-sqlite3', connection: { filename }, useNullAsDefault: true }, async (db) => {
      await db.raw('pragma journal_mode = wal')
      await seedTables(db, tables)
    })
  }
  const isPostgres = url.startsWith('postgres')
  const client = isPostgres ? 'pg' : 'mysql2'
  const server = url.replace(`/${sampleDatabase}`, isPostgres ? '/postgres' : '/')
  await using({ client, connection: server }, async (db) => {
    if (!isPostgres) await db.raw('create database if not exists ?? character set utf8mb4', [sampleDatabase])
    else if (!(await db('pg_database').where({ datname: sampleDatabase }).first())) {
      await db.raw('create database ??', [sampleDatabase])
    }
  })
  await using({ client, connection: url }, (db) => seedTables(db, tables))
}

async function using(config: Knex.Config, work: (db: Knex) => Promise<void>): Promise<void> {
  const db = knex({ ...config, acquireConnectionTimeout: 5000, log: { warn() {} } })
  await work(db).finally(() => db.destroy())
}

async function seedTables(db: Knex, tables: readonly SampleTable[]): Promise<void> {
  for (const table of tables) {
    if (await db.schema.hasTable(table.name)) continue
    await db.schema.createTable(table.name, table.define)
    await db(table.name).insert(recordsOf(table))
  }
}

async function seedCollections(url: string, tables: readonly SampleTable[]): Promise<void> {
  const { MongoClient } = await import('mongodb')
  const client = new MongoClient(url, { serverSelectionTimeoutMS: 5000 })
  try {
    for (const table of tables) {
      if (await client.db().listCollections({ name: table.name }).hasNext()) continue
      const collection = client.db().collection(table.name)
      await collection.createIndex(table.columns.slice(0, 1), { unique: true })
      await collection.insertMany(recordsOf(table))
    }
  } finally {
    await client.close()
  }
}
