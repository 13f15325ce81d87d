/** Reports across both sources, one at a time, against engines that federate in SQL. */
import assert from 'node:assert/strict'
import { hasTrino } from '../../test/support/servers/trino.ts'
import { kept, startContenders } from '../harness/contenders.ts'
import type { Comparison, Part, Setting } from '../harness/contract.ts'
import { figure, printTable, times } from '../harness/print.ts'
import { ask, type Contender } from '../harness/processes.ts'
import { alternate, geometricMean, median, timed } from '../harness/rounds.ts'
import type { Urls } from '../harness/sql.ts'
import { hasDuckdb, skip } from '../harness/tools.ts'
import { startDuckdb } from '../peers/duckdb.ts'
import { startTrino } from '../peers/trino.ts'
import { hasWrappers, startWrappers } from '../peers/wrappers.ts'
import { tpchFederation } from '../tpch/federation.ts'
import { loadTpch } from '../tpch/load.ts'
import { reports as all, type Report, valuesOf } from '../tpch/reports.ts'
import { tables } from '../tpch/tables.ts'

const cutOffMs = 10_000
const warmRounds = 4

interface Reporter {
  readonly name: string
  /** Has no rows if it was cut off. */
  run(report: Report): Promise<{ rows?: unknown; ms: number }>
}

const overGraphql = (contender: Contender): Reporter => ({
  name: contender.name,
  run: ({ graphql }) =>
    timed(() => ask(contender, { query: graphql })).then(({ result, ms }) => ({ rows: result, ms })),
})

async function startSqlPeers(setting: Setting, urls: Urls): Promise<Reporter[]> {
  const peers: Reporter[] = []
  async function add(name: string, isInstalled: unknown, start, schemas: Urls) {
    if (!setting.includes(name)) return
    if (!isInstalled) return skip(name, 'it is not installed')
    const { run } = await kept(setting, start())
    const place = (_: string, table: string) => `${schemas[tables[table].source]}.${table}`
    peers.push({ name, run: (report) => run(report.sql.replace(/{(\w+)}/g, place)) })
  }
  await add('DuckDB', hasDuckdb(), () => startDuckdb(urls), { postgres: 'postgres', mysql: 'mysql' })
  await add('Trino', hasTrino, () => startTrino(urls), {
    postgres: 'postgres.public',
    mysql: `mysql.${new URL(urls.mysql).pathname.slice(1)}`,
  })
  await add('mysql_fdw', await hasWrappers(urls), () => startWrappers(urls, cutOffMs), {
    postgres: 'public',
    mysql: 'mysql',
  })
  return peers
}

/** Answers each reporter's median time, or Infinity. One that is cut off is not asked again. */
async function measure(reporters: readonly Reporter[], report: Report, rounds: number): Promise<number[]> {
  const expected = valuesOf((await reporters[0].run(report)).rows)
  assert.ok(expected.length > 0)
  const cutOff = new Set<Reporter>()
  const turns = await alternate(reporters, warmRounds + rounds, async (reporter) => {
    if (cutOff.has(reporter)) return Infinity
    const { rows, ms } = await reporter.run(report)
    if (rows) assert.deepEqual(valuesOf(rows), expected, `${reporter.name} differs on ${report.title}`)
    else cutOff.add(reporter)
    return rows ? ms : Infinity
  })
  return turns.map((ms) => median(ms.slice(warmRounds)))
}

export const reports: Part = async (setting) => {
  const urls = await loadTpch(setting.servers, 0.1)
  const builds = await startContenders(setting, tpchFederation(urls), urls)
  const reporters = [...builds.map(overGraphql), ...(await startSqlPeers(setting, urls))]
  const peers = reporters.slice(1).map(({ name }) => name)
  const comparisons: Comparison[] = []
  const rows: string[][] = []
  for (const report of all.filter(({ title }) => setting.wanted(title))) {
    const [ours, ...theirs] = await measure(reporters, report, setting.rounds)
    comparisons.push(
      ...theirs.map((ms, index) => ({
        work: report.title,
        peer: peers[index],
        ratio: Math.min(ms, cutOffMs) / ours,
        atLeast: ms === Infinity,
      })),
    )
    const cells = theirs.map((ms) =>
      ms === Infinity ? `over ${figure(cutOffMs)}` : `${figure(ms)} (${times(ms / ours)})`,
    )
    rows.push([report.title, figure(ours), ...cells])
  }
  const means = peers.map((peer) => {
    const own = comparisons.filter((comparison) => comparison.peer === peer)
    return `${own.some(({ atLeast }) => atLeast) ? 'over ' : ''}${times(geometricMean(own.map(({ ratio }) => ratio)))}`
  })
  printTable(
    "Reports, in ms, with Entente's speed",
    ['report', 'Entente', ...peers],
    [...rows, ['geometric mean', '', ...means]],
  )
  return comparisons
}
