import { describe, expect, test } from 'vitest'
import { configOf, createBank, eventually, newAccount } from '../commit/support/banks.ts'
import { createAccounts, openSource, uniqueName } from '../sessions/support.ts'
import { open } from '../support/federation.ts'
import { canStart, startPooler, startServer } from '../support/servers.ts'
import { at, balanceOf, deposit } from './support.ts'

const hostOf = ({ url }) => new URL(url).host
const onHost = (url, host) => url.replace(new URL(url).host, host)
const readOnlyCapabilities = { writable: false, prepare: false, rowLocks: false, serializable: false, snapshots: true }

/** A transaction reads the bank and succeeds. One that writes it is refused. */
async function expectOnlyReads(bank, id) {
  const federation = await open(configOf([bank]))
  await eventually(() => balanceOf(federation, bank, id).catch(() => {})).toBe(100)
  expect(await federation.transaction((tx) => tx.find(bank.name, { where: { id: { _eq: id } } }))).toEqual([
    { id, balance: 100 },
  ])
  await expect(deposit(federation, bank, id)).rejects.toMatchObject({ code: 'READ_ONLY' })
}

describe.runIf(canStart('postgres', 'pgbouncer'))('a PostgreSQL standby', async () => {
  if (!canStart('postgres', 'pgbouncer')) return
  const primary = await startServer('postgres')
  const bank = await createBank('postgres', { server: primary.url })
  const id = await newAccount([bank])
  const accounts = await createAccounts({ ...bank, source: openSource('postgres', bank.url) })
  const standby = await startServer('postgres', {
    primary: primary.url,
    flags: ['-c', 'max_standby_streaming_delay=0'],
  })
  const url = onHost(bank.url, hostOf(standby))

  test.each(['directly', 'through a pooler'])('is read %s, and takes no writes', async (way) => {
    const reached = way === 'directly' ? url : (await startPooler(standby.url)).through(url)
    expect(await openSource('postgres', reached).capabilities()).toMatchObject(readOnlyCapabilities)
    await expectOnlyReads(at(bank, reached), id)
  })

  test('fails a read that is in the way of recovery with an error that may be retried', async () => {
    const snapshot = await openSource('postgres', url).snapshot()
    const read = () => snapshot.read(accounts.select(['id']), []).catch((error) => error)
    expect(await read()).toHaveLength(2)
    await bank.sql(`truncate ${accounts.name}`)
    await eventually(read).toMatchObject({ retryable: true })
    await snapshot.release()
  })

  const servers = { primary: hostOf(primary), standby: hostOf(standby), down: '127.0.0.1:1' }

  test.each([
    ['standby,primary', 'any', 'standby'],
    ['down,standby,primary', 'read-write', 'primary'],
    ['standby,primary', 'primary', 'primary'],
    ['primary,standby', 'read-only', 'standby'],
    ['primary,standby', 'standby', 'standby'],
    ['primary,standby', 'prefer-standby', 'standby'],
    ['primary,down', 'prefer-standby', 'primary'],
    ['standby', 'read-write', 'none'],
    ['primary,down', 'standby', 'none'],
  ])('of the hosts %s, target_session_attrs=%s picks %s', async (names, kind, expected) => {
    const hosts = names.replace(/\w+/g, (name) => servers[name])
    const source = openSource('postgres', `${onHost(bank.url, hosts)}?target_session_attrs=${kind}`)
    const picked = await source.capabilities().then(
      ({ writable }) => (writable ? 'primary' : 'standby'),
      (error) =>
        error.code === 'SOURCE_UNAVAILABLE' && error.message.includes('target_session_attrs') ? 'none' : error,
    )
    expect(picked).toBe(expected)
  })
})

describe.each(['mysql', 'mysql8'].filter((engine) => canStart(engine)))('%s with a replica', async (engine) => {
  const [primary, replica] = await Promise.all([
    startServer(engine, { flags: ['--log-bin=log', '--server-id=1'] }),
    startServer(engine, { flags: ['--read-only', '--server-id=2'] }),
  ])
  const bank = await createBank('mysql', { server: primary.url })
  const id = await newAccount([bank])
  const username = `user_${uniqueName()}`
  const isMariadb = (await openSource('mysql', bank.url).capabilities()).engine.startsWith('MariaDB')
  const user = `${username}@'127.0.0.1'`
  await bank.sql(`create user ${user}; grant all on ${new URL(bank.url).pathname.slice(1)}.* to ${user}`)
  if (!isMariadb) await bank.sql(`grant xa_recover_admin on *.* to ${user}`)
  const userUrl = Object.assign(new URL(bank.url), { username }).href
  const adviceAt = async (url) => {
    const source = openSource('mysql', url)
    const { advice } = await source.capabilities().finally(() => source.close())
    return advice.find((sentence) => sentence.includes('replica'))
  }

  test('warns of XA once the replica has connected, and always if the user cannot see replicas', async () => {
    expect(await adviceAt(bank.url)).toBeUndefined()
    expect(await adviceAt(userUrl)).toMatch(/cannot see whether.*commit: 'compensate'/)
    const { sql } = await createBank('mysql', { server: replica.url })
    const [command, prefix] = isMariadb ? ['master', 'master'] : ['replication source', 'source']
    await sql(`change ${command} to ${prefix}_host = '127.0.0.1', ${prefix}_port = ${new URL(primary.url).port},
      ${prefix}_user = 'root'; start replica`)
    await eventually(() => adviceAt(bank.url)).toMatch(/^The server has replicas.*commit: 'compensate'/)
  })

  test('the replica is read, and takes no writes', async () => {
    const url = onHost(userUrl, hostOf(replica))
    await eventually(() => openSource('mysql', url).capabilities()).toMatchObject(readOnlyCapabilities)
    await expectOnlyReads(at(bank, url), id)
  })
})
