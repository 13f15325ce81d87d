import { fork } from 'node:child_process'
import { once } from 'node:events'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { checkout, compiled, link } from '../../support/built.ts'
import { atEnd, scratchFolder } from '../../support/databases.ts'

let bundled: Promise<string> | undefined

/** As plain JavaScript over the compiled package, a victim starts several times faster. */
async function bundle() {
  const folder = scratchFolder()
  link(join(checkout, 'node_modules'), join(folder, 'node_modules'))
  const outfile = join(folder, 'victim.mjs')
  const setup = ({ onResolve }) =>
    onResolve({ filter: /./ }, ({ path, importer }) => {
      const module = compiled(path, importer)
      return module && { path: module, external: true }
    })
  const entryPoints = [fileURLToPath(new URL('victim.ts', import.meta.url))]
  await build({
    entryPoints,
    outfile,
    bundle: true,
    platform: 'node',
    format: 'esm',
    packages: 'external',
    plugins: [{ name: 'compiled', setup }],
  })
  return outfile
}

/** Starts victim.ts. Whatever is asked of it resolves to `{}` if it dies first. */
export async function startVictim(config, options = {}) {
  bundled ??= bundle()
  const child = fork(await bundled, [JSON.stringify({ config, ...options })], { execArgv: [] })
  const exited = once(child, 'exit').then(() => ({}))
  const waiting = new Map()
  child.on('message', (message) => waiting.get(message.id)?.(message)).on('error', () => {})
  const next = (id) => Promise.race([new Promise((resolve) => waiting.set(id, resolve)), exited])
  const ask = (message) => {
    child.send(message, () => {})
    return next(message.id)
  }
  const kill = () => {
    child.kill('SIGKILL')
    return exited
  }
  /** The process may not have stopped yet, so this goes on until it answers. */
  const thaw = (id) => {
    const timer = setInterval(() => child.kill('SIGCONT'), 20)
    return next(id).finally(() => clearInterval(timer))
  }
  atEnd(kill)
  await next('ready')
  return { ask, thaw, kill, recover: () => ask({ id: 'recover' }), pid: child.pid }
}
