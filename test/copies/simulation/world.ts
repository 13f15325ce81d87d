/**
 * The real backlogs, catch-up scheduler, source monitor and choice of replicas, over three simulated sources and a
 * simulated log. Each key's value is a counter, so a stale read is one that is too small.
 */
import { ReplicaGroups } from '../../../src/replication/groups.ts'
import { ReplicaManager } from '../../../src/replication/replica-manager.ts'
import { readOnReplicas } from '../../../src/replication/replica-reads.ts'
import { openReplicaStates } from '../../../src/replication/replica-states.ts'
import { EntenteError } from '../../../src/runtime/errors.ts'
import { silentLogger as logger } from '../../../src/runtime/logger.ts'
import { always } from '../../../src/values/filter.ts'
import { emptyDisk, simulatedLog } from '../../commit/simulation/log.ts'
import { randomOf, virtualClock } from '../../isolation/simulation/clock.ts'

const names = ['a', 'b', 'c']
const keys = [0, 1, 2, 3, 4, 5]
const faultsMs = 15_000

function catalogOf(write, backlogRows) {
  const common = { where: always, fields: new Set() }
  const members = names.map((name) => ({
    kind: 'part',
    name,
    source: name,
    table: { table: 't' },
    fixed: [],
    ...common,
  }))
  const from = { kind: 'replicas', write, localWrites: false, members, ...common }
  const entity = { name: 't', key: [{ name: 'id', type: 'int' }], from }
  return { entities: new Map([['t', entity]]), sources: new Map(), limits: { backlogRows } }
}

function mutex() {
  let last = Promise.resolve()
  return (work) => {
    const done = last.then(work)
    last = done.catch(() => {})
    return done
  }
}

export async function simulate(seed, without = {}) {
  const [clock, random] = [virtualClock(), randomOf(seed)]
  const world = { clock, random, without, disk: emptyDisk(), weather: { diskFaults: 0.03 } }
  const catalog = catalogOf(seed % 2 ? 'majority' : 'primary', seed % 3 ? 100 : 2)
  const rows = Object.fromEntries(names.map((name) => [name, keys.map(() => 0)]))
  const downUntilMs = Object.fromEntries(names.map((name) => [name, 0]))
  const acknowledged = keys.map(() => 0)
  const violations = []
  const seen = new Set()

  /** One coordinator process, from its start to its crash. */
  async function start() {
    const process = { dead: false, step: (work) => work() }
    const locked = mutex()
    async function reach(...replicas) {
      await clock.sleep(random.below(30))
      const isDown = ({ sources: [name] }) => clock.now() < downUntilMs[name]
      if (process.dead || replicas.some(isDown)) throw new EntenteError('SOURCE_UNAVAILABLE', 'no connection')
      return replicas.map(({ sources: [name] }) => rows[name])
    }
    const sources = { all: names.map((name) => ({ name, ping: () => reach({ sources: [name] }) })), known() {} }
    const states = openReplicaStates(new ReplicaGroups(catalog), sources, logger, clock)
    const [{ group }] = states.groups.replicas

    /** As `ReplicaRepair` does, it reads under the lock and writes after giving that up. */
    function repairOf(_, backlog) {
      const readOriginals = async () => [...(await reach(states.forTransaction(group)[0]))[0]]
      async function copy(some, whenLocked = () => {}) {
        const originals = await locked(() => Promise.resolve(whenLocked()).then(readOriginals))
        const [target] = await reach(backlog.replica)
        for (const key of some) target[key] = originals[key]
      }
      return {
        async catchUp(missedRows) {
          let versions
          await copy(
            missedRows.map(({ key: [id] }) => id),
            () => {
              versions = missedRows.map(({ version }) => version)
            },
          )
          for (const [index, row] of missedRows.entries()) backlog.settle(row, versions[index], clock.now())
          seen.add('catch-up')
        },
        async rebuild(rebuild) {
          rebuild.started = true
          await copy(keys)
          backlog.finish(rebuild)
          seen.add('rebuild')
        },
      }
    }

    const coordinator = { observeReplicas: async () => {}, checkIdentity: async () => {} }
    const log = simulatedLog(world, process)
    const windows = { assertClear() {} }
    const manager = new ReplicaManager({
      catalog,
      sources,
      replicaStates: states,
      coordinator,
      log,
      windows,
      logger,
      clock,
      repairOf,
    })
    await manager.start({})

    return {
      manager,
      /** As a transaction does, it logs what the other replicas miss before it commits. */
      increment: (key) =>
        locked(async () => {
          const written = states.forTransaction(group)
          const value = (await reach(written[0]))[0][key] + 1
          const others = group.replicas.filter((replica) => !written.includes(replica))
          await Promise.all(others.map((replica) => manager.recordMissed(replica, [[key]])))
          for (const table of await reach(...written)) table[key] = value
          acknowledged[key]++
        }),
      async read(key) {
        const run = async (readable) => (await reach(group.replicas.find(({ form }) => readable(form))))[0][key]
        for (;;) {
          const outcome = await readOnReplicas(states, false, new AbortController().signal, run)
          if (outcome !== 'replica-changed') return outcome
          seen.add(outcome)
        }
      },
      async crash() {
        process.dead = true
        states.health.close()
        void manager.close(async () => {})
      },
    }
  }

  const unlessRefused = (work) =>
    work.catch((error) => {
      if (!['SOURCE_UNAVAILABLE', 'LOG_UNAVAILABLE', 'OUTCOME_UNKNOWN'].includes(error.code)) throw error
    })
  const throughout = async (pauseMs, action) => {
    while (clock.now() < faultsMs) await clock.sleep(random.below(pauseMs)).then(action)
  }

  async function play() {
    let coordinator = await start()
    const write = () => unlessRefused(coordinator.increment(random.pick(keys)))
    async function read() {
      const key = random.pick(keys)
      const least = acknowledged[key]
      if ((await unlessRefused(coordinator.read(key))) < least) violations.push('a query missed an acknowledged write')
    }
    async function fault() {
      if (random.chance(0.6)) downUntilMs[random.pick(names)] = clock.now() + random.below(4000)
      else coordinator = await coordinator.crash().then(start)
    }
    await Promise.all([throughout(300, write), throughout(300, write), throughout(100, read), throughout(2000, fault)])
    world.weather.diskFaults = 0
    await clock.sleep(15_000)
    for (const { copy, state } of await coordinator.manager.status()) {
      if (state !== 'current') violations.push(`${copy} is still ${state}`)
      else if (rows[copy].join() !== acknowledged.join()) violations.push(`${copy} lacks an acknowledged write`)
    }
    await coordinator.crash()
  }

  await clock.run(play())
  return { violations, seen, history: acknowledged }
}
