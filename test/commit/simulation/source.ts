/** One process's adapter to a simulated server, over a network that loses, delays and withholds. */
import { isDeepStrictEqual } from 'node:util'
import { unlessAborted } from '../../../src/runtime/async.ts'
import { EntenteError } from '../../../src/runtime/errors.ts'
import { BranchesHidden } from '../../../src/source/recovery.ts'

export const kinds = {
  preparesLate: { transactions: true, prepare: true, namesLate: true, tables: ['plain', 'plain', 'hooked'] },
  preparesEarly: { transactions: true, prepare: true, namesLate: false, tables: ['plain', 'plain', 'direct'] },
  commitsOnly: { transactions: true, prepare: false, namesLate: false, tables: ['plain', 'plain', 'plain', 'hooked'] },
  standalone: { transactions: false, prepare: false, namesLate: false, tables: ['direct'] },
}

/** `direct` has no transactions, and `hooked` a trigger. */
export const tableInfo = (table) => ({
  name: { table },
  id: table,
  view: false,
  transactional: table !== 'direct',
  capturable: table !== 'hooked',
  reaches: [],
  columns: [],
})

const deadSocketMs = 9000
const hang = (session) => new Promise((wake) => Object.assign(session, { wake }))

/** `view` is how this process is connected: `usual`, to a `standby` that hides branches, or `elsewhere`. */
export function simulatedSource(world, process, { name, kind, server: original, decoy }, view) {
  const { clock, random, weather, without } = world
  const server = view === 'elsewhere' ? decoy : original
  const assertNoStandby = () => {
    if (view === 'standby') throw new BranchesHidden(name, 'it is a standby')
  }
  const failure = (code) => new EntenteError(code, `source ${name}: no connection`)
  let epoch = 0

  /** `lost` is the code for a lost answer, and `lateMs` how long a request may linger after its sender gave up. */
  const call = (session, effect, lost = 'SOURCE_UNAVAILABLE', lateMs = 2000) =>
    process.step(async () => {
      await clock.sleep(random.below(4))
      if (!server.up || session?.cut) throw failure('SOURCE_UNAVAILABLE')
      const run = async () => {
        if (!server.up) throw failure('SOURCE_UNAVAILABLE')
        if (session) server.assertAlive(session)
        return effect()
      }
      if (!random.chance(weather.cuts)) return run().finally(() => clock.sleep(random.below(4)))
      if (session) session.cut = true
      const landing = clock.sleep(random.pick([0, 0, random.below(lateMs)])).then(() => random.chance(0.6) && run())
      landing.catch(() => {}).then(() => session && server.disconnect(session))
      if (random.chance(0.1) && !session?.aborted) await (session ? hang(session) : clock.sleep(deadSocketMs))
      await clock.sleep(random.below(4))
      throw failure(lost)
    })

  function branchOf(session, options) {
    const drop = () => {
      session.cut = true
      session.wake?.()
      clock.after(random.below(100), () => server.disconnect(session))
    }
    const put = (table, key, row) => (table.transactional ? session.writes.set(key, row) : server.put(key, row))
    const look = async (table, id) => {
      if (table.transactional) await server.lock(session, `${table.id}/${id}`)
      return server.read(session, `${table.id}/${id}`)
    }
    const swap = async (table, expected, next) => {
      const { id } = expected ?? next
      if (!isDeepStrictEqual(await look(table, id), expected)) return false
      put(table, `${table.id}/${id}`, next)
      return true
    }
    const refuse = (odds) => {
      if (!random.chance(odds) || options.lockWaitMs !== world.lockWaitMs) return
      server.end(session, false)
      throw new EntenteError('CONSTRAINT_VIOLATION', `source ${name} refuses`)
    }
    return {
      image: (table, { id }) => call(session, () => look(table, id)),
      swap: (...args) => call(session, () => swap(...args), 'SOURCE_UNAVAILABLE', 100),
      /** In place of a real update's columns and values, it gets the row's id and a function that revises the row. */
      async write({ table: { info }, match: id, assignments: revise }, journal) {
        for (;;) {
          const before = await call(session, () => look(info, id))
          const change = { table: info.name, identity: ['id'], volatile: [], before, after: revise(before) }
          if (!change.before && !change.after) return { count: 0, rows: [] }
          if (!info.transactional) await journal.intend([change])
          if (!(await call(session, () => swap(info, before, change.after), 'OUTCOME_UNKNOWN', 100))) continue
          journal?.record([change])
          return { count: 1, rows: [] }
        }
      },
      mark: (key, note = null) =>
        call(session, async () => {
          if (without.markers) return
          await server.lock(session, `marker/${key}`)
          if (server.rows.has(`marker/${key}`)) throw new EntenteError('CONFLICT', 'already settled')
          session.writes.set(`marker/${key}`, { key, outcome: 'committed', note })
        }),
      prepare(suffix = '') {
        session.preparing = true
        return call(session, () => {
          refuse(weather.refusals)
          session.preparedAs = options.name + (kind.namesLate ? suffix : '')
        })
      },
      commit: () =>
        call(
          session,
          () => {
            if (!session.preparedAs) refuse(weather.refusals)
            server.end(session, true)
          },
          'OUTCOME_UNKNOWN',
        ).finally(drop),
      rollback: () =>
        call(session, () => server.end(session, false))
          .catch((error) => session.preparing && Promise.reject(error))
          .finally(drop),
      abandon: drop,
    }
  }

  const ask = (effect) => call(undefined, effect)
  const recovery = {
    namesLate: kind.namesLate,
    identify: (identity) => (epoch = identity.epoch),
    endOlderSessions: () =>
      ask(() => {
        for (const session of server.sessions) if (session.epoch < epoch) server.disconnect(session)
      }),
    serverId: without.identity ? undefined : () => ask(() => (server === decoy ? 'decoy' : 'original')),
    prepared: () =>
      ask(() => {
        assertNoStandby()
        return server.prepared.map(({ preparedAs }) => preparedAs)
      }),
    finish: (branch, outcome) =>
      ask(() => {
        assertNoStandby()
        const session = server.prepared.find(({ preparedAs }) => preparedAs === branch)
        if (session?.connected) throw new EntenteError('CONFLICT', 'another session holds the branch')
        if (session) server.end(session, outcome === 'commit')
      }),
    install: () => ask(() => {}),
    settle: (key) => ask(() => server.alone(`marker/${key}`, (row) => row ?? { key, outcome: 'aborted', note: null })),
    markers: (prefix) => ask(() => server.markers.filter(({ key }) => key.startsWith(prefix))),
    forget: (keys) => ask(() => Promise.all(keys.map((key) => server.alone(`marker/${key}`, () => null)))),
  }

  return {
    name,
    recovery,
    capabilities: () => ask(() => ({ ...kind, advice: [], fencing: true, writable: view !== 'standby' })),
    waits: async () => [],
    describe: ({ table }) => ask(() => tableInfo(table)),
    async begin(options) {
      await unlessAborted(
        ask(() => {}),
        options.signal,
      )
      const session = server.open(epoch, options.lockWaitMs)
      options.signal.addEventListener('abort', () => Object.assign(session, { aborted: true }).wake?.())
      return branchOf(session, options)
    },
  }
}
