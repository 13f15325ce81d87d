/** What the hand-written servers share. Each is started with a PostgreSQL and a MariaDB URL. */
import { createServer, type RequestListener } from 'node:http'
import type { AddressInfo } from 'node:net'
import mysql2 from 'mysql2/promise'
import pg from 'pg'

const [postgresUrl, mysqlUrl] = process.argv.slice(2)
const connections = 16

pg.types.setTypeParser(pg.types.builtins.DATE, (text) => text)

export const postgres = new pg.Pool({ connectionString: postgresUrl, max: connections, idleTimeoutMillis: 0 })
export const mysql = mysql2.createPool({
  uri: mysqlUrl,
  connectionLimit: connections,
  trace: false,
  multipleStatements: true,
})

export const fromPostgres = async (name: string, text: string, values: unknown[]) =>
  (await postgres.query({ name, text, values })).rows

export const fromMysql = async (text: string, values: number[]) =>
  (await mysql.execute<mysql2.RowDataPacket[]>(text, values))[0]

/** Runs `head (?, …)`. The list is padded to a multiple of 8, so that a few prepared statements serve. */
export async function fromMysqlByKeys(head: string, keys: readonly number[]) {
  if (keys.length === 0) return []
  const length = keys.length === 1 ? 1 : Math.ceil(keys.length / 8) * 8
  const padded = Array.from({ length }, (_, index) => keys[index] ?? keys[0])
  return fromMysql(`${head} (?${',?'.repeat(length - 1)})`, padded)
}

export function listen(listener: RequestListener): void {
  const server = createServer(listener).listen(0, '127.0.0.1', () => {
    console.log(`http://127.0.0.1:${(server.address() as AddressInfo).port}/graphql`)
  })
}
