/** Where the peers' programs are. `bash bench/install-peers` puts them there. */
import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { peersFolder } from '../../test/support/servers/trino.ts'

export const pythonEnv = { ...process.env, PYTHONPATH: join(peersFolder, 'python') }

export const hasDuckdb = () => spawnSync('python3', ['-c', 'import duckdb'], { env: pythonEnv }).status === 0
export const hasWrk = () => spawnSync('wrk', ['--version']).error === undefined

export const cure = '`bash bench/install-peers` installs it'

export function skip(what: string, why: string): undefined {
  console.error(`\n*** SKIPPED ${what}: ${why}; ${cure} ***\n`)
}
