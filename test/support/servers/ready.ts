import { setTimeout as sleep } from 'node:timers/promises'
import { MongoClient } from 'mongodb'
import mysql from 'mysql2/promise'
import pg from 'pg'

const startMsMax = 90_000
const notYetInitialized = 94

async function mongoAdmin(url, use) {
  const client = new MongoClient(url, { directConnection: true, serverSelectionTimeoutMS: 500 })
  try {
    return await use(client.db('admin'))
  } finally {
    await client.close()
  }
}

async function reachPostgres(url) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  await client.end()
}

const reachMysql = async (url) => (await mysql.createConnection(url)).end()

async function reachGalera(url) {
  const client = await mysql.createConnection(url)
  const [[{ Value }]] = await client.query("show status like 'wsrep_local_state_comment'").finally(() => client.end())
  if (Value !== 'Synced') throw new Error(`the node is ${Value}`)
}

const reachMongo = (url, member?) =>
  mongoAdmin(url, async (admin) => {
    if (member) {
      await admin.command({ replSetGetStatus: 1 }).catch((error) => {
        if (error.code !== notYetInitialized) throw error
        return admin.command({ replSetInitiate: { _id: 'rs0', members: [{ _id: 0, host: member }] } })
      })
    }
    if (!(await admin.command({ hello: 1 })).isWritablePrimary) throw new Error('there is no primary yet')
  })

const attempts = {
  postgres: reachPostgres,
  postgresNoPrepare: reachPostgres,
  postgres18: reachPostgres,
  pgbouncer: reachPostgres,
  galera: reachGalera,
  mysql: reachMysql,
  mysql8: reachMysql,
  mongo: reachMongo,
  mongoStandalone: (url) => reachMongo(url),
}

/**
 * Resolves once the server takes writes. A new MongoDB becomes a replica set of one, which knows itself
 * as `member`. `check` throws if there is no point in waiting longer.
 */
export async function untilReady(engine, url, { member = new URL(url).host, check = () => {} } = {}) {
  const deadline = Date.now() + startMsMax
  for (;;) {
    try {
      return await attempts[engine](url, member)
    } catch (cause) {
      check()
      if (Date.now() > deadline) throw new Error(`${engine} did not start: ${cause.message}`, { cause })
      await sleep(50)
    }
  }
}
