/** The reads and reports on ten times the data. */
import { kept } from '../harness/contenders.ts'
import type { Part } from '../harness/contract.ts'
import { figure, printTable, times } from '../harness/print.ts'
import { ask, residentMiB, startEntente } from '../harness/processes.ts'
import { alternate, median, timed } from '../harness/rounds.ts'
import { load } from '../harness/wrk.ts'
import { tpchFederation } from '../tpch/federation.ts'
import { loadTpch } from '../tpch/load.ts'
import { readWorkloads } from '../tpch/reads.ts'
import { reports } from '../tpch/reports.ts'

export const scale: Part = async (setting) => {
  const sizes = []
  for (const factor of [0.1, 1]) {
    const config = tpchFederation(await loadTpch(setting.servers, factor))
    sizes.push({ server: await kept(setting, startEntente(config, setting.build)), workloads: readWorkloads(factor) })
  }
  const rows: string[][] = []
  /** The first round only warms up. */
  async function compare(title: string, turnMs: (size, round: number) => Promise<number>): Promise<void> {
    if (!setting.wanted(title)) return
    const [small, large] = (await alternate(sizes, setting.rounds + 1, turnMs)).map((ms) => median(ms.slice(1)))
    rows.push([title, figure(small), figure(large), times(large / small)])
  }
  for (const [index, { title }] of sizes[0].workloads.entries()) {
    await compare(
      title,
      async ({ server, workloads }, round) =>
        1000 / (await load(server, workloads[index], setting.seconds, round, setting.connections)).perSecond,
    )
  }
  for (const { title, graphql } of reports) {
    await compare(title, async ({ server }) => (await timed(() => ask(server, { query: graphql }))).ms)
  }
  rows.push(['peak memory, MiB', ...sizes.map(({ server }) => figure(residentMiB(server, 'peak'))), ''])
  printTable('Ten times the data, in ms for each request', ['request', 'scale 0.1', 'scale 1', 'growth'], rows)
}
