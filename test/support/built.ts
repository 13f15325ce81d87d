/**
 * The tests run the package as an install would leave it: compiled, with only the files and dependencies that
 * package.json lists. It is laid out once, before any test.
 */
import { execFileSync } from 'node:child_process'
import { chmodSync, cpSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs'
import { dirname, join, relative, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { temporaryFolder } from './folders.ts'

export const checkout = fileURLToPath(new URL('../..', import.meta.url))

/** The `node_modules` folder that holds the package. */
export const builtModules = () => process.env.ENTENTE_TEST_MODULES

export const built = (path) => join(builtModules(), 'entente-db', path)

/** The compiled module that an import stands for, if it names one of the package's. */
export function compiled(specifier, importer) {
  if (specifier === 'entente-db') return built('dist/src/index.js')
  if (!importer || !specifier.startsWith('.')) return undefined
  const path = relative(checkout, resolve(dirname(importer), specifier))
  return /^(src|adapters)\/(?!console\/page\/).*\.ts$/.test(path) ? built(`dist/${path.slice(0, -2)}js`) : undefined
}

export function link(target, path) {
  mkdirSync(dirname(path), { recursive: true })
  symlinkSync(target, path)
}

export default function layOut() {
  const folder = temporaryFolder('built')
  const modules = join(folder, 'node_modules')
  process.env.ENTENTE_TEST_MODULES = modules
  const { files, dependencies, bin } = JSON.parse(readFileSync(join(checkout, 'package.json'), 'utf8'))
  for (const name of ['package.json', ...files.filter((name) => name !== 'dist')]) {
    cpSync(join(checkout, name), built(name), { recursive: true })
  }
  const run = (...args) =>
    execFileSync('npm', args, { cwd: checkout, stdio: ['ignore', 'pipe', 'inherit'], encoding: 'utf8' })
  run('exec', '--', 'tsc', '-p', 'tsconfig.build.json', '--noCheck', '--outDir', built('dist'))
  run('run', 'build:console', '--', `--outdir=${built('dist/src/console/page')}`)
  for (const name of [...Object.keys(dependencies), '@types/node']) {
    link(join(checkout, 'node_modules', name), join(modules, name))
  }
  chmodSync(built(bin.entente), 0o755)
  link(built(bin.entente), join(modules, '.bin/entente'))
}
