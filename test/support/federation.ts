import { once } from 'node:events'
import { createServer } from 'node:http'
import { join } from 'node:path'
import { openFederation } from 'entente-db'
import { atEnd, scratchFolder } from './databases.ts'

/** The config with a decision log of its own. */
export function withLog(config) {
  const log = `sqlite:${join(scratchFolder(), 'log.db')}`
  return { name: 'test', ...config, transactions: { log, ...config.transactions } }
}

/** Opens a federation until the test file ends. `data(text, variables)` answers a request's data, or throws its error. */
export async function open(config, options?) {
  const federation = await openFederation(withLog(config), options)
  atEnd(() => federation.close())
  const data = async (text, variables?) => {
    const { data, errors } = await federation.graphql(text, variables)
    if (errors) throw Object.assign(new Error(errors[0].message), errors[0].extensions)
    return data
  }
  return Object.assign(federation, { data })
}

/** Serves the federation over HTTP until the test file ends, and answers a function that gets a path from it. */
export async function listening({ handler }) {
  const server = createServer(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  atEnd(() => server.close())
  return (path) => fetch(`http://127.0.0.1:${server.address().port}${path}`)
}
