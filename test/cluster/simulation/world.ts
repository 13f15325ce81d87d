/** Three real gateways, with their election, calls and consistent reads, on a simulated lease, network and bank. */
import { joinCluster } from '../../../src/cluster/coordinator-client.ts'
import { lostOutcome } from '../../../src/cluster/transaction.ts'
import { createConcurrency } from '../../../src/concurrency/concurrency.ts'
import { EntenteError } from '../../../src/runtime/errors.ts'
import { defaultLimits } from '../../../src/runtime/limits.ts'
import { silentLogger as logger } from '../../../src/runtime/logger.ts'
import { randomOf, virtualClock } from '../../isolation/simulation/clock.ts'
import { readConsistently } from '../../support/consistent-read.ts'
import { simulatedLeases } from './leases.ts'
import { simulatedNetwork } from './network.ts'

const hosts = ['g1', 'g2', 'g3']
const tables = ['a', 'b'].map((source) => ({ source, table: 'account' }))
const faultsMs = 20_000
const catalog = {
  entities: new Map(),
  sources: new Map(),
  transactions: { scheduler: 'locking', deadlock: 'timeout', timeoutMs: 1e9 },
  limits: defaultLimits,
  digest: () => 'simulated',
}

/** A transfer takes 1 from `a` and then gives it to `b`. Both refuse a coordinator once a later one has fenced it. */
function simulatedBank({ clock, random }) {
  const balances = { a: 0, b: 0 }
  const applied = []
  let fence = 0
  const delay = () => clock.sleep(random.below(40))
  const assertOwner = (epoch) => {
    if (epoch !== fence) throw new EntenteError('OUTCOME_UNKNOWN', 'fenced')
  }
  return {
    applied,
    read: (source) => delay().then(() => balances[source]),
    async transfer(epoch, id) {
      assertOwner(epoch)
      balances.a--
      applied.push(id)
      await delay()
      assertOwner(epoch)
      balances.b++
    },
    async recover(epoch) {
      fence = epoch
      await delay()
      balances.b = -balances.a
    },
  }
}

export async function simulate(seed, without = {}) {
  const world = { clock: virtualClock(), random: randomOf(seed), without }
  const { clock, random } = world
  const [leases, network, bank] = [simulatedLeases(world), simulatedNetwork(world), simulatedBank(world)]
  const source = (name) => ({ name, capabilities: async () => ({ fencing: true }), recovery: { identify() {} } })
  const sources = { all: tables.map((table) => source(table.source)), get: source }
  const replicaStates = { snapshot: () => undefined }
  const violations = []
  const seen = new Set()

  async function join(host) {
    let term
    async function openServices(log) {
      const concurrency = createConcurrency({ catalog, sources, logger, clock, ownerOfBranch() {} })
      await bank.recover(log.identity.epoch)
      term = { windows: concurrency.windows, epoch: log.identity.epoch }
      const close = () => log.close().then(concurrency.close)
      return { concurrency, coordinator: { recovered() {} }, close }
    }
    const options = { catalog, sources, logger, clock, replicaStates, openServices }
    const client = await joinCluster(options, leases.storeOf(host), network.transportOf(host))
    const transfer = client.cluster.atCoordinator('transfer', async (_, id) => {
      const { windows, epoch } = term
      const window = windows.open({ id, signal: new AbortController().signal })
      await window.cover(tables)
      await bank.transfer(epoch, id).finally(() => window.close())
    })
    return { ...client, transfer }
  }

  const gateways = new Map()
  const acknowledged = []
  const refused = []
  const ifLost = () => {
    throw lostOutcome()
  }
  const sum = async () => (await bank.read('a')) + (await bank.read('b'))
  const throughout = async (pauseMs, action) => {
    for (let round = 0; clock.now() < faultsMs; round++) {
      await clock.sleep(random.below(pauseMs))
      await action(round)
    }
  }

  const write = (host) => async (round) => {
    const id = `${host}.${round}`
    await gateways
      .get(host)
      .transfer([id], { ifLost })
      .then(
        () => acknowledged.push(id),
        ({ code }) => (code === 'OUTCOME_UNKNOWN' ? seen.add('outcome unknown') : refused.push(id)),
      )
  }
  const read = (host) => async () => {
    const total = await readConsistently(gateways.get(host).concurrency.windows, tables, sum).catch((error) => {
      if (error.code === 'INTERNAL' || !error.code) throw error
    })
    if (total) violations.push(`a query at ${host} saw half of a transfer`)
    if (total === 0) seen.add(`read at a ${gateways.get(host).cluster.role}`)
  }
  const faults = [
    (host) => leases.cutOff(host, random.below(6000)),
    (host) => network.cut(host),
    (host) => network.stall(host, random.below(4000)),
    async (host) => {
      await gateways.get(host).close()
      for (let joined; !joined; await clock.sleep(100)) {
        joined = await join(host).catch(() => undefined)
        if (joined) gateways.set(host, joined)
      }
    },
  ]

  async function play() {
    await Promise.all(hosts.map(async (host) => gateways.set(host, await join(host))))
    await Promise.all([
      ...hosts.flatMap((host) => [throughout(400, write(host)), throughout(400, read(host))]),
      throughout(3000, () => random.pick(faults)(random.pick(hosts))),
    ])
    await clock.sleep(12_000)
    const roles = hosts.map((host) => gateways.get(host).cluster.role).sort()
    if (roles.join() !== 'coordinator,follower,follower') violations.push(`the gateways settled as ${roles}`)
    await Promise.all([...gateways.values()].map((gateway) => gateway.close()))
  }

  await clock.run(play())
  const applied = new Set(bank.applied)
  if (applied.size < bank.applied.length) violations.push('a transfer was applied twice')
  if (!acknowledged.every((id) => applied.has(id))) violations.push('an acknowledged transfer is missing')
  if (refused.some((id) => applied.has(id))) violations.push('a refused transfer took effect')
  if (leases.row.epoch > 1) seen.add('takeover')
  return { violations, seen, history: bank.applied }
}
