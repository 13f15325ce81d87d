import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { silentLogger } from '../../../src/runtime/logger.ts'
import { run } from '../../support/command.ts'
import { scratchFolder } from '../../support/databases.ts'

/** A folder with this federation file, for the `entente` command. */
export function folderWith(config) {
  const folder = scratchFolder()
  writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(config))
  return folder
}

export const entente = (config, ...args) => run(folderWith(config), args)

export const ententeJson = async (config, ...args) => JSON.parse((await entente(config, ...args, '--json')).stdout)

/** A logger whose warnings and errors are in `lines`. */
export function recordingLogger() {
  const lines = []
  const record = (_, message) => lines.push(message)
  return { ...silentLogger, warn: record, error: record, lines }
}
