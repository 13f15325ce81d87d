/**
 * Measures `query @distributed` against the same query run locally, on TPC-H. Trino is a coordinator and a worker, each
 * a process of its own, with the catalog files that the command writes.
 *
 *   npm run build && POSTGRES_URL=… MYSQL_URL=… npx tsx bench/distributed.ts [scale] [rounds] [build]
 *
 * It fails unless the answers are equal, the last report is over the lowered budget when it runs locally, and the Entente
 * that hands the reports to Trino stays small.
 */
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { hasTrino, startTrinoNode } from '../test/support/servers/trino.ts'
import { figure, printTable } from './harness/print.ts'
import { ask, residentMiB, root, scratchFolder, startEntente } from './harness/processes.ts'
import { alternate, median, timed } from './harness/rounds.ts'
import { tpchFederation } from './tpch/federation.ts'
import { loadTpch } from './tpch/load.ts'
import { reports } from './tpch/reports.ts'

const [scale = '1', rounds = '3', build = join(root, 'dist')] = process.argv.slice(2)
const loweredBytes = 16 * 1024 * 1024
const residentMiBMax = 300
const report = (title: string) => reports.find((each) => each.title === title)
const workloads = [
  {
    title: "one customer's orders",
    graphql: '{ customer_by_pk(c_custkey: 7) { c_name orders(order_by: { o_orderkey: asc }) { o_totalprice } } }',
  },
  report('order totals by nation'),
  report('all line totals by brand'),
  {
    title: 'distinct orders of each brand',
    graphql: `{ lineitem_groups(order_by: { key: { part: { p_brand: asc } } }) {
      key { part { p_brand } } aggregate { count(columns: [l_orderkey], distinct: true) sum { l_extendedprice } } } }`,
  },
]

assert(hasTrino, 'Trino is missing; `bash .ci/install-trino` installs it')
const urls = await loadTpch({ postgres: process.env.POSTGRES_URL, mysql: process.env.MYSQL_URL }, Number(scale))

function catalogFiles() {
  const cwd = scratchFolder()
  writeFileSync(join(cwd, 'federation.config.json'), JSON.stringify(tpchFederation(urls)))
  execFileSync(process.execPath, [join(build, 'src/cli/main.js'), 'trino', 'catalogs', '--out', 'catalog'], { cwd })
  const paths = readdirSync(join(cwd, 'catalog')).map((name) => join('catalog', name))
  const files = Object.fromEntries(paths.map((path) => [path, readFileSync(join(cwd, path), 'utf8')]))
  rmSync(cwd, { recursive: true })
  return files
}

const files = catalogFiles()
const coordinator = await startTrinoNode({ files, settings: { 'node-scheduler.include-coordinator': false } })
const worker = await startTrinoNode({ files, settings: { coordinator: false, 'discovery.uri': coordinator.url } })
const nodes = [coordinator, worker]
const configWith = (limits: object) => ({
  ...tpchFederation(urls),
  analytics: { trino: coordinator.url },
  limits: { queryMs: 600_000, ...limits },
})
const [local, distributing, starved] = await Promise.all(
  [{ memoryBytes: 2 ** 30 }, { memoryBytes: loweredBytes }, { memoryBytes: loweredBytes }].map((limits) =>
    startEntente(configWith(limits), build),
  ),
)
const distributed = (graphql: string) => ask(distributing, { query: `query @distributed ${graphql}` })

try {
  // Trino holds this back until its worker has joined.
  await distributed(workloads[0].graphql)
  await assert.rejects(ask(starved, { query: workloads.at(-1).graphql }), /limits.memoryBytes.*@distributed/)
  const rows = []
  for (const { title, graphql } of workloads) {
    const ways = [() => ask(local, { query: graphql }), () => distributed(graphql)]
    const turns = await alternate(ways, Number(rounds), (way) => timed(way))
    for (const { result } of turns.flat()) assert.deepEqual(result, turns[0][0].result)
    const peaks = [local, distributing].map((server) => residentMiB(server, 'peak'))
    rows.push([title, ...[...turns.map((own) => median(own.map(({ ms }) => ms))), ...peaks].map(figure)])
    console.error(rows.at(-1).join(', '))
  }
  printTable(
    `TPC-H at scale ${scale}`,
    ['query', 'local, ms', 'on Trino, ms', "Entente's peak MiB so far, local", 'on Trino'],
    rows,
  )
  console.log(`\nTrino's peak MiB: ${nodes.map((node) => figure(residentMiB(node, 'peak'))).join(' and ')}`)
  assert(residentMiB(distributing, 'peak') < residentMiBMax, `Entente took over ${residentMiBMax} MiB`)
} finally {
  await Promise.all([local, distributing, starved, ...nodes].map(({ stop }) => stop()))
}
