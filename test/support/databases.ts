import { randomBytes } from 'node:crypto'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import Sqlite from 'better-sqlite3'
import { MongoClient } from 'mongodb'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { afterAll } from 'vitest'
import { temporaryFolder } from './folders.ts'
import { serverVariables } from './servers/variables.ts'

export { serverVariables }

/** The four engines, each in its strongest form. */
export const engines = ['postgres', 'mysql', 'sqlite', 'mongo']
export const allEngines = [...engines, 'postgresNoPrepare', 'mongoStandalone']

/** For `describe.runIf(has('postgres', 'mysql'))`. */
export const has = (...wanted) => wanted.every((engine) => engine === 'sqlite' || process.env[serverVariables[engine]])

const cleanups = []

/** Runs when the test file ends, last in first out, even if another fails. */
export const atEnd = (cleanup) => cleanups.push(cleanup)

afterAll(async () => {
  const failures = []
  for (const cleanup of cleanups.splice(0).reverse()) {
    try {
      await cleanup()
    } catch (error) {
      failures.push(error)
    }
  }
  if (failures.length > 0) throw failures[0]
})

export function scratchFolder() {
  const folder = temporaryFolder('scratch')
  atEnd(() => rmSync(folder, { recursive: true, force: true }))
  return folder
}

/**
 * A new, empty database with a direct client, as a local application would have. SQL engines give
 * `sql(text, params)`, which answers rows, and `session()`, a second client; MongoDB gives `db` and `client`.
 */
export async function createDatabase(engine, server = process.env[serverVariables[engine]]) {
  const name = `test_${randomBytes(6).toString('hex')}`
  if (engine === 'sqlite') {
    const path = join(scratchFolder(), `${name}.db`)
    return sqlDatabase({ engine, name, path, url: `sqlite:${path}` }, () => connectSqlite(path))
  }
  const address = new URL(server)
  address.pathname = `/${name}`
  const url = address.href
  if (engine.startsWith('mongo')) {
    const client = await MongoClient.connect(url)
    atEnd(() =>
      client
        .db()
        .dropDatabase()
        .finally(() => client.close()),
    )
    return { engine, name, url, client, db: client.db() }
  }
  const isMysql = engine.startsWith('mysql')
  const connect = isMysql ? connectMysql : connectPostgres
  const administer = async (text) => {
    const admin = await connect(server)
    await admin.sql(text).finally(admin.close)
  }
  await administer(`create database ${name}${isMysql ? ' character set utf8mb4' : ''}`)
  atEnd(() => administer(`drop database ${name}${isMysql ? '' : ' with (force)'}`))
  return sqlDatabase({ engine, name, url }, () => connect(url))
}

async function sqlDatabase(database, connect) {
  const session = async () => {
    const client = await connect()
    atEnd(client.close)
    return client
  }
  return { ...database, session, sql: (await session()).sql }
}

async function connectPostgres(url) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  // The driver wants one call at a time.
  let last: Promise<unknown> = Promise.resolve()
  const sql = async (text, params) => {
    const answer = last.then(() => client.query(text, params))
    last = answer.catch(() => {})
    return [await answer].flat().at(-1).rows
  }
  return { sql, close: () => client.end() }
}

async function connectMysql(uri) {
  const options = { multipleStatements: true, supportBigNumbers: true, dateStrings: true }
  const client = (await mysql.createConnection({ uri, ...options })).on('error', () => {})
  // MariaDB's default. MySQL's refuses zero dates.
  await client.query("set sql_mode = 'STRICT_TRANS_TABLES,ERROR_FOR_DIVISION_BY_ZERO,NO_ENGINE_SUBSTITUTION'")
  return { sql: async (text, params) => (await client.query(text, params))[0], close: () => client.destroy() }
}

function connectSqlite(path) {
  const client = new Sqlite(path)
  client.pragma('journal_mode = wal')
  const sql = async (text, params) => {
    if (!params && /;\s*\S/.test(text)) return void client.exec(text)
    const statement = client.prepare(text)
    return statement.reader ? statement.all(params ?? []) : statement.run(params ?? [])
  }
  return { sql, close: () => client.close() }
}
