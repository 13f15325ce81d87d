import { execFileSync } from 'node:child_process'
import { chmodSync, chownSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { describe, expect, test, vi } from 'vitest'
import { atEnd, createDatabase, scratchFolder } from '../support/databases.ts'
import { canStart, startServer } from '../support/servers.ts'
import { adapters, begin, createAccounts, forUpdate, openSource, tableOf, uniqueName } from './support.ts'

const password = 'hunter2-secret'

test.each([
  ['postgres', `postgres://app:${password}@127.0.0.1:port/shop`, 'not of the form'],
  ['postgres', `postgres://app:${password}@127.0.0.1/shop?sslmode=requre`, 'must be one of'],
  ['postgres', `postgres://app:${password}@127.0.0.1/shop?ssl-mode=require`, '"ssl-mode"'],
  ['postgres', `postgres://app:${password}@127.0.0.1/shop?sslrootcert=absent.pem`, 'absent.pem'],
  ['mysql', `mysql://app:${password}@127.0.0.1:port/shop`, 'not of the form'],
  ['mysql', `mysql://app:${password}@127.0.0.1/shop?sslmode=require`, '"sslmode"'],
  ['mysql', `mysql://app:${password}@127.0.0.1/shop?ssl-mode=REQURED`, 'must be one of'],
  ['mysql', `mysql://app:${password}@127.0.0.1/shop?ssl-ca=absent.pem`, 'absent.pem'],
  ['postgres', `postgres://app:1?${password}@127.0.0.1/shop`, 'percent-encoded'],
  ['mysql', `mysql://app:1?${password}@127.0.0.1/shop`, 'percent-encoded'],
  ['mysql', `mysql://app@127.0.0.1/shop?ssl={"passphrase":${password}}`, 'JSON object'],
  ['sqlite', 'sqlite::memory:', 'must name a file'],
])('%s refuses the URL %s without showing its password', (engine, url, cause) => {
  const opening = vi.fn(() => adapters[engine].open({ name: 'shop', url, folder: '.', readOnly: false }))
  expect(opening).toThrow(expect.objectContaining({ code: 'BAD_CONFIG', message: expect.stringContaining(cause) }))
  expect(inspect(opening.mock.results[0].value)).not.toContain(password)
})

const folder = scratchFolder()

/** Servers of our own: these have certificates, and grant nothing to everybody. */
async function startServers() {
  chmodSync(folder, 0o755)
  for (const name of ['server', 'stranger']) {
    const files = ['-keyout', join(folder, `${name}.key`), '-out', join(folder, `${name}.pem`)]
    const subject = ['-subj', `/CN=${name}`, '-addext', 'subjectAltName=IP:127.0.0.1,DNS:shop.test']
    execFileSync('openssl', ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-days', '2', ...subject, ...files], {
      stdio: 'ignore',
    })
  }
  const [cert, key] = [join(folder, 'server.pem'), join(folder, 'server.key')]
  // Started by root, PostgreSQL runs as nobody, and wants a key that only it can read.
  if (statSync(key).uid === 0) chownSync(key, Number(execFileSync('id', ['-u', 'nobody'])), 0)
  const [postgres, mysql] = await Promise.all([
    startServer('postgres', { flags: ['-c', 'ssl=on', '-c', `ssl_cert_file=${cert}`, '-c', `ssl_key_file=${key}`] }),
    startServer('mysql', { flags: [`--ssl-cert=${cert}`, `--ssl-key=${key}`, '--max-prepared-stmt-count=100'] }),
  ])
  return { postgres, mysql }
}

const servers = canStart('postgres', 'mysql') ? await startServers() : {}

describe.each(Object.keys(servers))('a user of %s with the least privileges', async (engine) => {
  const created = await createDatabase(engine, servers[engine].url)
  const database = { ...created, source: openSource(engine, created.url) }
  const { sql } = database
  const isMysql8 = (await database.source.capabilities()).engine.startsWith('MySQL')
  /** What shows a user all triggers and foreign keys. */
  const sight = isMysql8 ? 'TRIGGER' : 'REFERENCES'

  async function userWith(grants) {
    const user = `user_${uniqueName()}`
    const run = async (text) => {
      for (const statement of text.split(';')) await sql(statement)
    }
    await run(
      engine === 'mysql'
        ? `create user ${user}@'127.0.0.1' identified by '${password}'`
        : `create role ${user} login password '${password}'`,
    )
    const grantee = engine === 'mysql' ? `${user}@'127.0.0.1'` : user
    atEnd(() => run(engine === 'mysql' ? `drop user ${grantee}` : `drop owned by ${user}; drop role ${user}`))
    for (const grant of grants) await run(`grant ${grant} to ${grantee}`)
    const search = isMysql8 ? 'ssl-mode=REQUIRED' : ''
    return Object.assign(new URL(database.url), { username: user, password, search }).href
  }

  test('reads with SELECT alone, also in a transaction', async () => {
    const { name } = await createAccounts(database)
    const source = openSource(engine, await userWith([`select on ${name}`]), { readOnly: true })
    const accounts = await tableOf(source, name)
    expect((await source.statistics(accounts.info)).rows).toBe(2)
    const [branch, snapshot] = [await begin(source), await source.snapshot()]
    expect(await branch.read(accounts.select(['id'], {}, forUpdate), [])).toHaveLength(2)
    expect(await snapshot.read(accounts.select(['id']), [])).toHaveLength(2)
    await Promise.all([branch.commit(), snapshot.release()])
  })

  test('writes, prepares, fences and recovers with rights to rows alone', async () => {
    const { name, balances } = await createAccounts(database)
    await database.source.recovery.install()
    const tables = [name, 'entente_markers', 'entente_ticket']
    const grants = tables.map((table) => `select, insert, update, delete on ${table}`)
    const url = await userWith(isMysql8 ? [...grants, 'xa_recover_admin on *.*'] : grants)
    const log = uniqueName()
    const [former, source] = [1, 2].map((epoch) => {
      const source = openSource(engine, url)
      source.recovery.identify({ log, epoch })
      return source
    })
    const accounts = await tableOf(source, name)
    expect(await source.capabilities()).toMatchObject({ prepare: true, visibleWaits: engine === 'postgres' })
    await source.recovery.install()

    const branchName = uniqueName()
    const [prepared, open] = [await begin(former, { name: branchName, serializable: true }), await begin(former)]
    await prepared.takeTicket()
    await prepared.write(accounts.add({ id: 1 }, { balance: 1 }), { intend: async () => {}, record() {} })
    await prepared.mark('key')
    await prepared.prepare()
    await open.write(accounts.delete({ id: 2 }))
    expect(await former.waits()).toEqual([])

    await source.recovery.endOlderSessions()
    expect(await source.recovery.prepared()).toContain(branchName)
    await source.recovery.finish(branchName, 'commit')
    expect(await source.recovery.settle('key')).toMatchObject({ outcome: 'committed' })
    await source.recovery.forget(['key'])
    await expect(open.commit()).rejects.toThrow()
    expect(await balances()).toEqual([101, 100])
  })

  test('sees the triggers and cascades that make a write hard to undo', async () => {
    const [plain, triggered] = [await createAccounts(database), await createAccounts(database)]
    await sql(
      `create table hidden (id int primary key, account int, foreign key (account) references ${plain.name} (id) on delete cascade)`,
    )
    const action = engine === 'mysql' ? 'set @seen = 1' : 'execute function suppress_redundant_updates_trigger()'
    await sql(`create trigger watch before update on ${triggered.name} for each row ${action}`)
    const grants = [plain.name, triggered.name, 'hidden'].map((table) => `select, insert, update, delete on ${table}`)
    const source = openSource(
      engine,
      await userWith(engine === 'mysql' ? [...grants, `${sight} on ${database.name}.*`] : grants),
    )
    expect((await source.describe({ table: triggered.name })).capturable).toBe(false)
    const reaches = [expect.stringContaining('hidden')]
    expect(await source.describe({ table: plain.name })).toMatchObject({ capturable: true, reaches })
  })

  test.runIf(engine === 'mysql')(
    'trusts no write to be undone where foreign keys may be hidden, and says why',
    async () => {
      const { name } = await createAccounts(database)
      const source = openSource(engine, await userWith([`select, insert, update, delete on ${name}`]))
      expect(await source.describe({ table: name })).toMatchObject({ capturable: false, reaches: 'any' })
      expect((await source.capabilities()).advice).toContainEqual(expect.stringContaining(sight))
    },
  )

  test('is refused a table that was not granted, and a wrong name, with no password in the error', async () => {
    const [granted, other] = [await createAccounts(database), await createAccounts(database)]
    const url = await userWith([`select on ${granted.name}`])
    const denied = await openSource(engine, url)
      .read(other.select(['id']), [])
      .catch((error) => error)
    const unknown = await openSource(engine, url.replace('user_', 'nobody_'))
      .ping()
      .catch((error) => error)
    expect([denied.code, unknown.code]).toEqual(['SOURCE_ERROR', 'SOURCE_UNAVAILABLE'])
    expect(unknown.message).toContain('nobody_')
    expect(inspect([denied, unknown], { depth: 9 })).not.toContain(password)
  })
})

describe.runIf(servers.mysql)('servers with TLS', async () => {
  if (!servers.mysql) return
  const databases = {
    postgres: await createDatabase('postgres', servers.postgres.url),
    mysql: await createDatabase('mysql', servers.mysql.url),
  }
  await databases.postgres.sql('create view link as select ssl::int from pg_stat_ssl where pid = pg_backend_pid()')
  const [{ version }] = await databases.mysql.sql('select version() as version')
  const status = `${version.includes('MariaDB') ? 'information' : 'performance'}_schema.session_status`
  await databases.mysql.sql(`create view link as
    select variable_value <> '' as \`ssl\` from ${status} where variable_name = 'SSL_CIPHER'`)

  test.each([
    ['postgres', 'sslmode=disable', 'in clear text'],
    ['postgres', 'ssl=no-verify', 'encrypted'],
    ['postgres', 'sslmode=verify-full&sslrootcert=server.pem', 'encrypted'],
    ['postgres', 'sslmode=verify-full&sslrootcert=stranger.pem', 'refused'],
    ['postgres', 'ssl=true', 'refused'],
    ['mysql', 'ssl-mode=DISABLED', 'in clear text'],
    ['mysql', 'ssl-mode=REQUIRED', 'encrypted'],
    ['mysql', 'ssl={"rejectUnauthorized":false}', 'encrypted'],
    ['mysql', 'ssl-mode=VERIFY_CA&ssl-ca=server.pem', 'encrypted'],
    ['mysql', 'ssl-ca=stranger.pem', 'refused'],
    ['mysql', 'ssl=true', 'refused'],
  ])('%s with %s is %s', async (engine, options, expected) => {
    const source = openSource(engine, `${databases[engine].url}?${options}`, { folder })
    const outcome = await tableOf(source, 'link').then(
      async (link) => (Number(await source.read(link.select(['ssl']), [])) ? 'encrypted' : 'in clear text'),
      (error) => (error.code === 'SOURCE_UNAVAILABLE' && /certificate/.test(error.message) ? 'refused' : error),
    )
    expect(outcome).toBe(expected)
  })

  test('mysql with ssl-mode=VERIFY_IDENTITY takes only the name in the certificate', async () => {
    const [{ socket }] = await databases.mysql.sql('select @@socket as socket')
    const options = `socketPath=${socket}&ssl-mode=VERIFY_IDENTITY&ssl-ca=server.pem`
    const ping = (host) => openSource('mysql', `mysql://root@${host}/?${options}`, { folder }).ping()
    await ping('shop.test')
    await expect(ping('other.test')).rejects.toMatchObject({ message: expect.stringContaining('other.test') })
  })

  test('a MySQL that allows 100 prepared statements answers 300 different ones, and keeps room for others', async () => {
    const source = openSource('mysql', databases.mysql.url)
    const accounts = await createAccounts({ ...databases.mysql, source })
    const ids = Array.from({ length: 300 }, (_, at) => at + 2)
    const reads = ids.map((value) =>
      source.read(accounts.select(['id'], { id: ids.slice(0, value) }, { limit: { kind: 'literal', value } }), []),
    )
    expect((await Promise.all(reads)).map(Number)).toEqual(ids.map(() => 2))
    const [{ Value }] = await databases.mysql.sql("show global status like 'prepared_stmt_count'")
    expect(Number(Value)).toBeLessThan(50)
  })
})
