/** Runs the `entente` command. */
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { built } from './built.ts'
import { atEnd, serverVariables } from './databases.ts'

const withoutServers = Object.fromEntries(Object.values(serverVariables).map((name) => [name, '']))

export function launch(folder, args, variables) {
  const env = { ...process.env, ...withoutServers, ...variables }
  const child = spawn(process.execPath, [built('dist/src/cli/main.js'), ...args], { cwd: folder, env })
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

/** All the commands below this one, each with the words that call it. */
export const commandsOf = (parent) =>
  parent.commands.flatMap((command) => [
    [command.name(), command],
    ...commandsOf(command).map(([path, inner]) => [`${command.name()} ${path}`, inner]),
  ])
