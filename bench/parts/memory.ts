/** One server's memory under reads, transfers, reports, and texts that it has never seen. */
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { accountsFederation, assertBalanced, createAccounts, transfer } from '../harness/accounts.ts'
import { kept } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { figure, printTable } from '../harness/print.ts'
import { ask, residentMiB, startEntente } from '../harness/processes.ts'
import { median } from '../harness/rounds.ts'
import { load } from '../harness/wrk.ts'
import { tpchFederation } from '../tpch/federation.ts'
import { loadTpch } from '../tpch/load.ts'
import { readWorkloads } from '../tpch/reads.ts'
import { reports } from '../tpch/reports.ts'

const slices = 10
const connectionsEach = 4

export const memory: Part = async (setting) => {
  const urls = await createAccounts(setting)
  const [tpch, accounts] = [tpchFederation(await loadTpch(setting.servers, 0.1)), accountsFederation(urls)]
  const config = {
    sources: { ...tpch.sources, ...accounts.sources },
    entities: { ...tpch.entities, ...accounts.entities },
  }
  const server = await kept(setting, startEntente(config, setting.build))
  const seconds = Math.round(setting.minutes * 60)
  const endMs = performance.now() + seconds * 1000

  /** Answers how often the step ran. */
  async function repeat(pauseMs: number, step: (count: number) => unknown): Promise<number> {
    let count = 0
    for (; performance.now() < endMs; await sleep(pauseMs)) await step(count++)
    return count
  }
  const samples = Array.from({ length: slices }, (): number[] => [])
  const counts = await Promise.all([
    ...[...readWorkloads(0.1), transfer].map(async (workload) => {
      const { perSecond } = await load(server, workload, seconds, 1, connectionsEach)
      return perSecond * seconds
    }),
    repeat(1000, (count) => ask(server, { query: reports[count % reports.length].graphql })),
    repeat(10, (count) =>
      ask(server, { query: `{ n${count}: customer(limit: 2) { c_name orders { o_totalprice } } }` }),
    ),
    repeat(1000, async () => {
      const shareLeft = (endMs - performance.now()) / 1000 / seconds
      samples.at(-Math.max(1, Math.ceil(shareLeft * slices))).push(residentMiB(server))
      const { total } = await ask(server, { query: '{ total: account_aggregate { aggregate { sum { balance } } } }' })
      assert.equal(total.aggregate.sum.balance, '0.00')
    }),
  ])
  await assertBalanced(urls)
  const requests = counts.reduce((sum, count) => sum + count)
  printTable(
    `Resident memory over ${figure(requests)} requests; its peak was ${figure(residentMiB(server, 'peak'))} MiB`,
    ['tenth of the time', ...samples.map((_, index) => `${index + 1}`)],
    [['median MiB', ...samples.map((own) => figure(median(own)))]],
  )
}
