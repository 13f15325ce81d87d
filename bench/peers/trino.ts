import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { freePort } from '../../test/support/servers/local.ts'
import { end, launch, scratchFolder } from '../harness/processes.ts'
import { timed } from '../harness/rounds.ts'
import type { Urls } from '../harness/sql.ts'

const startSecondsMax = 180

export const javaFlags = [
  '-Xmx4G',
  '-XX:+UseG1GC',
  '-Djdk.attach.allowAttachSelf=true',
  '-XX:+EnableDynamicAgentLoading',
  '--enable-native-access=ALL-UNNAMED',
  '--sun-misc-unsafe-memory-access=allow',
  '-Dconfig=etc/config.properties',
]

function catalog(connector: string, url: string, withDatabase: boolean): string {
  const { host, pathname, username, password } = new URL(url)
  return `connector.name=${connector}
    connection-url=jdbc:${connector}://${host}${withDatabase ? pathname : ''}
    connection-user=${username}
    ${password && `connection-password=${password}`}
    metadata.cache-ttl=1h`
}

/** One Trino node, with the databases as the catalogs `postgres` and `mysql`. */
export async function startTrino(urls: Urls, home: string, javaHome: string) {
  const folder = scratchFolder()
  const port = await freePort()
  const address = `http://127.0.0.1:${port}`
  const files = {
    'config.properties': `node.environment=bench
      node.internal-address=127.0.0.1
      node.bind-ip=127.0.0.1
      http-server.http.port=${port}
      discovery.uri=${address}
      plugin.dir=${join(home, 'plugin')}
      log.levels-file=etc/log.properties
      log.enable-console=false
      log.path=${join(folder, 'server.log')}`,
    'log.properties': 'io.trino=WARN',
    'catalog/postgres.properties': catalog('postgresql', urls.postgres, true),
    'catalog/mysql.properties': catalog('mariadb', urls.mysql, false),
  }
  mkdirSync(join(folder, 'etc/catalog'), { recursive: true })
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, 'etc', name), text)
  const child = launch(
    [join(javaHome, 'bin/java'), ...javaFlags, '-cp', join(home, 'lib/*'), 'io.trino.server.TrinoServer'],
    folder,
  )
  child.stdout.resume()
  const stop = () => end(child, folder)

  async function rowsOf(text: string): Promise<unknown[][]> {
    const headers = { 'x-trino-user': 'bench' }
    const rows = []
    let response = await fetch(`${address}/v1/statement`, { method: 'POST', headers, body: text })
    for (;;) {
      const { data = [], error, nextUri } = await response.json()
      if (error) throw new Error(`Trino: ${error.message}`)
      rows.push(...data)
      if (!nextUri) return rows
      response = await fetch(nextUri, { headers })
    }
  }

  for (
    let second = 0;
    !(await rowsOf('select count(*) from postgres.public.lineitem where l_orderkey = 1').catch(() => false));
    second++
  ) {
    if (child.exitCode !== null || second > startSecondsMax)
      throw new Error(`Trino did not start; see ${join(folder, 'server.log')}`)
    await sleep(1000)
  }
  const run = (text: string) => timed(() => rowsOf(text)).then(({ result, ms }) => ({ rows: result, ms }))
  return { run, stop }
}
