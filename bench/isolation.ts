/**
 * Measures how soon a deadlock through two servers is broken, and each scheduler's throughput and restarts.
 *
 *   npm run build && POSTGRES_URL=… MYSQL_URL=… npx tsx bench/isolation.ts [seconds for each turn of a setting]
 *
 * It makes a database on each server, and drops both at the end. It fails if a total is ever wrong.
 */
import assert from 'node:assert/strict'
import { randomBytes, randomInt } from 'node:crypto'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { openFederation } from '../dist/src/index.js'

const seconds = Number(process.argv[2] ?? 2)
const passes = 2
const clients = 32
const accounts = 10_000
const rings = 20
const settings = [
  ...['detect', 'wait-die', 'wound-wait', 'timeout'].map((deadlock) => ({ scheduler: 'locking', deadlock })),
  ...['detect', 'timeout'].map((deadlock) => ({ scheduler: 'timestamp', deadlock })),
  ...['detect', 'wait-die', 'wound-wait', 'timeout'].map((deadlock) => ({ scheduler: 'optimistic', deadlock })),
  { scheduler: 'locking', deadlock: 'detect', declared: true },
]

const { POSTGRES_URL, MYSQL_URL } = process.env
if (!POSTGRES_URL || !MYSQL_URL) throw new Error('set POSTGRES_URL and MYSQL_URL to servers that may be loaded')

const name = `bench_${randomBytes(6).toString('hex')}`
const folder = mkdtempSync(join(tmpdir(), 'entente-'))
const urls = [POSTGRES_URL, MYSQL_URL].map((url) => Object.assign(new URL(url), { pathname: `/${name}` }).href)
const half = accounts / 2

async function connect(url) {
  if (!url.startsWith('postgres')) return mysql.createConnection(url)
  const client = new pg.Client(url)
  await client.connect()
  return client
}

async function run(url, ...statements) {
  const client = await connect(url)
  try {
    for (const statement of statements) await client.query(statement)
  } finally {
    await client.end()
  }
}

function open(transactions) {
  const union = [
    { source: 'near', table: 'account', where: { id: { _lt: half } } },
    { source: 'far', table: 'account', where: { id: { _gte: half } } },
  ]
  return openFederation({
    name,
    sources: { near: { url: urls[0] }, far: { url: urls[1] } },
    entities: { account: { key: ['id'], fields: { id: 'int', balance: 'int' }, from: { union } } },
    transactions: { ...transactions, log: `sqlite:${join(folder, 'log.db')}` },
  })
}

const percentile = (values, share) => values.toSorted((a, b) => a - b)[Math.ceil(values.length * share) - 1]
const setBalance = (tx, id, balance) => tx.update('account', { where: { id: { _eq: id } }, _set: { balance } })
const touch = (tx, id) => tx.update('account', { where: { id: { _eq: id } }, _inc: { balance: 0 } })

/** The time from the request that closes the ring until its victim has rolled back and runs again. */
async function breakRing(federation, locals) {
  const lock = (site, id) => locals[site].query(`select id from account where id = ${site * half + id} for update`)
  const times = {}
  const global = (site, pauseMs) => {
    let runs = 0
    return federation.transaction(async (tx) => {
      if (runs++ > 0) times.broken ??= performance.now()
      await touch(tx, site * half)
      if (runs === 1) {
        await sleep(pauseMs)
        times.closed = performance.now()
      }
      await touch(tx, (1 - site) * half + 1)
    })
  }
  const local = async (site) => {
    await locals[site].query('begin')
    await lock(site, 1)
    await sleep(100)
    await lock(site, 0)
    await locals[site].query('commit')
  }
  await Promise.all([global(0, 150), global(1, 200 + randomInt(1000)), local(0), local(1)])
  return times.broken - times.closed
}

async function measureRings() {
  const federation = await open({})
  const locals = await Promise.all(urls.map(connect))
  const times = []
  try {
    await federation.transaction((tx) => touch(tx, 0).then(() => touch(tx, half)))
    while (times.length < rings) times.push(await breakRing(federation, locals))
  } finally {
    await Promise.all([federation.close(), ...locals.map((local) => local.end())])
  }
  const [median, most] = [0.5, 1].map((share) => Math.round(percentile(times, share)))
  console.log(`A ring through two servers and two local transactions, ${rings} times:`)
  console.log(`broken after ${median} ms (median), ${most} ms at most\n`)
}

/** Every client reads two of the first `rows` accounts, half of which are at each server, and moves 1 between them. */
async function measureTransfers({ declared, ...transactions }, rows, tally) {
  const federation = await open(transactions)
  const account = (nth) => (nth % 2) * half + (nth >> 1)
  const everyClient = (action) => Promise.all(Array.from({ length: clients }, (_, client) => action(client)))

  async function transfer() {
    const first = randomInt(rows)
    const [from, to] = [account(first), account((first + 1 + randomInt(rows - 1)) % rows)]
    const locks = declared ? [from, to].map((id) => ({ entity: 'account', key: { id }, mode: 'update' })) : []
    const began = performance.now()
    const body = async (tx) => {
      tally.runs++
      const [payer, payee] = [await tx.get('account', { id: from }), await tx.get('account', { id: to })]
      await setBalance(tx, from, payer.balance - 1)
      await setBalance(tx, to, payee.balance + 1)
    }
    try {
      await federation.transaction(body, { locks })
      tally.latencies.push(performance.now() - began)
    } catch (error) {
      if (!error.retryable) throw error
      tally.failed++
    }
  }

  try {
    // Fills the pools.
    await everyClient((nth) => federation.transaction((tx) => touch(tx, account(nth))))
    const began = performance.now()
    await everyClient(async () => {
      while (performance.now() - began < seconds * 1000) await transfer()
    })
    tally.ms += performance.now() - began
    const balances = await federation.find('account', { fields: ['balance'] })
    const total = balances.reduce((sum, { balance }) => sum + balance, 0)
    assert.equal(total, 0)
  } finally {
    await federation.close()
  }
}

const newTally = () => ({ ms: 0, runs: 0, failed: 0, latencies: [] })
const rateOf = ({ latencies, ms }) => (latencies.length * 1000) / ms

/** The settings take turns, so that a change in the machine's speed falls on all of them. */
async function compareSettings(rows) {
  const tallies = settings.map(newTally)
  for (let pass = 0; pass < passes; pass++) {
    for (const [index, setting] of settings.entries()) await measureTransfers(setting, rows, tallies[index])
  }
  console.log(`${clients} clients on ${rows} rows\n`)
  console.log('| scheduler | deadlock | commits/s | against the default | restarts per commit | p99 ms | failed |')
  console.log('|---|---|--:|--:|--:|--:|--:|')
  for (const [index, { scheduler, deadlock, declared }] of settings.entries()) {
    const tally = tallies[index]
    const { runs, failed, latencies } = tally
    const cells = [
      declared ? `${scheduler}, locks declared` : scheduler,
      deadlock,
      Math.round(rateOf(tally)),
      (rateOf(tally) / rateOf(tallies[0])).toFixed(2),
      ((runs - latencies.length - failed) / latencies.length).toFixed(2),
      Math.round(percentile(latencies, 0.99)),
      failed,
    ]
    console.log(`| ${cells.join(' | ')} |`)
  }
  console.log()
}

try {
  for (const [site, server] of [POSTGRES_URL, MYSQL_URL].entries()) {
    const rows = Array.from({ length: half }, (_, nth) => `(${site * half + nth}, 0)`)
    await run(server, `create database ${name}`)
    await run(urls[site], 'create table account (id int primary key, balance int not null)')
    await run(urls[site], `insert into account values ${rows}`)
  }
  await measureRings()
  await measureTransfers(settings[0], accounts, newTally())
  await compareSettings(accounts)
  await compareSettings(10)
} finally {
  await run(POSTGRES_URL, `drop database if exists ${name} with (force)`)
  await run(MYSQL_URL, `drop database if exists ${name}`)
  rmSync(folder, { recursive: true })
}
