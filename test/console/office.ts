/** A federation of SQLite files with an entity in two fragments, one in two copies, and a source that is missing. */
import { join } from 'node:path'
import { serve } from '../../src/server/serve.ts'
import { openWatched } from '../commit/support/banks.ts'
import { refuse } from '../commit/support/transfer.ts'
import { atEnd, scratchFolder } from '../support/databases.ts'
import { createDatabases, createTable } from '../support/tables.ts'

export const secret = 'ábrete ☃'
export const asAdmin = { 'x-entente-admin-secret': Buffer.from(secret).toString('latin1') }
export const markup = '<img src=x onerror=alert(1)></script>'

export async function openOffice(options = {}) {
  const { north, south, sources } = await createDatabases({ north: 'sqlite', south: 'sqlite' })
  const columns = { id: 'integer primary key', note: 'text', balance: 'integer not null' }
  await createTable(north, 'account', columns, [[1, markup, 100]])
  await createTable(south, 'account', columns, [[11, 'far', 100]])
  for (const database of [north, south]) await createTable(database, 'rate', { id: 'integer primary key' })
  const at = (source, table, where?) => ({ name: source, source, table, ...(where && { where }) })
  const account = {
    description: markup,
    key: ['id'],
    fields: { id: 'int', note: 'string?', balance: 'int' },
    from: { union: [at('north', 'account', { id: { _lt: 10 } }), at('south', 'account', { id: { _gte: 10 } })] },
    access: { guest: { select: { fields: ['id'] } } },
  }
  const keyed = (from) => ({ key: ['id'], fields: { id: 'int' }, from })
  const config = {
    name: 'office',
    sources: { ...sources, gone: { url: `sqlite:${join(scratchFolder(), 'gone.db')}` } },
    entities: {
      account,
      rate: keyed({ replicas: [at('north', 'rate'), at('gone', 'rate')], write: 'primary' }),
      lost: keyed(at('gone', markup)),
    },
    transactions: { log: `sqlite:${join(scratchFolder(), 'log.db')}` },
    auth: { adminSecret: secret, anonymousRole: 'guest' },
  }
  const federation = await openWatched(config, options)
  const server = await serve(federation.handler, { port: 0 })
  atEnd(() => server.close(0))

  const post = (path, body, headers = asAdmin) =>
    fetch(server.url + path, {
      method: 'POST',
      headers: { 'content-type': 'application/json', ...headers },
      body: JSON.stringify(body),
    })

  /** One source commits, a local application changes its row, and the other source refuses. */
  async function park() {
    let decided = false
    for (const [last, first] of [
      ['north', south],
      ['south', north],
    ]) {
      federation.at(`before ${last}.commit`, async (branch) => {
        const isLast = decided
        decided = true
        if (!isLast) return
        await first.sql('update account set balance = 777')
        await refuse(branch)
      })
    }
    return federation.graphql(transfer)
  }
  return { federation, north, south, url: server.url, post, park }
}

export const transfer = `mutation Transfer {
  from: update_account_by_pk(pk_columns: { id: 1 }, _inc: { balance: -5 }) { id }
  to: update_account_by_pk(pk_columns: { id: 11 }, _inc: { balance: 5 }) { id }
}`
