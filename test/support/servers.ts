import { atEnd } from './databases.ts'
import { startLocal } from './servers/local.ts'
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
