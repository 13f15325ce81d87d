import { setTimeout as sleep } from 'node:timers/promises'
import { startTrinoNode } from '../../test/support/servers/trino.ts'
import { timed } from '../harness/rounds.ts'
import type { Urls } from '../harness/sql.ts'

function catalog(connector: string, url: string, withDatabase: boolean): string {
  const { host, pathname, username, password } = new URL(url)
  return `connector.name=${connector}
    connection-url=jdbc:${connector}://${host}${withDatabase ? pathname : ''}
    connection-user=${username}
    ${password && `connection-password=${password}`}
    metadata.cache-ttl=1h`
}

/** One Trino node, with the databases as the catalogs `postgres` and `mysql`. */
export async function startTrino(urls: Urls) {
  const files = {
    'catalog/postgres.properties': catalog('postgresql', urls.postgres, true),
    'catalog/mysql.properties': catalog('mariadb', urls.mysql, false),
  }
  const { url, stop } = await startTrinoNode({ files })

  async function rowsOf(text: string): Promise<unknown[][]> {
    const headers = { 'x-trino-user': 'bench' }
    const rows = []
    let response = await fetch(`${url}/v1/statement`, { method: 'POST', headers, body: text })
    for (;;) {
      const { data = [], error, nextUri } = await response.json()
      if (error) throw new Error(`Trino: ${error.message}`)
      rows.push(...data)
      if (!nextUri) return rows
      response = await fetch(nextUri, { headers })
    }
  }

  // A node that has started announces its catalogs a few seconds later.
  const untilServing = (triesLeft: number): Promise<unknown> =>
    rowsOf('select count(*) from postgres.public.lineitem where l_orderkey = 1').catch((error) =>
      triesLeft > 0 ? sleep(1000).then(() => untilServing(triesLeft - 1)) : Promise.reject(error),
    )
  await untilServing(30)
  const run = (text: string) => timed(() => rowsOf(text)).then(({ result, ms }) => ({ rows: result, ms }))
  return { run, stop }
}
