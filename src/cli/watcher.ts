/** Notices changes to a federation file, to the files that it imports, and to its `.env`. */
import { readFileSync, realpathSync, statSync } from 'node:fs'
import nodeModules from 'node:module'
import { dirname, join, resolve } from 'node:path'

const intervalMs = 250
const relativeImport = /\b(?:from|import|require)\s*\(?\s*(['"])(\.\.?(?:\/[^'"\n]*)?)\1/g
const endings = ['.ts', '.mts', '.cts', '.js', '.mjs', '.cjs', '.json']

/**
 * Node keeps every JavaScript module that it has loaded. This hook gives those of a federation file an address that
 * is new each time. TypeScript never gets here: it is translated and run anew anyway.
 */
const freshModules = `export async function resolve(specifier, context, next) {
  const found = await next(specifier, context)
  const parent = context.parentURL ?? ''
  const mark = parent.includes('/jiti/') ? '?reload=' + Date.now() : specifier[0] === '.' && /\\?reload=\\d+$/.exec(parent)?.[0]
  return mark && /^file:(?!.*\\/node_modules\\/)[^?]*$/.test(found.url) ? { ...found, url: found.url + mark } : found
}`

export class FileWatcher {
  /** What was last seen of each file, whether it exists or not. */
  #stamps: ReadonlyMap<string, string>
  #timer: NodeJS.Timeout | undefined
  #closed = false

  /** Make it before the file is first loaded, so that no change is missed. */
  constructor(private readonly path: string) {
    nodeModules.register(`data:text/javascript,${encodeURIComponent(freshModules)}`)
    this.#stamps = stampsOf(path)
  }

  /** Calls never overlap. A change during one brings another. */
  start(reload: () => Promise<void>): void {
    if (this.#closed) return
    this.#timer = setTimeout(async () => {
      if ([...this.#stamps].some(([file, stamp]) => stampOf(file) !== stamp)) {
        forget([...this.#stamps].flatMap(([file, stamp]) => (stamp ? file : [])))
        this.#stamps = stampsOf(this.path)
        await reload()
      }
      this.start(reload)
    }, intervalMs)
  }

  close(): void {
    this.#closed = true
    clearTimeout(this.#timer)
  }
}

function orElse<T>(fallback: T, read: () => T): T {
  try {
    return read()
  } catch {
    return fallback
  }
}

/** Empty if there is no such file. */
function stampOf(file: string): string {
  const stats = orElse(undefined, () => statSync(file, { throwIfNoEntry: false }))
  return stats?.isFile() ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : ''
}

/** Imports are found in the text, so those of a file that does not load are followed too. */
function stampsOf(path: string): Map<string, string> {
  const files = new Set([path, join(dirname(path), '.env')])
  const stamps = new Map<string, string>()
  for (const file of files) {
    stamps.set(file, stampOf(file))
    for (const [, , specifier = ''] of orElse('', () => readFileSync(file, 'utf8')).matchAll(relativeImport)) {
      for (const candidate of candidatesFor(resolve(dirname(file), specifier))) files.add(candidate)
    }
  }
  return stamps
}

function candidatesFor(path: string): string[] {
  if (endings.some((ending) => path.endsWith(ending))) return [path, path.replace(/js$/, 'ts')]
  return endings.flatMap((ending) => [path + ending, join(path, `index${ending}`)])
}

/** JSON and CommonJS have a cache of their own. */
function forget(files: readonly string[]): void {
  const { cache } = nodeModules.createRequire(import.meta.url)
  for (const file of files) delete cache[orElse(file, () => realpathSync(file))]
}
