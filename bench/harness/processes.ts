/** Starts the servers that are compared, each as a process of its own. */
import { type ChildProcess, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { boundToParent } from '../../test/support/servers/programs.ts'
import type { Urls } from './sql.ts'

export const root = join(import.meta.dirname, '../..')

export interface Contender {
  readonly name: string
  readonly url: string
  readonly pid: number
  stop(): Promise<void>
}

export const scratchFolder = () => mkdtempSync(join(tmpdir(), 'entente-bench-'))

/** The process dies with this one. */
function launch(command: string[], cwd: string): ChildProcess {
  const [program, ...args] = boundToParent(command)
  const env = { ...process.env, NODE_ENV: 'production' }
  return spawn(program, args, { cwd, env, stdio: ['ignore', 'pipe', 'inherit'] })
}

async function end(child: ChildProcess, folder: string): Promise<void> {
  if (child.kill()) await once(child, 'exit')
  rmSync(folder, { recursive: true })
}

async function serving(name: string, args: string[], folder: string): Promise<Contender> {
  const child = launch([process.execPath, ...args], folder)
  const failed = once(child, 'exit').then(() => Promise.reject(new Error(`${name} has ended`)))
  const [line] = await Promise.race([once(child.stdout, 'data'), failed])
  const [url] = /http\S+/.exec(line)
  return { name, url, pid: child.pid, stop: () => end(child, folder) }
}

/** `entente serve` from the build, with every setting at its default. */
export function startEntente(config: object, build = join(root, 'dist'), name = 'Entente'): Promise<Contender> {
  const folder = scratchFolder()
  writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(config))
  return serving(name, [join(build, 'src/cli/main.js'), 'serve', '--port', '0', '--log-level', 'error'], folder)
}

/** A peer is compiled first, since a TypeScript loader would slow it down. */
export function startPeer(name: string, program: string, { postgres, mysql }: Urls): Promise<Contender> {
  const outfile = join(root, 'node_modules/.cache/entente-bench', `${program}.mjs`)
  const entryPoints = [join(root, 'bench/peers', `${program}.ts`)]
  buildSync({ entryPoints, outfile, bundle: true, packages: 'external', platform: 'node', format: 'esm' })
  return serving(name, [outfile, postgres, mysql], scratchFolder())
}

export async function ask({ name, url }: Contender, request: object) {
  const headers = { 'content-type': 'application/json' }
  const { data, errors } = await (await fetch(url, { method: 'POST', headers, body: JSON.stringify(request) })).json()
  if (errors) throw new Error(`${name} answered ${JSON.stringify(errors)}`)
  return data
}

const tickMs = 10

/** The processor time that a process has used so far, in all its threads. */
export function cpuMs({ pid }: Contender): number {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13)
  return (Number(user) + Number(system)) * tickMs
}

export function residentMiB({ pid }: Contender, which: 'now' | 'peak' = 'now'): number {
  const line = which === 'now' ? /VmRSS:\s*(\d+)/ : /VmHWM:\s*(\d+)/
  return Number(line.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) / 1024
}
