import { describe, expect, it } from 'vitest'
import {
  allowedAfter,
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
import { exhaustive, mixes } from './support/mixes.ts'
import { startVictim } from './support/processes.ts'
import { outcomeOf, transfer } from './support/transfer.ts'

const timeout = exhaustive ? 1_800_000 : 120_000
/** Each halted transfer holds a connection at every source. */
const haltedMax = 24

async function stage({ kinds, keyed }) {
  const banks = await createBanks(kinds)
  for (const { source } of banks) source.pool = 40
  const order = async (fault) => ({ id: await newAccount(banks), route: routeOf(banks), keyed, ...fault })
  return { banks, order, config: configOf(banks) }
}

/** Each step of a transfer that commits, and each further step of one that its last voter refuses. */
async function faultsOf(victim, order) {
  const { steps, outcome } = await victim.ask(await order())
  expect(outcome).toBe('committed')
  const before = (method) => steps.findLast((step) => step.startsWith('before') && step.includes(`.${method} `))
  const refuseAt = before('mark')?.replace('.mark', '.commit') ?? before('prepare') ?? before('commit')
  const refused = await victim.ask(await order({ refuseAt }))
  expect(refused.outcome).toBe('CONSTRAINT_VIOLATION')
  const undo = refused.steps.slice(refused.steps.indexOf(refuseAt) + 1)
  return [...steps.map((haltAt) => ({ haltAt })), ...undo.map((haltAt) => ({ haltAt, refuseAt }))]
}

/** Unless the whole matrix is asked for: evenly spread, and few enough for one kill. */
function sampleOf(faults) {
  const stride = exhaustive ? 1 : Math.ceil(faults.length / haltedMax)
  return faults.filter((_, index) => index % stride === 0)
}

/** Halts a transfer at each of the faults, then kills their coordinator. */
async function crash(victim, order, faults) {
  const orders = []
  for (const fault of faults) {
    const sent = await order(fault)
    orders.push({ ...sent, ...(await victim.ask(sent)) })
  }
  await victim.kill()
  return orders
}

/** SQLite has one writer, so there a halted transfer would stop the next. */
function batchesOf(kinds, faults) {
  const size = kinds.includes('sqlite') ? 1 : haltedMax
  return Array.from({ length: Math.ceil(faults.length / size) }, (_, at) => faults.slice(at * size, (at + 1) * size))
}

async function recoverAndAudit(config, banks, orders) {
  const federation = await openWatched(config)
  await eventually(async () => (await federation.coordinator.recover()).transactions).toEqual([])
  for (const { id, haltAt, outcome, refuseAt } of orders) {
    expect(await audit(banks, id), haltAt).toMatch(allowedAfter(refuseAt ? 'refused' : outcome))
  }
  for (const { id, route, haltAt } of orders.filter(({ keyed }) => keyed)) {
    const repeat = await transfer(federation, route, id, { idempotencyKey: `transfer ${id}` })
    expect([outcomeOf(repeat), await audit(banks, id)], haltAt).toEqual(['committed', 'whole'])
  }
  await eventually(() => leftovers(banks)).toEqual([])
  await federation.close()
}

describe.each(mixes)('$title', (mix) => {
  it('is whole or absent after kill -9 at every step', { timeout }, async ({ annotate }) => {
    const { banks, config, order } = await stage(mix)
    let victim = await startVictim(config)
    const faults = sampleOf(await faultsOf(victim, order))
    let halted = 0
    for (const batch of batchesOf(mix.kinds, faults)) {
      const orders = await crash(victim ?? (await startVictim(config)), order, batch)
      victim = undefined
      halted += orders.filter((one) => one.halted).length
      await recoverAndAudit(config, banks, orders)
    }
    // A log entry that nothing waits for may share another's write, and then its step does not come.
    expect(halted).toBeGreaterThanOrEqual(faults.filter(({ haltAt }) => !haltAt.includes('log.')).length)
    await annotate(`${halted} steps`)
  })

  it.runIf(exhaustive)('is whole or absent after kill -9 among concurrent transfers', { timeout }, async () => {
    const { banks, config, order } = await stage(mix)
    const victim = await startVictim(config)
    const orders = []
    for (let count = 0; count < 24; count++) orders.push(await order())
    const answers = orders.map(async (sent) => ({ ...sent, ...(await victim.ask(sent)) }))
    await Promise.race(answers)
    await victim.kill()
    await recoverAndAudit(config, banks, await Promise.all(answers))
  })

  it.runIf(exhaustive)('is whole or absent after kill -9 at every step of recovery', { timeout }, async (test) => {
    const { banks, config, order } = await stage(mix)
    const scout = await startVictim(config)
    const all = (await faultsOf(scout, order)).filter(({ haltAt }) => /commit|log\.add/.test(haltAt))
    const faults = mix.kinds.includes('sqlite') ? [all.findLast(({ haltAt }) => /after.*commit #1/.test(haltAt))] : all
    const first = await crash(scout, order, faults)
    const witness = await startVictim(config)
    await eventually(async () => (await witness.recover()).transactions).toEqual([])
    const { steps } = await witness.recover()
    await witness.kill()
    await recoverAndAudit(config, banks, first)
    let deaths = 0
    for (const dieAt of steps) {
      const orders = await crash(await startVictim(config), order, faults)
      const recoverer = await startVictim(config, { dieAt })
      if (!(await recoverer.recover()).steps) deaths++
      await recoverer.kill()
      await recoverAndAudit(config, banks, orders)
    }
    expect(deaths).toBeGreaterThan(0)
    await test.annotate(`${deaths} steps of recovery`)
  })
})

describe.runIf(hasKinds('postgres', 'mysql', 'mongo'))('the audit', () => {
  it.each([
    ['the log is not written', ['postgres', 'mysql'], 'log.add'],
    ['no marker row is written', ['mongo', 'postgres'], '.mark'],
  ])('finds half a transfer when %s', { timeout }, async (_, kinds, without) => {
    const { banks, config, order } = await stage({ kinds })
    const victim = await startVictim(config, { without })
    const sent = await order({ haltAt: `before ${banks[1].name}.commit #1` })
    await victim.ask(sent)
    await eventually(async () => (await banks[0].row(sent.id)).balance).toBe(90)
    await victim.kill()
    const { coordinator } = await openWatched(config)
    await eventually(async () => (await coordinator.recover()).transactions).toEqual([])
    expect(await audit(banks, sent.id)).toBe('in half: whole, absent')
  })
})
