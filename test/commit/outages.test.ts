import { describe, expect, it } from 'vitest'
import { canStart, startServer } from '../support/servers.ts'
import {
  allowedAfter,
  audit,
  configOf,
  createBank,
  createBanks,
  eventually,
  hasKinds,
  kinds,
  leftovers,
  newAccount,
  openWatched,
  routeOf,
} from './support/banks.ts'
import { exhaustive } from './support/mixes.ts'
import { startVictim } from './support/processes.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

const victims = exhaustive ? ['postgres', 'postgresNoPrepare', 'mysql', 'mongo', 'mongoStandalone'] : ['postgres']

describe.each(victims.filter((kind) => canStart(kinds[kind].engine)))('a %s server that is killed', (kind) => {
  it('in mid-commit leaves each transfer whole or absent', { timeout: 900_000 }, async ({ annotate }) => {
    const server = await startServer(kinds[kind].engine)
    const [bank, other] = [await createBank(kind, { server: server.url }), await createBank('sqlite')]
    const federation = await openWatched(configOf([bank, other]))
    let kills = 0
    for (const banks of exhaustive
      ? [
          [bank, other],
          [other, bank],
        ]
      : [[bank, other]]) {
      const send = async (id) => outcomeOf(await transfer(federation, routeOf(banks), id))
      federation.steps.length = 0
      expect(await send(await newAccount(banks))).toBe('committed')
      const steps = new Set(federation.steps.filter((step) => /\.(prepare|mark|commit)$/.test(step)))
      for (const step of exhaustive ? steps : [`before ${bank.name}.commit`]) {
        const id = await newAccount(banks)
        federation.at(step, server.kill)
        const outcome = await send(id)
        await server.start()
        await bank.reconnect()
        kills++
        await eventually(() => federation.coordinator.counters.unfinished).toBe(0)
        expect(await audit(banks, id), `${outcome} after a kill ${step}`).toMatch(allowedAfter(outcome))
        await eventually(async () => send(await newAccount(banks))).toBe('committed')
      }
    }
    await eventually(() => leftovers([bank, other])).toEqual([])
    await annotate(`${kills} kills`)
  })
})

describe.runIf(hasKinds('postgres', 'mysql'))('a coordinator that is frozen', () => {
  it("loses a local application's rows to the sources' idle timeouts, and commits nothing when it thaws", async () => {
    const banks = await createBanks(['postgres', 'mysql', 'sqlite'])
    const victim = await startVictim(configOf(banks, { transactions: { timeoutMs: 2000 } }))
    const warmUp = async () => victim.ask({ id: await newAccount(banks), route: routeOf(banks) })
    await eventually(warmUp).toMatchObject({ outcome: 'committed' })
    const id = await newAccount(banks)
    await victim.ask({ id, route: routeOf(banks), freezeAt: `before ${banks[2].name}.write #1` })
    await Promise.all(banks.slice(0, 2).map((bank) => bank.set(id, 'note', 'local')))
    expect((await victim.thaw(id)).outcome).toMatch(/TIMEOUT|SOURCE_UNAVAILABLE/)
    expect(await audit(banks, id)).toBe('absent')
  })

  it('keeps its log and its prepared branches, and finishes when it thaws', async () => {
    const banks = await createBanks(['postgres', 'mysql'])
    const config = configOf(banks)
    const victim = await startVictim(config)
    const id = await newAccount(banks)
    await victim.ask({ id, route: routeOf(banks), freezeAt: 'after log.add #1' })
    await expect(openWatched(config)).rejects.toMatchObject({ code: 'LOG_UNAVAILABLE' })
    expect([(await victim.thaw(id)).outcome, await audit(banks, id)]).toEqual(['committed', 'whole'])
  })
})

describe.runIf(hasKinds('postgres', 'mysql'))('a connection that its server ends', () => {
  it.each(['wrote', 'only read'])('fails a transaction that %s there and waits elsewhere', async (use) => {
    const banks = await createBanks(['postgres', 'mysql'])
    const [first, second] = routeOf(banks)
    const federation = await openWatched(configOf(banks))
    const id = await newAccount(banks)
    federation.at(`before ${second}.write`, () =>
      banks[0].sql(`select pg_terminate_backend(pid, 5000) from pg_stat_activity
        where datname = current_database() and state = 'idle in transaction'`),
    )
    const change = { where: { id: { _eq: id } }, _inc: { balance: 1 } }
    const body = async (tx) => {
      await (use === 'wrote' ? tx.update(first, change) : tx.get(first, { id }))
      await tx.update(second, change)
    }
    await expect(federation.transaction(body)).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    expect(await audit(banks, id)).toBe('absent')
    expect(await federation.find(first, {})).toEqual([{ id, balance: 100 }])
  })
})

describe.runIf(canStart('postgres') && hasKinds('mysql'))('a PostgreSQL with no room for a prepared branch', () => {
  it('has the transaction run again', { timeout: 60_000 }, async () => {
    const server = await startServer('postgres', { flags: ['-c', 'max_prepared_transactions=1'] })
    const banks = [await createBank('postgres', { server: server.url }), await createBank('mysql')]
    const [full, other] = banks
    const federation = await openWatched(configOf(banks))
    const id = await newAccount(banks)
    await full.sql("begin; prepare transaction 'local'")
    federation.at(`before ${other.name}.rollback`, () => full.sql("rollback prepared 'local'"))
    expect(outcomeOf(await transfer(federation, routeOf(banks), id))).toBe('committed')
    expect(await audit(banks, id)).toBe('whole')
  })
})
