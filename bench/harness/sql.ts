import mysql from 'mysql2/promise'
import pg from 'pg'

/** A PostgreSQL and a MariaDB server, or a database in each. */
export interface Urls {
  readonly postgres: string
  readonly mysql: string
}

export const databaseAt = (server: string, name: string) =>
  Object.assign(new URL(server), { pathname: `/${name}` }).href

/** Runs the statements on a connection of their own, and answers the rows of the last. */
export async function sql(url: string, ...statements: string[]): Promise<Record<string, unknown>[]> {
  const client = url.startsWith('postgres') ? new pg.Client(url) : await mysql.createConnection(url)
  if (client instanceof pg.Client) await client.connect()
  try {
    let rows = []
    for (const text of statements) {
      rows = client instanceof pg.Client ? (await client.query(text)).rows : (await client.query(text))[0]
    }
    return rows
  } finally {
    await client.end()
  }
}

/** An empty database, in place of any of that name. */
export async function freshDatabase(server: string, name: string): Promise<string> {
  await dropDatabase(server, name)
  await sql(server, `create database ${name}`)
  return databaseAt(server, name)
}

export const dropDatabase = (server: string, name: string) =>
  sql(server, `drop database if exists ${name}${server.startsWith('postgres') ? ' with (force)' : ''}`)
