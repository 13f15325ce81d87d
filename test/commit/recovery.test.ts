import { spawnSync } from 'node:child_process'
import { describe, expect, it } from 'vitest'
import { branchName, tagOf } from '../../src/commit/names.ts'
import { openInspector } from '../../src/commit/recovery/inspector.ts'
import { silentLogger } from '../../src/runtime/logger.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import {
  audit,
  configOf,
  createBanks,
  eventually,
  hasKinds,
  leftovers,
  newAccount,
  openWatched,
  routeOf,
} from './support/banks.ts'
import { exhaustive } from './support/mixes.ts'
import { startVictim } from './support/processes.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

const preparedAt = async (banks) => (await Promise.all(banks.map((bank) => bank.prepared()))).flat()
const read = async (federation, entity) => outcomeOf(await federation.graphql(`{ ${entity} { id } }`))
const answered = 'committed'

async function behindProxy(bank) {
  const proxy = await startProxy(bank.url)
  bank.source.url = proxy.url
  return proxy
}

describe.runIf(hasKinds('postgres', 'mysql', 'mongo', 'postgresNoPrepare'))('recovery', () => {
  it('touches neither a live transaction nor the branches of another coordinator', async () => {
    const banks = await createBanks(['postgres', 'mysql', 'sqlite'])
    const [ours, theirs] = [await openWatched(configOf(banks)), await openWatched(configOf(banks))]
    const id = await newAccount(banks)
    let prepared = []
    ours.at(`before ${banks[2].name}.commit`, async () => {
      await Promise.all([ours.coordinator.recover(), theirs.coordinator.recover()])
      prepared = await preparedAt(banks)
    })
    expect(outcomeOf(await transfer(ours, routeOf(banks), id))).toBe('committed')
    expect([prepared.length, await audit(banks, id)]).toEqual([2, 'whole'])
  })

  it('finishes the branches of two databases of one server in one pass', async () => {
    const banks = await createBanks(['postgres', 'postgres', 'mysql', 'mysql'])
    const config = configOf(banks)
    const id = await newAccount(banks)
    const victim = await startVictim(config)
    await victim.ask({ id, route: routeOf(banks), haltAt: 'after log.add #1' })
    await victim.kill()
    expect(new Set(await preparedAt(banks)).size).toBe(4)
    const { coordinator } = await openWatched(config)
    expect((await coordinator.recover()).transactions).toEqual([])
    expect([await audit(banks, id), coordinator.counters.recovered]).toEqual(['whole', 1])
  })

  it('does not take a MySQL branch for finished while another session holds it', async () => {
    const [bank] = await createBanks(['mysql'])
    const { coordinator } = await openWatched(configOf([bank]))
    const id = coordinator.nextId()
    const xid = `'${branchName(id, tagOf(bank.name))}'`
    const holder = await bank.session()
    await holder.sql('set @unused = 0 /*!80029 , xa_detach_on_prepare = off */')
    await holder.sql(`xa start ${xid}; insert into account values (1, 1, null); xa end ${xid}; xa prepare ${xid}`)
    expect((await coordinator.recover()).transactions).toMatchObject([{ id, state: 'rolling-back' }])
    holder.close()
    await eventually(() => bank.prepared()).toEqual([])
    expect(await bank.row(1)).toBeUndefined()
  })

  it('frees what a dead coordinator left open, by the time that it is ready', async () => {
    const banks = await createBanks(['mongo', 'mysql', 'postgres'])
    const config = configOf(banks)
    const id = await newAccount(banks)
    const victim = await startVictim(config)
    await victim.ask({ id, route: routeOf(banks), haltAt: `before ${banks[0].name}.commit #1` })
    await victim.kill()
    const write = (maxTimeMS) =>
      banks[0].db.collection('account').updateOne({ _id: id }, { $set: { note: 'x' } }, { maxTimeMS })
    await expect(write(100)).rejects.toThrow(/time limit/)
    await open(config)
    await write(2000)
    await eventually(() => preparedAt(banks)).toEqual([])
    expect(await audit(banks, id)).toBe('absent')
  })

  it('finishes a source that was down in phase two, and meanwhile keeps only its table from readers', async () => {
    const banks = await createBanks(['mysql', 'postgres'])
    const [first, second] = routeOf(banks)
    await banks[1].sql('create table other (id integer primary key)')
    const proxy = await behindProxy(banks[1])
    const config = configOf(banks)
    config.entities.other = { key: ['id'], fields: { id: 'int' }, from: { source: second, table: 'other' } }
    const federation = await openWatched(config)
    const id = await newAccount(banks)
    federation.at(`before ${second}.commit`, proxy.cut)
    expect(outcomeOf(await transfer(federation, [first, second], id))).toBe('committed')

    const { transactions, unreachable } = await openInspector(federation.internals.engine).list()
    expect([transactions, unreachable]).toMatchObject([[{ state: 'committing', choices: [] }], [second]])
    const held = {}
    await new Promise((reached) => {
      federation.at(
        `before ${second}.finish`,
        () => new Promise((release) => reached(Object.assign(held, { release }))),
      )
      proxy.heal()
    })
    await eventually(() => read(federation, 'other')).toBe(answered)
    expect([await read(federation, first), await read(federation, second)]).toEqual([answered, 'SOURCE_UNAVAILABLE'])
    await expect(federation.transaction((tx) => tx.get(second, { id }))).rejects.toThrow(transactions[0].id)
    held.release()
    await eventually(() => read(federation, second)).toBe(answered)
    expect(await audit(banks, id)).toBe('whole')
  })

  it.runIf(exhaustive)('answers when a source hangs in phase two, and finishes it when it wakes', async () => {
    const banks = await createBanks(['mysql', 'postgres'])
    const proxy = await behindProxy(banks[1])
    const federation = await openWatched(configOf(banks))
    const id = await newAccount(banks)
    federation.at(`before ${banks[1].name}.commit`, proxy.hang)
    expect(outcomeOf(await transfer(federation, routeOf(banks), id))).toBe('committed')
    expect(await read(federation, banks[1].name)).toBe('SOURCE_UNAVAILABLE')
    proxy.heal()
    await eventually(() => read(federation, banks[1].name)).toBe(answered)
    expect(await audit(banks, id)).toBe('whole')
  })

  /** The decider's commit takes effect or not, and the source is then out of reach. */
  async function inDoubt(commits) {
    const banks = await createBanks(['postgres', 'postgresNoPrepare'])
    const proxy = await behindProxy(banks[1])
    const federation = await openWatched(configOf(banks))
    const id = await newAccount(banks)
    federation.at(`before ${banks[1].name}.commit`, () => {
      proxy.intercept = (_, direction) => {
        if (commits && direction === 'sent') return
        proxy.intercept = undefined
        proxy.cut()
        return 'cut'
      }
    })
    const send = () => transfer(federation, routeOf(banks), id, { idempotencyKey: 'key' })
    expect([outcomeOf(await send()), outcomeOf(await send())]).toEqual(['OUTCOME_UNKNOWN', 'OUTCOME_UNKNOWN'])
    expect(await read(federation, banks[0].name)).toBe('SOURCE_UNAVAILABLE')
    const [transaction] = (await federation.coordinator.list()).transactions
    expect(transaction).toMatchObject({ state: 'in-doubt', choices: ['commit', 'rollback'] })
    return { banks, proxy, coordinator: federation.coordinator, id, send, transaction }
  }

  it('learns a decision whose answer was lost, once its source is back', async () => {
    const { banks, proxy, id, send } = await inDoubt(true)
    proxy.heal()
    await eventually(() => audit(banks, id)).toBe('whole')
    expect([outcomeOf(await send()), await audit(banks, id)]).toEqual(['committed', 'whole'])
    await eventually(() => leftovers(banks)).toEqual([])
  })

  it('lets an operator decide while the decider is out of reach', async () => {
    const { banks, coordinator, id, transaction } = await inDoubt(false)
    expect((await coordinator.show(transaction.id)).decider).toEqual({ source: banks[1].name, marker: 'unreachable' })
    await coordinator.resolve(transaction.id, 'rollback')
    expect([await audit(banks, id), await preparedAt(banks)]).toEqual(['absent', []])
    await expect(coordinator.show(transaction.id)).rejects.toMatchObject({ code: 'BAD_INPUT' })
  })

  it('reports the branches of a lost log, and leaves them to an operator', async () => {
    const banks = await createBanks(['postgres', 'mongo'])
    const id = await newAccount(banks)
    const victim = await startVictim(configOf(banks))
    await victim.ask({ id, route: routeOf(banks), haltAt: `before ${banks[0].name}.commit #1` })
    await victim.kill()
    const warnings = []
    const logger = { ...silentLogger, warn: (_, message) => warnings.push(message) }
    const { coordinator } = await openWatched(configOf(banks), { logger })
    const [orphan] = (await coordinator.recover()).transactions
    expect(await coordinator.show(orphan.id)).toMatchObject({ state: 'orphaned', decider: { marker: 'committed' } })
    expect(warnings.join()).toContain(orphan.id)
    expect(await preparedAt(banks)).toHaveLength(1)
    await coordinator.resolve(orphan.id, 'commit')
    expect(await audit(banks, id)).toBe('whole')
  })

  it('keeps a parked transaction over a restart, where another process can see it', async () => {
    const banks = await createBanks(['postgresNoPrepare', 'mongo'])
    const config = configOf(banks)
    const id = await newAccount(banks)
    const victim = await startVictim(config)
    await victim.ask({ id, route: routeOf(banks), haltAt: `before ${banks[1].name}.commit #1` })
    await expect(open(config)).rejects.toThrow(`owned by process ${victim.pid}`)
    await victim.kill()
    await banks[0].set(id, 'balance', 55)
    for (const _ of ['parks it', 'finds it parked']) {
      const federation = await openWatched(config)
      const [parked] = (await federation.coordinator.recover()).transactions
      expect(parked).toMatchObject({ state: 'parked' })
      await federation.close()
    }
    const { internals } = await open(configOf(banks))
    const catalog = { ...internals.engine.catalog, transactions: config.transactions }
    const inspector = openInspector({ catalog, sources: internals.engine.sources })
    const [{ id: parked }] = (await inspector.list()).transactions
    expect(await inspector.show(parked)).toMatchObject({ state: 'parked', conflicts: [{ found: { balance: '55' } }] })
  })

  it('lets a commit in flight end before it closes', async () => {
    const banks = await createBanks(['postgres', 'mongo'])
    const federation = await openWatched(configOf(banks))
    const id = await newAccount(banks)
    federation.at(`after ${banks[0].name}.prepare`, () => void federation.close())
    expect(outcomeOf(await transfer(federation, routeOf(banks), id))).toBe('committed')
    await federation.close()
    expect([await audit(banks, id), await leftovers(banks)]).toEqual(['whole', []])
  })
})

const limitFileSize = (pid, bytes) => spawnSync('prlimit', [`--pid=${pid}`, `--fsize=${bytes}:`]).status === 0

describe.runIf(hasKinds('postgres', 'mysql', 'myisam') && spawnSync('prlimit').status === 0)('a full disk', () => {
  it('stops the writes that need the log, changes nothing, and passes', async () => {
    const [postgres, ...others] = await createBanks(['postgres', 'mysql', 'myisam'])
    const victim = await startVictim(configOf([postgres, ...others]))
    async function attempt(banks) {
      const id = await newAccount(banks)
      const { outcome, message } = await victim.ask({ id, route: routeOf(banks) })
      return [outcome, await audit(banks, id), message]
    }
    const committed = ['committed', 'whole', undefined]
    expect(await attempt([postgres, ...others])).toEqual(committed)
    expect(limitFileSize(victim.pid, 1)).toBe(true)
    for (const other of others) {
      expect(await attempt([postgres, other])).toEqual(['LOG_UNAVAILABLE', 'absent', expect.stringContaining('log')])
    }
    expect(await attempt([postgres])).toEqual(committed)
    const complaint = async () => (await victim.ask({ id: 'health' })).log
    expect(await complaint()).toContain('cannot be written')
    limitFileSize(victim.pid, 'unlimited')
    await eventually(complaint).toBeNull()
    expect(await attempt([postgres, ...others])).toEqual(committed)
    expect(await preparedAt([postgres, ...others])).toEqual([])
  })
})
