/**
 * A temporary folder is named for the process that leads its run. So the run can remove at its end what a test file
 * left, and the next one can remove all that a killed run left.
 */
import { existsSync, mkdtempSync, readdirSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'

export const memoryFolder = '/dev/shm'

export function temporaryFolder(purpose, parent = tmpdir()) {
  const leader = process.env.ENTENTE_TEST_LEADER ?? process.pid
  return realpathSync(mkdtempSync(join(parent, `entente-test-${leader}-${purpose}-`)))
}

function isAlive(pid) {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return error.code !== 'ESRCH'
  }
}

/** `ending` is the leader of a run that is over, though it still lives. */
export function removeAbandoned(parent, ending?) {
  for (const name of readdirSync(parent)) {
    const leader = Number(/^entente-test-(\d+)-/.exec(name)?.[1])
    if (!leader || (leader !== ending && isAlive(leader))) continue
    try {
      rmSync(join(parent, name), { recursive: true, force: true, maxRetries: 5 })
    } catch (error) {
      const isAnotherUsers = error.code === 'EACCES' || error.code === 'EPERM'
      if (!isAnotherUsers) throw error
    }
  }
}

export default function setup() {
  process.env.ENTENTE_TEST_LEADER = String(process.pid)
  const parents = [tmpdir(), memoryFolder].filter(existsSync)
  for (const parent of parents) removeAbandoned(parent)
  return () => {
    for (const parent of parents) removeAbandoned(parent, process.pid)
  }
}
