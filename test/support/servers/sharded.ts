/** MongoDB deployments of several processes, each for one test file: a sharded cluster, and a replica set of three. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { closeSync, existsSync, openSync, readFileSync, rmSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { MongoClient } from 'mongodb'
import { vi } from 'vitest'
import { atEnd } from '../databases.ts'
import { temporaryFolder } from '../folders.ts'
import { freePort } from './local.ts'
import { boundToParent, programs } from './programs.ts'

const [mongod] = programs.mongoStandalone?.serve('', 0) ?? []
const mongos = mongod && join(dirname(mongod), 'mongos')
const patience = { timeout: 90_000, interval: 100 }

/** For `describe.runIf(canShard)`. Not every distribution of MongoDB has `mongos`. */
export const canShard = Boolean(mongos && existsSync(mongos))

async function startProcess(commandFor) {
  const [folder, port] = [temporaryFolder('mongo'), await freePort()]
  const log = join(folder, 'log')
  const output = openSync(log, 'a')
  const [command, ...args] = boundToParent(commandFor(folder, port))
  const child = spawn(command, args, { stdio: ['ignore', output, output] })
  closeSync(output)
  const exited = once(child, 'exit')
  const host = `127.0.0.1:${port}`
  const client = new MongoClient(`mongodb://${host}`, { directConnection: true, serverSelectionTimeoutMS: 500 })
  const kill = async () => {
    child.kill('SIGKILL')
    await exited
  }
  atEnd(async () => {
    await client.close()
    await kill()
    rmSync(folder, { recursive: true, force: true, maxRetries: 5 })
  })
  const admin = (command) => client.db('admin').command(command)
  const ended = exited.then(() => new Error(`${command} has ended:\n${readFileSync(log, 'utf8').slice(-2000)}`))
  const started = await Promise.race([ended, vi.waitFor(() => client.connect(), patience)])
  if (started instanceof Error) throw started
  return { host, admin, kill }
}

/** Resolves once the first member is the primary. Each member has `host`, `admin(command)` and `kill()`. */
export async function startReplicaSet(name, size, flags = []) {
  const serve = (folder, port) => [...programs.mongoStandalone.serve(folder, port), `--replSet=${name}`, ...flags]
  const members = await Promise.all(Array.from({ length: size }, () => startProcess(serve)))
  const [first] = members
  const hosts = members.map(({ host }) => host)
  await first.admin({
    replSetInitiate: {
      _id: name,
      members: hosts.map((host, _id) => ({ _id, host, priority: _id === 0 ? 2 : 1 })),
      settings: { electionTimeoutMillis: 2000, heartbeatIntervalMillis: 500 },
    },
  })
  await vi.waitUntil(async () => (await first.admin({ hello: 1 })).isWritablePrimary, patience)
  return { members, address: `${name}/${hosts}`, url: `mongodb://${hosts}` }
}

/**
 * The shards `east` and `west` behind two routers, whose URLs are `url` and `otherUrl`. With a `keyFile` it checks
 * privileges, and `ownerUrl` logs in as a user who has them all.
 */
export async function startSharded({ keyFile = undefined } = {}) {
  const flags = keyFile ? [`--keyFile=${keyFile}`] : []
  const [config, ...shards] = await Promise.all([
    startReplicaSet('settings', 1, ['--configsvr', ...flags]),
    ...['east', 'west'].map((name) =>
      startReplicaSet(name, 1, ['--shardsvr', '--setParameter=orphanCleanupDelaySecs=0', ...flags]),
    ),
  ])
  const route = (_, port) => [
    mongos,
    `--configdb=${config.address}`,
    `--port=${port}`,
    '--bind_ip=127.0.0.1',
    '--nounixsocket',
    ...flags,
  ]
  const routers = await Promise.all([startProcess(route), startProcess(route)])
  if (keyFile) await routers[0].admin({ createUser: 'owner', pwd: 'hunter2', roles: ['root'] })
  const [url, otherUrl] = routers.map(({ host }) => `mongodb://${host}`)
  const ownerUrl = keyFile ? `${url.replace('//', '//owner:hunter2@')}/?authSource=admin` : url
  const owner = await MongoClient.connect(ownerUrl)
  try {
    for (const { address } of shards) await owner.db('admin').command({ addShard: address })
  } finally {
    await owner.close()
  }
  return { url, otherUrl, ownerUrl }
}
