import { existsSync, statSync } from 'node:fs'
import { extname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { EntenteError } from '../../runtime/index.ts'
import type { ConfigPath } from '../config/problem.ts'
import { badFile, lineAt, placeIn, readTextFile } from './text.ts'

export interface FederationFile {
  readonly config: unknown
  /** The file, and the line of this path where that is known. */
  placeOf(path: ConfigPath): string
}

const programs = ['.ts', '.mts', '.js', '.mjs', '.cjs']
const jsons = ['.json', '.jsonc']
const yamls = ['.yaml', '.yml']
const extensions = [...programs, ...jsons, ...yamls]

/** The absolute path of the file that is given, or of `federation.config.*` in the folder that is given. */
export function findFederationFile(given: string | URL = '.', start = '.'): string {
  const path = resolve(start, given instanceof URL ? fileURLToPath(given) : given)
  if (!existsSync(path)) throw badFile(path, undefined, 'there is no such file')
  if (!statSync(path).isDirectory()) return path
  const found = extensions.map((extension) => join(path, `federation.config${extension}`)).find(existsSync)
  if (found) return found
  const cure = 'name a file with -c, or write one with `entente init`'
  throw new EntenteError(
    'BAD_CONFIG',
    `there is no federation.config.ts (or .js, .mjs, .json, .yaml) in ${path}; ${cure}`,
  )
}

/** The readers are loaded on demand, since they take longer to load than a file does. */
export async function readFederationFile(path: string): Promise<FederationFile> {
  const extension = extname(path).toLowerCase()
  if (!extensions.includes(extension))
    throw badFile(path, undefined, `a federation file ends in one of ${extensions.join(' ')}`)
  const text = readTextFile(path)
  if (text.trim() === '') throw badFile(path, undefined, 'is empty')
  if (programs.includes(extension)) {
    const { runProgram } = await import('./program.ts')
    return { config: await runProgram(path, text), placeOf: () => placeIn(path) }
  }
  const { readJson, readYaml } = await import('./data.ts')
  const { config, offsetOf } = (jsons.includes(extension) ? readJson : readYaml)(path, text)
  return {
    config,
    placeOf(at) {
      const offset = offsetOf(at)
      return placeIn(path, offset === undefined ? undefined : lineAt(text, offset))
    },
  }
}
