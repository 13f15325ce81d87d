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
