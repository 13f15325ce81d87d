/** A Trino node on loopback, from the programs that `bash .ci/install-trino` installs. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { temporaryFolder } from '../folders.ts'
import { freePort } from './local.ts'
import { boundToParent, cache } from './programs.ts'

export const peersFolder = process.env.BENCH_PEERS ?? join(cache, 'peers')
const home = join(peersFolder, 'trino-server-476')
const java = join(peersFolder, 'java/bin/java')

export const hasTrino = existsSync(home) && existsSync(java)

const startMsMax = 240_000
const javaFlags = [
  '-Xmx4G',
  '-XX:+UseG1GC',
  '-Djdk.attach.allowAttachSelf=true',
  '-XX:+EnableDynamicAgentLoading',
  '--enable-native-access=ALL-UNNAMED',
  '--sun-misc-unsafe-memory-access=allow',
  '-Dconfig=etc/config.properties',
]

/** `settings` add to `config.properties`, and `files` are the texts of others under `etc`. Resolves once it has started. */
export async function startTrinoNode({ settings = {}, files = {}, flags = [] }) {
  const folder = temporaryFolder('trino')
  const port = await freePort()
  const url = `http://127.0.0.1:${port}`
  const log = join(folder, 'server.log')
  const config = {
    'node.environment': 'entente',
    'node.internal-address': '127.0.0.1',
    'node.bind-ip': '127.0.0.1',
    'http-server.http.port': port,
    'discovery.uri': url,
    'plugin.dir': join(home, 'plugin'),
    'log.levels-file': 'etc/log.properties',
    'log.enable-console': false,
    'log.path': log,
    ...settings,
  }
  const lines = Object.entries(config).map((setting) => setting.join('='))
  const all = { 'config.properties': lines.join('\n'), 'log.properties': 'io.trino=WARN', ...files }
  for (const [name, text] of Object.entries(all)) {
    mkdirSync(dirname(join(folder, 'etc', name)), { recursive: true })
    writeFileSync(join(folder, 'etc', name), text)
  }

  const command = [java, ...javaFlags, ...flags, '-cp', join(home, 'lib/*'), 'io.trino.server.TrinoServer']
  const [program, ...args] = boundToParent(command)
  const child = spawn(program, args, { cwd: folder, stdio: 'ignore' })
  async function stop() {
    if (child.kill('SIGKILL')) await once(child, 'exit')
    rmSync(folder, { recursive: true })
  }

  const isReady = () =>
    fetch(`${url}/v1/info`)
      .then((response) => response.json())
      .then(
        ({ starting }) => starting === false,
        () => false,
      )
  for (const deadline = Date.now() + startMsMax; !(await isReady()); await sleep(250)) {
    if (child.exitCode === null && Date.now() < deadline) continue
    const said = existsSync(log) ? readFileSync(log, 'utf8').slice(-4000) : ''
    await stop()
    throw new Error(`Trino did not start:\n${said}`)
  }
  return { url, pid: child.pid, stop }
}
