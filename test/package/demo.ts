import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { environmentIn } from './install.ts'

/** Runs the installed command's demo while `work` runs, which gets a function that sends it GraphQL. */
export async function duringDemo(folder, work) {
  const options = { cwd: folder, env: environmentIn(folder), stdio: ['ignore', 'pipe', 'inherit'] }
  const child = spawn('entente', ['demo', '--port', '0'], options)
  const ended = once(child, 'close')
  try {
    const [printed] = await Promise.race([once(child.stdout, 'data'), ended])
    const [url] = /http:\S+/.exec(printed) ?? []
    if (!url) throw new Error(`the demo did not start: ${printed}`)
    const request = { method: 'POST', headers: { 'content-type': 'application/json' } }
    return await work(async (query) => (await fetch(url, { ...request, body: JSON.stringify({ query }) })).json(), url)
  } finally {
    child.kill()
    await ended
  }
}
