import { dirname, resolve } from 'node:path'
import { EntenteError } from '../runtime/index.ts'
import { buildCatalog } from './build/catalog.ts'
import { ConfigProblem } from './config/problem.ts'
import { readEnvironment } from './files/environment.ts'
import { findFederationFile, readFederationFile } from './files/federation-file.ts'
import type { Catalog } from './model.ts'

export interface LoadOptions {
  /** Where relative paths start, if not at the current folder. Those within a file start at that file's folder. */
  readonly folder?: string | undefined
}

/**
 * The checked catalog of a config, of a federation file, or of the one in the folder. Each call reads the files anew.
 * Every failure is `BAD_CONFIG`.
 */
export async function loadCatalog(configOrPath?: object | string | URL, options: LoadOptions = {}): Promise<Catalog> {
  const start = resolve(options.folder ?? '.')
  if (configOrPath !== undefined && typeof configOrPath !== 'string' && !(configOrPath instanceof URL)) {
    return buildCatalog(configOrPath, start, readEnvironment(start))
  }
  const path = findFederationFile(configOrPath, start)
  const file = await readFederationFile(path)
  try {
    return buildCatalog(file.config, dirname(path), readEnvironment(dirname(path)))
  } catch (error) {
    if (!(error instanceof ConfigProblem)) throw error
    throw new EntenteError('BAD_CONFIG', `${file.placeOf(error.path)}: ${error.message}`)
  }
}
