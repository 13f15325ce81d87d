/**
 * Measures what a request costs through a follower, against the same request at the coordinator, and that against a
 * lone process with its log in SQLite. Each gateway is a process of its own, and is asked over HTTP.
 *
 *   npm run build && POSTGRES_URL=… MYSQL_URL=… npx tsx bench/gateways.ts [rounds]
 *
 * It makes a database on each server, and drops both at the end. It fails if an answer is ever wrong.
 */
import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { randomBytes, randomInt } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { Agent, createServer, request } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import mysql from 'mysql2/promise'
import pg from 'pg'
import { openFederation } from '../dist/src/index.js'

const half = 500
const requestsPerTurn = 160
const clientCounts = [1, 16]
const agent = new Agent({ keepAlive: true })

const add = (name, by) => `${name}: update_account_by_pk(pk_columns: { id: $${name} }, _inc: { balance: ${by} }) { id }`
const north = () => randomInt(half)
const jobs = {
  'row by key': {
    query: 'query ($a: Int!) { account_by_pk(id: $a) { id balance } }',
    variables: () => ({ a: north() }),
    check: (data, { a }) => assert.equal(data.account_by_pk.id, a),
  },
  'total of two sources': {
    query: '{ account_aggregate { aggregate { sum { balance } } } }',
    variables: () => ({}),
    check: (data) => assert.equal(data.account_aggregate.aggregate.sum.balance, '0'),
  },
  'write at one source': {
    query: `mutation ($a: Int!) { ${add('a', 0)} }`,
    variables: () => ({ a: north() }),
    check: (data, { a }) => assert.equal(data.a.id, a),
  },
  'transfer between two': {
    query: `mutation ($a: Int!, $b: Int!) { ${add('a', -1)} ${add('b', 1)} }`,
    variables: () => ({ a: north(), b: half + north() }),
    check: (data, { a, b }) => assert.deepEqual([data.a.id, data.b.id], [a, b]),
  },
}
jobs['total, beside transfers'] = { ...jobs['total of two sources'], beside: jobs['transfer between two'] }

async function beGateway(config) {
  const federation = await openFederation(config)
  const server = createServer(federation.handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  process.on('message', () => process.send(process.cpuUsage()))
  process.on('disconnect', () => federation.close().then(() => process.exit()))
  process.send(server.address().port)
}

async function startGateway(config) {
  const child = fork(import.meta.filename, ['gateway', JSON.stringify(config)])
  const [port] = await once(child, 'message')
  async function cpuMicroseconds() {
    child.send('cpu')
    const [{ user, system }] = await once(child, 'message')
    return user + system
  }
  async function ask({ query, variables: draw, check }) {
    const variables = draw()
    const sent = request({ host: '127.0.0.1', port, agent, method: 'POST', path: '/graphql' })
    sent.setHeader('content-type', 'application/json').end(JSON.stringify({ query, variables }))
    const { data, errors } = await json((await once(sent, 'response'))[0])
    assert.ifError(errors)
    check(data, variables)
  }
  async function stop() {
    child.disconnect()
    await once(child, 'exit')
  }
  return { ask, cpuMicroseconds, stop }
}

/** The time for a turn's requests, and the processor time that they took in the process that coordinates. */
async function turn(gateway, coordinator, job, clients) {
  const cpu = await coordinator.cpuMicroseconds()
  const began = performance.now()
  let left = requestsPerTurn
  const client = async () => {
    while (left-- > 0) await gateway.ask(job)
  }
  const disturb = async () => {
    while (job.beside && left > 0) await coordinator.ask(job.beside)
  }
  const disturbing = disturb()
  await Promise.all(Array.from({ length: clients }, client))
  const ms = performance.now() - began
  await disturbing
  return { ms, cpu: (await coordinator.cpuMicroseconds()) - cpu }
}

function summary(ratios) {
  const sorted = ratios.toSorted((a, b) => a - b)
  const at = (share) => sorted[Math.round(share * (sorted.length - 1))].toFixed(2)
  return `${at(0.5)} (${at(0.25)}–${at(0.75)})`
}

async function compare({ lone, coordinator, follower }, rounds) {
  const ways = [
    [lone, lone],
    [coordinator, coordinator],
    [follower, coordinator],
  ]
  console.log('Medians of the rounds, with their quartiles.\n')
  console.log(
    '| request | clients | time, coordinator / lone | time, follower / coordinator | load on the coordinator |',
  )
  console.log('|---|---|---|---|---|')
  for (const [name, job] of Object.entries(jobs)) {
    for (const way of ways) for (let warm = 0; warm < 4; warm++) await turn(...way, job, 16)
    for (const clients of clientCounts) {
      const results = []
      for (let round = 0; round < rounds; round++) {
        const turns = []
        for (const index of [0, 1, 2].map((step) => (step + round) % 3))
          turns[index] = await turn(...ways[index], job, clients)
        results.push(turns)
      }
      const ratio = (above, below, measure) =>
        summary(results.map((turns) => turns[above][measure] / turns[below][measure]))
      console.log(
        `| ${name} | ${clients} | ${ratio(1, 0, 'ms')} | ${ratio(2, 1, 'ms')} | ${job.beside ? '' : ratio(2, 1, 'cpu')} |`,
      )
    }
  }
}

async function run(url, ...statements) {
  const client = url.startsWith('postgres') ? new pg.Client(url) : await mysql.createConnection(url)
  if (client instanceof pg.Client) await client.connect()
  try {
    for (const statement of statements) await client.query(statement)
  } finally {
    await client.end()
  }
}

async function main(rounds) {
  const servers = [process.env.POSTGRES_URL, process.env.MYSQL_URL]
  if (!servers.every(Boolean)) throw new Error('set POSTGRES_URL and MYSQL_URL to servers that may be loaded')
  const name = `bench_${randomBytes(6).toString('hex')}`
  const folder = mkdtempSync(join(tmpdir(), 'entente-'))
  const urls = servers.map((url) => Object.assign(new URL(url), { pathname: `/${name}` }).href)
  const gateways = {}
  try {
    for (const [index, url] of urls.entries()) {
      const rows = Array.from({ length: half }, (_, offset) => `(${index * half + offset}, 0)`)
      await run(servers[index], `create database ${name}`)
      await run(
        url,
        'create table account (id int primary key, balance int not null)',
        `insert into account values ${rows}`,
      )
    }
    const union = [
      { source: 'north', table: 'account', where: { id: { _lt: half } } },
      { source: 'south', table: 'account', where: { id: { _gte: half } } },
    ]
    const withLog = (log) => ({
      sources: { north: { url: urls[0] }, south: { url: urls[1] } },
      entities: { account: { key: ['id'], fields: { id: 'int', balance: 'int' }, from: { union } } },
      transactions: { log },
    })
    gateways.lone = await startGateway(withLog(`sqlite:${join(folder, 'log.db')}`))
    gateways.coordinator = await startGateway(withLog(urls[0]))
    gateways.follower = await startGateway(withLog(urls[0]))
    await compare(gateways, rounds)
  } finally {
    agent.destroy()
    for (const gateway of Object.values(gateways).reverse()) await gateway.stop()
    await run(servers[0], `drop database if exists ${name} with (force)`)
    await run(servers[1], `drop database if exists ${name}`)
    rmSync(folder, { recursive: true })
  }
}

const [first, second] = process.argv.slice(2)
await (first === 'gateway' ? beGateway(JSON.parse(second)) : main(Number(first ?? 9)))
