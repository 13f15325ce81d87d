/** Loads TPC-H from DuckDB's generator. */
import { databaseAt, freshDatabase, sql, type Urls } from '../harness/sql.ts'
import { cure, hasDuckdb } from '../harness/tools.ts'
import { startDuckdb } from '../peers/duckdb.ts'
import { tables } from './tables.ts'

const nameOf = (scale: number) => `entente_tpch_${String(scale).replace('.', '_')}`

/** Makes a database on each server, unless an earlier call has, and answers their URLs. */
export async function loadTpch(servers: Urls, scale: number): Promise<Urls> {
  const name = nameOf(scale)
  const urls = { postgres: databaseAt(servers.postgres, name), mysql: databaseAt(servers.mysql, name) }
  const [postgres, mysql] = await Promise.allSettled(Object.values(urls).map((url) => sql(url, 'select * from loaded')))
  if (postgres.status === 'fulfilled' && mysql.status === 'fulfilled') return urls
  if (!hasDuckdb()) throw new Error(`DuckDB makes the data, and is missing; ${cure}`)

  console.error(`Loading TPC-H at scale ${scale}`)
  for (const server of [servers.postgres, servers.mysql]) await freshDatabase(server, name)
  for (const [table, { source, key, columns }] of Object.entries(tables)) {
    const definitions = Object.entries(columns).map(([column, type]) => `${column} ${type} not null`)
    await sql(urls[source], `create table ${table} (${definitions}, primary key (${key}))`)
  }
  const duckdb = startDuckdb(urls)
  try {
    await duckdb.run(`call dbgen(sf = ${scale})`)
    for (const [table, { source, indexed }] of Object.entries(tables)) {
      await duckdb.run(`insert into ${source}.${table} select * from memory.${table}`)
      const indexes = indexed.map((column) => `create index ${table}_${column} on ${table} (${column})`)
      await sql(urls[source], ...indexes, source === 'postgres' ? `vacuum analyze ${table}` : `analyze table ${table}`)
    }
  } finally {
    await duckdb.stop()
  }
  for (const url of Object.values(urls)) await sql(url, 'create table loaded (nothing int)')
  return urls
}
