import { atEnd } from './databases.ts'
import { freePort, startLocal } from './servers/local.ts'
import { programs } from './servers/programs.ts'

/** For `describe.runIf(canStart('postgres'))`. With CI=true nothing is skipped, so a missing program fails. */
export const canStart = (...engines) => process.env.CI === 'true' || engines.every((engine) => programs[engine])

/**
 * A server for this test file alone; `flags` go on its command line. `createDatabase(engine, server.url)`
 * makes a database in it. `kill()` is `kill -9` of all its processes, and `start()` brings it back with the
 * same port and data. `freeze()` and `thaw()` stop and continue it.
 */
export async function startServer(engine, options?) {
  const server = await startLocal(engine, options)
  atEnd(server.remove)
  return server
}

/** PgBouncer in front of the PostgreSQL at `target`. `through(url)` gives a database's URL by way of it. */
export async function startPooler(target, settings = { pool_mode: 'transaction' }) {
  const pooler = await startServer('pgbouncer', { target, settings })
  return { ...pooler, through: (url) => Object.assign(new URL(url), { host: new URL(pooler.url).host }).href }
}

/** The two nodes of a Galera cluster. `createDatabase('mysql', node.url)` makes a database on both. */
export async function startGalera() {
  const seedPort = await freePort()
  const startNode = async (ports) => startServer('galera', { transferPort: await freePort(), ...ports })
  return [await startNode({ clusterPort: seedPort }), await startNode({ clusterPort: await freePort(), seedPort })]
}
