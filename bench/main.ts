/** `npm run bench`. docs/performance.md gives the method. */

import { writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { resolve } from 'node:path'
import { Argument, Command } from 'commander'
import { startLocal } from '../test/support/servers/local.ts'
import { chartOf } from './harness/chart.ts'
import type { Comparison, Part } from './harness/contract.ts'
import { root } from './harness/processes.ts'
import { cure, hasWrk } from './harness/tools.ts'
import { bulk } from './parts/bulk.ts'
import { memory } from './parts/memory.ts'
import { protocols } from './parts/protocols.ts'
import { reads } from './parts/reads.ts'
import { reports } from './parts/reports.ts'
import { scale } from './parts/scale.ts'
import { startup } from './parts/startup.ts'
import { transfers } from './parts/transfers.ts'
import { writes } from './parts/writes.ts'

const parts: Record<string, Part> = { reads, transfers, reports, protocols, bulk, writes, scale, startup, memory }

const program = new Command('npm run bench --')
  .description('Measures Entente on the servers at POSTGRES_URL and MYSQL_URL, or else on servers that it starts')
  .addArgument(new Argument('[parts...]').choices(Object.keys(parts)).default(['reads', 'transfers', 'reports']))
  .option('--rounds <count>', 'turns of each contender', Number, 5)
  .option('--seconds <count>', 'the length of a turn under load', Number, 2)
  .option('--connections <count>', 'the clients that load a server at once', Number, 16)
  .option('--minutes <count>', 'the length of the part memory', Number, 10)
  .option('--only <pattern>', 'only the workloads whose title matches', '')
  .option('--without <pattern>', 'leave out the peers whose name matches', '^$')
  .option('--build <folder>', 'the build to measure', 'dist')
  .option('--against <folder>', 'another build, as one more peer')
  .option('--chart <file>', 'draw the ratios as SVG')
  .parse()
const options = program.opts()
if (!hasWrk()) program.error(`wrk is missing; ${cure}`)

type Cleanup = () => unknown

async function withCleanups<T>(work: (atEnd: (cleanup: Cleanup) => void) => Promise<T>): Promise<T> {
  const cleanups: Cleanup[] = []
  try {
    return await work((cleanup) => cleanups.push(cleanup))
  } finally {
    for (const cleanup of cleanups.reverse()) await cleanup()
  }
}

await withCleanups(async (atExit) => {
  async function server(engine: string, given: string | undefined): Promise<string> {
    if (given) return given
    // As PostgreSQL ships. The tests' setting would have parallel workers talk through files on the disk.
    const flags = engine === 'postgres' ? ['-c', 'dynamic_shared_memory_type=posix'] : []
    const { url, remove } = await startLocal(engine, { flags, parent: tmpdir() })
    atExit(remove)
    return url
  }
  const setting = {
    servers: {
      postgres: await server('postgres', process.env.POSTGRES_URL),
      mysql: await server('mysql', process.env.MYSQL_URL),
    },
    rounds: options.rounds,
    seconds: options.seconds,
    connections: options.connections,
    minutes: options.minutes,
    build: resolve(root, options.build),
    against: options.against && resolve(options.against),
    wanted: (title: string) => new RegExp(options.only, 'i').test(title),
    includes: (peer: string) => !new RegExp(options.without, 'i').test(peer),
  }
  const comparisons: Comparison[] = []
  for (const name of program.processedArgs[0]) {
    comparisons.push(...((await withCleanups((atEnd) => parts[name]({ ...setting, atEnd }))) ?? []))
  }
  if (options.chart) writeFileSync(options.chart, chartOf(comparisons))
})
