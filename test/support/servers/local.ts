import { execFile, execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, closeSync, existsSync, mkdirSync, openSync, readFileSync, rmSync, statfsSync } from 'node:fs'
import { createServer } from 'node:net'
import { freemem, tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { memoryFolder, temporaryFolder } from '../folders.ts'
import { boundToParent, programs } from './programs.ts'
import { untilReady } from './ready.ts'

export async function freePort() {
  const probe = createServer()
  await once(probe.listen(0, '127.0.0.1'), 'listening')
  const { port } = probe.address()
  await once(probe.close(), 'close')
  return port
}

function unprivileged() {
  const id = (flag) => Number(execFileSync('id', [flag, 'nobody']))
  return { uid: id('-u'), gid: id('-g') }
}

function childrenOf(parent) {
  const { stdout } = spawnSync('ps', ['-A', '-o', 'pid=,ppid='], { encoding: 'utf8' })
  const pairs = stdout.split('\n').map((line) => line.trim().split(/\s+/).map(Number))
  return pairs.filter(([, ppid]) => ppid === parent).map(([pid]) => pid)
}

function signal(pid, name) {
  try {
    process.kill(pid, name)
  } catch (error) {
    if (error.code !== 'ESRCH') throw error
  }
}

/** Most of a test server's time goes to syncing files. A killed process loses no more in memory than on a disk. */
function fastFolder() {
  if (!existsSync(memoryFolder)) return tmpdir()
  const { bavail, bsize } = statfsSync(memoryFolder)
  return Math.min(bavail * bsize, freemem()) > 6 * 1024 ** 3 ? memoryFolder : tmpdir()
}

/** A server from the installed programs, on a free loopback port, with its data in a temporary folder. */
export async function startLocal(engine, { flags = [], parent = fastFolder(), ...options } = {}) {
  const program = programs[engine]
  if (!program) throw new Error(`${engine} is not installed; \`bash .ci/install-engines\` installs it`)
  const folder = temporaryFolder(engine, parent)
  const [data, log] = [join(folder, 'data'), join(folder, 'log')]
  const user = program.refusesRoot && process.getuid() === 0 ? unprivileged() : undefined
  mkdirSync(data, { mode: 0o700 })
  if (user) for (const path of [folder, data]) chownSync(path, user.uid, user.gid)
  const port = await freePort()
  let child = null

  const running = () => child !== null && child.exitCode === null && child.signalCode === null

  /** PostgreSQL has a process for each session. Its parent is stopped first, so that it starts no more. */
  function signalAll(name) {
    if (!running()) return
    signal(child.pid, 'SIGSTOP')
    for (const pid of [...childrenOf(child.pid), child.pid]) signal(pid, name)
  }
  const killAtOnce = () => signalAll('SIGKILL')

  const server = {
    engine,
    url: program.url(port, options),
    async start() {
      const [command, ...args] = boundToParent(program.serve(data, port, options))
      const output = openSync(log, 'a')
      child = spawn(command, [...args, ...flags], { ...user, cwd: folder, stdio: ['ignore', output, output] })
      closeSync(output)
      const check = () => {
        if (!running()) throw new Error(`${engine} has ended:\n${readFileSync(log, 'utf8').slice(-2000)}`)
      }
      await untilReady(engine, server.url, { check })
    },
    async kill() {
      if (!running()) return
      killAtOnce()
      await once(child, 'exit')
    },
    freeze: () => signalAll('SIGSTOP'),
    thaw: () => signalAll('SIGCONT'),
    async remove() {
      process.off('exit', killAtOnce)
      await server.kill()
      program.release?.(data)
      rmSync(folder, { recursive: true, force: true, maxRetries: 5 })
    },
  }
  process.on('exit', killAtOnce)
  try {
    const [command, ...args] = program.create?.(data, options) ?? []
    if (command) await promisify(execFile)(command, args, { ...user, cwd: folder })
    await server.start()
  } catch (error) {
    await server.remove()
    throw error
  }
  return server
}
