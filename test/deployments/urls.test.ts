import { execFileSync } from 'node:child_process'
import { chmodSync, chownSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { ownLog } from '../../src/commit/log/open.ts'
import { configOf, createBank, newAccount } from '../commit/support/banks.ts'
import { adapters, openSource, tableOf } from '../sessions/support.ts'
import { run } from '../support/command.ts'
import { createDatabase, has, scratchFolder } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { canStart, startServer } from '../support/servers.ts'
import { at, balanceOf } from './support.ts'

const folder = scratchFolder()
const opening = (url) => () =>
  adapters[url.startsWith('mysql') ? 'mysql' : 'postgres'].open({ name: 'shop', url, folder, readOnly: false }).close()

test.each([
  ['Neon', 'postgresql://app:pw@host.test/db?sslmode=require&channel_binding=require&options=endpoint%3Dep-1'],
  ['Supabase', 'postgres://postgres.ref:pw@host.test:6543/postgres?sslmode=require&supa=base-pooler.x'],
  ['Azure', 'postgres://app@server:pw@host.test:5432/db?sslmode=require'],
  ['PlanetScale', 'postgresql://app:pw@host.test:5432/db?sslmode=verify-full&sslrootcert=system&sslnegotiation=direct'],
  ['Prisma', 'postgresql://app:pw@host.test/db?schema=public&pgbouncer=true&connection_limit=1&pool_timeout=20'],
  ['PlanetScale', 'mysql://app:pw@host.test/db?sslaccept=strict'],
  ['DigitalOcean', 'mysql://app:pw@host.test:25060/db?ssl-mode=REQUIRED'],
  ['Heroku', 'mysql://app:pw@host.test/db?reconnect=true'],
])('a URL in the style of %s is accepted: %s', (_, url) => {
  expect(opening(url)).not.toThrow()
})

test.each([
  ['postgres', 'chanel_binding=require', '"chanel_binding"'],
  ['postgres', 'target_session_attrs=readwrite', 'must be one of'],
  ['postgres', 'gssencmode=require', 'must be one of'],
  ['postgres', 'sslmode=disable&channel_binding=require', 'need TLS'],
  ['postgres', 'sslmode=no-verify&sslrootcert=system', 'needs sslmode=verify-full'],
  ['mysql', 'sslaccept=strikt', 'must be one of'],
])('%s with %s is refused', (engine, options, cause) => {
  expect(opening(`${engine}://app@host.test/db?${options}`)).toThrow(
    expect.objectContaining({ code: 'BAD_CONFIG', message: expect.stringContaining(cause) }),
  )
})

test.runIf(has('postgres'))("Prisma's schema is where tables are looked for", async () => {
  const bank = await createBank('postgres')
  const id = await newAccount([bank])
  await bank.sql(`create schema "My Shop"; create table "My Shop".account as select ${id} as id, 7 as balance`)
  expect(await balanceOf(await open(configOf([at(bank, `${bank.url}?schema=My%20Shop`)])), bank, id)).toBe(7)
})

test('the catalogs for Trino name the options as its JDBC driver does', async () => {
  const translations = {
    'sslmode=no-verify': 'sslmode=require',
    'ssl=1': 'sslmode=verify-full&sslfactory=org.postgresql.ssl.DefaultJavaSSLFactory',
    'ssl=0': 'sslmode=disable',
    'sslrootcert=system': 'sslmode=verify-full&sslfactory=org.postgresql.ssl.DefaultJavaSSLFactory',
    'channel_binding=require': 'sslmode=require&channelBinding=require',
    'sslmode=prefer&uselibpqcompat=true&target_session_attrs=standby': 'sslmode=prefer&targetServerType=secondary',
    'pgbouncer=true&connection_limit=1': 'prepareThreshold=0',
  }
  const urls = Object.keys(translations).map((options) => `postgres://app@127.0.0.1:1/shop?${options}`)
  const sources = Object.fromEntries(urls.map((url, index) => [`s${index}`, { url }]))
  const entities = { item: { key: ['id'], fields: { id: 'int' }, from: { source: 's0', table: 'item' } } }
  writeFileSync(
    join(folder, 'federation.config.ts'),
    `export default ${JSON.stringify({ name: 'shop', sources, entities })}`,
  )
  expect(await run(folder, ['trino', 'catalogs', '--out', '.'])).toMatchObject({ code: 0 })
  const written = Object.keys(sources).map((name) => readFileSync(join(folder, `${name}.properties`), 'utf8'))
  expect(written.map((text) => /^connection-url=.*?\?(.*)$/m.exec(text)[1])).toEqual(Object.values(translations))
})

describe.runIf(canStart('postgres', 'mysql8') && has('postgres', 'mysql'))('at real servers', async () => {
  if (!canStart('postgres', 'mysql8') || !has('postgres', 'mysql')) return
  const [cert, key, rules] = ['server.pem', 'server.key', 'hba.conf'].map((name) => join(folder, name))
  chmodSync(folder, 0o755)
  const subject = ['-subj', '/CN=server', '-addext', 'subjectAltName=IP:127.0.0.1']
  execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', ...subject, '-keyout', key, '-out', cert], {
    stdio: 'ignore',
  })
  // Started by root, PostgreSQL runs as nobody, and wants a key that only it can read.
  if (statSync(key).uid === 0) chownSync(key, Number(execFileSync('id', ['-u', 'nobody'])), 0)
  const methods = ['host all postgres all trust', 'hostssl all scram all scram-sha-256', 'host all clear all password']
  writeFileSync(rules, [...methods, 'hostnossl all plain all trust'].join('\n'))
  const settings = ['ssl=on', `ssl_cert_file=${cert}`, `ssl_key_file=${key}`, `hba_file=${rules}`]
  const [postgres, mysql] = await Promise.all([
    startServer('postgres', { flags: settings.flatMap((setting) => ['-c', setting]) }),
    startServer('mysql8'),
  ])
  const database = await createDatabase('postgres', postgres.url)
  await database.sql(`${['scram', 'clear', 'plain'].map((user) => `create role ${user} login password 'hunter2';`).join('')}
    create view link as select ssl::int from pg_stat_ssl where pid = pg_backend_pid(); grant select on link to public`)
  const urlOf = (username, search) =>
    Object.assign(new URL(database.url), { username, password: 'hunter2', search }).href

  test.each([
    ['postgres', '', /^in clear text/],
    ['scram', '', /^encrypted/],
    ['postgres', 'sslmode=allow&uselibpqcompat=true', /^in clear text/],
    ['scram', 'sslmode=allow&uselibpqcompat=true', /^encrypted/],
    ['postgres', 'sslmode=allow', /self.signed certificate/],
    ['scram', 'sslmode=disable', /no encryption/],
    ['postgres', 'sslmode=prefer&uselibpqcompat=true', /^encrypted/],
    ['plain', 'sslmode=prefer&uselibpqcompat=true', /^in clear text/],
    ['plain', 'sslmode=prefer', /self.signed certificate/],
    ['plain', 'sslmode=no-verify', /no pg_hba.conf entry/],
    ['scram', 'sslmode=require', /self.signed certificate.*sslrootcert/],
    ['scram', 'sslmode=require&uselibpqcompat=true', /^encrypted/],
    ['scram', 'sslrootcert=system', /self.signed certificate/],
    ['scram', 'sslaccept=strict', /self.signed certificate/],
    ['scram', 'sslaccept=strict&sslcert=server.pem', /^encrypted/],
    ['postgres', 'sslmode=require&sslaccept=accept_invalid_certs', /^encrypted/],
    ['scram', 'channel_binding=require', /^encrypted/],
    ['scram', 'channel_binding=require&sslmode=require&sslrootcert=server.pem', /^encrypted/],
    ['postgres', 'channel_binding=require', /did not authenticate with channel binding/],
    ['clear', 'channel_binding=require', /did not authenticate with channel binding/],
  ])('the PostgreSQL user %s with "%s": %s', async (user, options, expected) => {
    const source = openSource('postgres', urlOf(user, options), { folder })
    const outcome = await tableOf(source, 'link').then(
      async (link) => (Number(await source.read(link.select(['ssl']), [])) ? 'encrypted' : 'in clear text'),
      (error) => error.message,
    )
    expect(outcome).toMatch(expected)
  })

  test('channel_binding=require refuses before the server can check a password', async () => {
    const url = urlOf('clear', 'channel_binding=require').replace('hunter2', 'wrong')
    await expect(openSource('postgres', url).ping()).rejects.toThrow('channel binding')
  })

  test('the decision log enforces channel binding too', async () => {
    const log = urlOf('postgres', 'channel_binding=require')
    await expect(ownLog({ folder, transactions: { log } })).rejects.toThrow('channel binding')
  })

  test("libpq's sslmode=prefer reaches a PostgreSQL without TLS, where channel_binding=require sends no password", async () => {
    const proxy = await startProxy(urlOf('clear', 'sslmode=prefer&uselibpqcompat=true'))
    let sentPassword = false
    proxy.intercept = (chunk) => {
      // The server's yes to TLS becomes a no.
      if (chunk.toString() === 'S') chunk.write('N')
      sentPassword ||= chunk.includes('hunter2')
    }
    await expect(openSource('postgres', `${proxy.url}&channel_binding=require`).ping()).rejects.toThrow('SSL')
    expect(sentPassword).toBe(false)
    await openSource('postgres', proxy.url).ping()
    expect(sentPassword).toBe(true)
  })

  test.runIf(canStart('postgres18'))('sslnegotiation=direct reaches a log in PostgreSQL 18', async () => {
    // That server does not run as nobody.
    const ownKey = join(folder, 'own.key')
    writeFileSync(ownKey, readFileSync(key), { mode: 0o600 })
    const flags = ['-c', 'ssl=on', '-c', `ssl_cert_file=${cert}`, '-c', `ssl_key_file=${ownKey}`]
    const { url } = await startServer('postgres18', { flags })
    const log = await ownLog({ folder, transactions: { log: `${url}?sslnegotiation=direct&sslrootcert=server.pem` } })
    expect(await log.unfinished().finally(() => log.close())).toEqual([])
  })

  test('ssl-mode=PREFERRED suits a MySQL that insists on TLS, and one that has none', async () => {
    const { url, sql } = await createDatabase('mysql', `${mysql.url}?ssl={"rejectUnauthorized":false}`)
    await sql('set global require_secure_transport = on')
    const ping = (search) => openSource('mysql', Object.assign(new URL(url), { search }).href).ping()
    for (const search of ['ssl-mode=preferred', 'sslaccept=accept_invalid_certs']) await ping(search)
    await expect(ping('ssl-mode=DISABLED')).rejects.toThrow('insecure transport')
    await expect(ping(`ssl-ca=${cert}`)).rejects.toThrow('certificate')
    await openSource('mysql', `${(await createDatabase('mysql')).url}?ssl-mode=PREFERRED`).ping()
  })
})
