/** Runs the `entente` command from its source. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createRequire } from 'node:module'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { atEnd, serverVariables } from './databases.ts'

const loader = pathToFileURL(createRequire(import.meta.url).resolve('tsx')).href
const main = fileURLToPath(new URL('../../src/cli/main.ts', import.meta.url))
const withoutServers = Object.fromEntries(Object.values(serverVariables).map((name) => [name, '']))

function launch(folder, args, variables) {
  const env = { ...process.env, ...withoutServers, ...variables }
  const child = spawn(process.execPath, ['--import', loader, main, ...args], { cwd: folder, env })
  const output = { stdout: '', stderr: '' }
  for (const stream of ['stdout', 'stderr']) {
    child[stream].setEncoding('utf8').on('data', (text) => {
      output[stream] += text
    })
  }
  const ended = once(child, 'close').then(([code]) => ({ code, ...output }))
  return { child, output, ended }
}

/** Answers `{ code, stdout, stderr }`. */
export const run = (folder, args, variables = {}) => launch(folder, args, variables).ended

/** Starts `serve` or `demo` on a free port. `stop` signals it, and answers as `run` does. */
export async function start(folder, args, variables = {}) {
  const { child, output, ended } = launch(folder, [...args, '--port', '0'], variables)
  const stop = (signal = 'SIGTERM') => {
    child.kill(signal)
    return ended
  }
  atEnd(() => stop('SIGKILL'))
  const failed = ended.then(({ stderr }) => Promise.reject(new Error(`the command ended: ${stderr}`)))
  await Promise.race([once(child.stdout, 'data'), failed])
  const [, url] = /Serving at (\S+)\/graphql/.exec(output.stdout)
  const post = async (query, headers = {}) => {
    const request = { method: 'POST', headers: { 'content-type': 'application/json', ...headers } }
    return (await fetch(`${url}/graphql`, { ...request, body: JSON.stringify({ query }) })).json()
  }
  return { url, child, output, post, stop }
}
