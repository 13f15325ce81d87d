/** Three gateway processes under transfers and totals. `FAULTS=all` strikes each of them in each way. */
import { randomInt } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { beforeAll, describe, expect, it } from 'vitest'
import { leaseMs } from '../../src/commit/bounds.ts'
import { sourceRecordPrefix } from '../../src/commit/log/log.ts'
import { run, start } from '../support/command.ts'
import { has, scratchFolder } from '../support/databases.ts'
import { createBank, opening, terms, total, totalIn, transfer, until } from './support.ts'

const everyFault = process.env.FAULTS === 'all'
const engines = { north: 'postgres', south: 'mysql', east: 'mongo', west: 'postgresNoPrepare' }
const resumeMsMax = 5000

describe.runIf(has(...Object.values(engines)))('three gateways', () => {
  const folder = scratchFolder()
  const launch = () => start(folder, ['serve'])
  let bank
  let gateways
  const lease = async () => (await bank.log.sql('select epoch, pid from entente_log_lease'))[0]

  beforeAll(async () => {
    bank = await createBank(engines)
    writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(bank.config))
    gateways = await Promise.all([launch(), launch(), launch()])
  }, 120_000)

  /** Answers nothing if the gateway does not. */
  function post(index, query, variables?, headers = {}) {
    const request = { method: 'POST', headers: { 'content-type': 'application/json', ...headers } }
    return fetch(`${gateways[index].url}/graphql`, { ...request, body: JSON.stringify({ query, variables }) })
      .then((response) => response.json())
      .catch(() => sleep(50))
  }

  /** At each gateway: a client that sends each transfer once, one that repeats it with a key, and one that adds up. */
  function startClients() {
    const seen = { done: [], refused: [], unknown: [], totals: [], stale: [], codes: {}, acknowledgedAt: [] }
    let running = true
    let count = 0

    async function pay(index, keyed) {
      const id = `t${count++}`
      const [from, step] = [randomInt(bank.ids.length), randomInt(1, bank.ids.length)]
      const variables = terms(id, bank.ids[from], bank.ids[(from + step) % bank.ids.length], randomInt(1, 50))
      for (let at = index; ; at = (at + 1) % 3) {
        const answer = await post(at, transfer, variables, keyed ? { 'idempotency-key': id } : {})
        if (answer?.data) return acknowledge(id, variables.to, (at + 1) % 3)
        const code = answer?.errors[0].extensions.code ?? 'no answer'
        seen.codes[code] = (seen.codes[code] ?? 0) + 1
        if (!keyed) return seen[['no answer', 'OUTCOME_UNKNOWN'].includes(code) ? 'unknown' : 'refused'].push(id)
        await sleep(50)
      }
    }

    /** The client does not wait for the look, since that gateway may be frozen. */
    function acknowledge(id, account, elsewhere) {
      seen.done.push(id)
      seen.acknowledgedAt.push(performance.now())
      const look = 'query ($id: String!, $account: Int!) { posting_by_pk(id: $id, account: $account) { id } }'
      clients.push(
        post(elsewhere, look, { id, account }).then(
          (answer) => answer?.data?.posting_by_pk === null && seen.stale.push(id),
        ),
      )
    }

    async function addUp(index) {
      const { data } = (await post(index, total)) ?? {}
      if (data) seen.totals.push(totalIn(data))
      await sleep(20)
    }

    const repeat = async (step) => {
      while (running) await step()
    }
    const clients = [0, 1, 2].flatMap((index) =>
      [() => pay(index, false), () => pay(index, true), () => addUp(index)].map(repeat),
    )

    async function stop() {
      running = false
      for (const client of clients) await client
    }
    return { seen, stop }
  }

  async function audit({ done, refused }) {
    const postings = (await bank.stored('posting', 'id', 'account', 'amount')).map((row) => row.split('|'))
    const sides = new Map()
    const balances = new Map(bank.ids.map((id) => [id, opening]))
    for (const [id, account, amount] of postings) {
      sides.set(id, (sides.get(id) ?? 0) + 1)
      balances.set(Number(account), balances.get(Number(account)) + Number(amount))
    }
    expect([...sides].filter(([, count]) => count !== 2)).toEqual([])
    expect(done.filter((id) => !sides.has(id))).toEqual([])
    expect(refused.filter((id) => sides.has(id))).toEqual([])
    expect((await bank.stored('account', 'id', 'balance')).sort()).toEqual(
      [...balances].map((row) => row.join('|')).sort(),
    )
    const [{ id }] = await bank.log.sql('select id from entente_log')
    const prepared = [await bank.north.sql('select gid from pg_prepared_xacts'), await bank.south.sql('xa recover')]
    expect(prepared.flat().filter(({ gid, data }) => String(gid ?? data).includes(id))).toEqual([])
  }

  it('lose no transfer and show no wrong total while they are killed and frozen', { timeout: 900_000 }, async () => {
    const { seen, stop } = startClients()
    const progress = (more) => {
      const [done, totals] = [seen.done.length + more, seen.totals.length + more]
      return until(() => seen.done.length >= done && seen.totals.length >= totals)
    }
    const coordinator = async () => {
      const { pid } = await lease()
      return gateways.findIndex(({ child }) => child.pid === pid)
    }
    const pauses = []

    async function strike(signal, index) {
      await progress(everyFault ? 40 : 8)
      const role = index === (await coordinator()) ? 'coordinator' : 'follower'
      const { epoch } = await lease()
      const first = seen.acknowledgedAt.length - 1
      gateways[index].child.kill(signal)
      await (role === 'coordinator' ? until(async () => (await lease()).epoch > epoch) : sleep(leaseMs + 500))
      await progress(8)
      const times = seen.acknowledgedAt.slice(first)
      pauses.push({
        signal,
        index,
        role,
        ms: Math.round(Math.max(...times.slice(1).map((at, last) => at - times[last]))),
      })
      if (signal === 'SIGSTOP') gateways[index].child.kill('SIGCONT')
      else if (everyFault) gateways[index] = await launch()
    }

    try {
      for (const signal of ['SIGSTOP', 'SIGKILL']) {
        for (let round = 0; round < (everyFault ? 5 : 1); round++) await strike(signal, await coordinator())
        for (const index of everyFault ? [0, 1, 2] : []) await strike(signal, index)
      }
    } finally {
      await stop()
    }
    const unfinished = `select from entente_log_entries where not starts_with(attempt, '${sourceRecordPrefix}')`
    await until(async () => (await bank.log.sql(unfinished)).length === 0)
    await audit(seen)
    expect([...new Set(seen.totals)]).toEqual([bank.total])
    expect(seen.stale).toEqual([])
    const passing = ['no answer', 'OUTCOME_UNKNOWN', 'LOG_UNAVAILABLE', 'SOURCE_UNAVAILABLE']
    expect(Object.keys(seen.codes).filter((code) => !passing.includes(code))).toEqual([])
    if (!everyFault) return
    console.table(pauses)
    console.log({ transfers: seen.done.length, totals: seen.totals.length, ...seen.codes })
    expect(pauses.filter(({ ms }) => ms > resumeMsMax)).toEqual([])
  })

  it('all report ready, and serve the commands', { timeout: 120_000 }, async () => {
    for (const { url } of gateways.filter(({ child }) => !child.signalCode)) {
      expect((await fetch(`${url}/readyz`)).status).toBe(200)
    }
    const raise = 'mutation { update_account(where: { id: { _eq: 0 } }, _inc: { balance: 0 }) { affected_rows } }'
    const commands = [['query', raise], ['recover'], ['txn', 'list']]
    const outputs = await Promise.all(commands.map((args) => run(folder, [...args, '--json'])))
    const nothing = { transactions: [], unreachable: [] }
    expect(outputs.map(({ stdout }) => JSON.parse(stdout))).toEqual([
      { data: { update_account: { affected_rows: 1 } } },
      nothing,
      nothing,
    ])
  })
})
