/** The same transfer under each commit protocol, which the sources' settings bring about. */
import assert from 'node:assert/strict'
import { accountsFederation, assertBalanced, createAccounts, half, transfer } from '../harness/accounts.ts'
import { kept } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { figure, printTable, times } from '../harness/print.ts'
import { ask, startEntente } from '../harness/processes.ts'
import { alternate, median } from '../harness/rounds.ts'
import { load, sample } from '../harness/wrk.ts'

const unprepared = { commit: 'compensate' }
const withinNorth = {
  ...transfer,
  ranges: { ...transfer.ranges, north: [0, half / 2 - 1], south: [half / 2, half - 1] },
} as const

const ways = [
  { protocol: 'two-phase', workload: transfer, settings: [] },
  { protocol: 'one-phase', workload: withinNorth, settings: [] },
  { protocol: 'last-resource', workload: transfer, settings: [unprepared] },
  { protocol: 'compensation', workload: transfer, settings: [unprepared, unprepared] },
]

async function assertCommitsBy(protocol: string, url: string): Promise<void> {
  const metrics = await (await fetch(new URL('/metrics', url))).text()
  const used = [...metrics.matchAll(/^entente_commits_total{protocol="([\w-]+)"} [1-9]/gm)].map(([, name]) => name)
  assert.deepEqual(used, [protocol])
}

export const protocols: Part = async (setting) => {
  const urls = await createAccounts(setting)
  const running = []
  for (const { protocol, workload, settings } of ways) {
    const server = await kept(setting, startEntente(accountsFederation(urls, ...settings), setting.build))
    await ask(server, sample(workload, 0))
    await load(server, workload, 3, 0)
    await assertCommitsBy(protocol, server.url)
    running.push({ server, workload })
  }
  const turns = await alternate(running, setting.rounds, ({ server, workload }, round) =>
    load(server, workload, setting.seconds, round + 1, setting.connections),
  )
  await assertBalanced(urls)
  const rows = turns.map((own, index) => [
    ways[index].protocol,
    figure(median(own.map(({ perSecond }) => perSecond))),
    figure(median(own.map(({ p99Ms }) => p99Ms))),
    times(median(own.map(({ perSecond }, round) => perSecond / turns[0][round].perSecond))),
  ])
  printTable('Commit protocols', ['protocol', 'transfers/s', 'p99, ms', 'against two-phase'], rows)
}
