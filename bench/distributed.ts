/**
 * Measures `query @distributed` against the same query run locally, on TPC-H. Trino is a coordinator and a worker, each
 * a process of its own, with the catalog files that the command writes.
 *
 *   npm run build && POSTGRES_URL=… MYSQL_URL=… npx tsx bench/distributed.ts [scale] [rounds] [build]
 *
 * It fails unless the answers are equal, and unless the last report is over the lowered budget when it runs locally.
 */
import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { freePort } from '../test/support/servers/local.ts'
import { figure, printTable } from './harness/print.ts'
import { ask, end, launch, residentMiB, root, scratchFolder, startEntente } from './harness/processes.ts'
import { alternate, median, timed } from './harness/rounds.ts'
import { cure, javaHome, trinoHome } from './harness/tools.ts'
import { javaFlags } from './peers/trino.ts'
import { tpchFederation } from './tpch/federation.ts'
import { loadTpch } from './tpch/load.ts'
import { reports } from './tpch/reports.ts'

const [scale = '1', rounds = '3', build = join(root, 'dist')] = process.argv.slice(2)
const loweredBytes = 16 * 1024 * 1024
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

assert(trinoHome && javaHome, `Trino is missing; ${cure}`)
const urls = await loadTpch({ postgres: process.env.POSTGRES_URL, mysql: process.env.MYSQL_URL }, Number(scale))
const port = await freePort()
const trino = `http://127.0.0.1:${port}`
const configWith = (limits: object) => ({
  ...tpchFederation(urls),
  analytics: { trino },
  limits: { queryMs: 600_000, ...limits },
})

function startNode(name: string, own: string) {
  const folder = scratchFolder()
  mkdirSync(join(folder, 'etc'))
  writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(configWith({})))
  execFileSync(process.execPath, [join(build, 'src/cli/main.js'), 'trino', 'catalogs', '--out', 'etc/catalog'], {
    cwd: folder,
  })
  writeFileSync(
    join(folder, 'etc/config.properties'),
    `${own}
    node.id=${name}
    node.environment=bench
    node.internal-address=127.0.0.1
    node.bind-ip=127.0.0.1
    discovery.uri=${trino}
    plugin.dir=${join(trinoHome, 'plugin')}
    log.enable-console=false
    log.path=${join(folder, 'server.log')}`,
  )
  const child = launch(
    [join(javaHome, 'bin/java'), ...javaFlags, '-cp', join(trinoHome, 'lib/*'), 'io.trino.server.TrinoServer'],
    folder,
  )
  child.stdout.resume()
  return { pid: child.pid, stop: () => end(child, folder) }
}

const nodes = [
  startNode('coordinator', `coordinator=true\nnode-scheduler.include-coordinator=false\nhttp-server.http.port=${port}`),
  startNode('worker', `coordinator=false\nhttp-server.http.port=${await freePort()}`),
]
const [local, distributing, starved] = await Promise.all(
  [{ memoryBytes: 2 ** 30 }, { memoryBytes: loweredBytes }, { memoryBytes: loweredBytes }].map((limits) =>
    startEntente(configWith(limits), build),
  ),
)
const distributed = (graphql: string) => ask(distributing, { query: `query @distributed ${graphql}` })

try {
  for (
    let second = 0;
    !(await distributed(workloads[0].graphql).catch((error) => assert(second < 240, error)));
    second++
  )
    await sleep(1000)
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
} finally {
  await Promise.all([local, distributing, starved, ...nodes].map(({ stop }) => stop()))
}
