import { fork } from 'node:child_process'
import { once } from 'node:events'
import { atEnd } from '../../support/databases.ts'

/** Starts victim.ts. Whatever is asked of it resolves to `{}` if it dies first. */
export async function startVictim(config, options = {}) {
  const child = fork(new URL('victim.ts', import.meta.url), [JSON.stringify({ config, ...options })], {
    execArgv: ['--import', 'tsx'],
  })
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
