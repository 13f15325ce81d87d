import { describe, expect, test } from 'vitest'
import { configOf, createBank, eventually } from '../commit/support/banks.ts'
import { begin, createAccounts, forUpdate, openSource, serverEngines } from '../sessions/support.ts'
import { createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { canStart, startPooler, startServer } from '../support/servers.ts'
import { at, expectTransfers, newUser, times } from './support.ts'

describe.each(serverEngines)('a user of %s with few connections', (engine) => {
  test.each([5, 2, 1])('gets all transfers through with %i', async (limit) => {
    const banks = [await createBank(engine), await createBank('sqlite')]
    const federation = await open(configOf([at(banks[0], await newUser(banks[0], limit)), banks[1]]))
    await expectTransfers(federation, banks, 4 * limit)
  })

  test('can still cancel and recover while all its work waits for a lock', async () => {
    const database = await createDatabase(engine)
    const accounts = await createAccounts({ ...database, source: openSource(engine, database.url) })
    const source = openSource(engine, await newUser(database, 5))
    const owner = await database.session()
    await owner.sql(`begin; select * from ${accounts.name} for update`)
    const controller = new AbortController()
    const reads = times(10, async () => {
      const branch = await begin(source, { signal: controller.signal, lockWaitMs: 60_000 })
      await branch.read(accounts.select(['id'], {}, forUpdate), []).finally(() => branch.rollback())
    }).catch((error) => error.message)
    const listing =
      engine === 'postgres'
        ? "select 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'"
        : "select 1 from information_schema.processlist where db = database() and info like '%for update'"
    const waiting = async () => (await database.sql(listing)).length
    await eventually(waiting).toBeGreaterThanOrEqual(2)
    await Promise.all([source.ping(), source.recovery.markers('one'), source.recovery.markers('another')])
    controller.abort(new Error('no longer wanted'))
    expect(await reads).toBe('no longer wanted')
    await eventually(waiting).toBe(0)
  })

  test('waits for a connection that another client has, and grows when there is room', async () => {
    const database = await createDatabase(engine)
    const url = await newUser(database, 4)
    const others = await times(4, () => openSource(engine, url))
    for (const other of others) await other.ping()
    const source = openSource(engine, url)
    const branches = times(2, () => begin(source))
    setTimeout(() => others.map((other) => other.close()), 200)
    expect(await branches).toHaveLength(2)
  })
})

test.runIf(has('postgres'))('a server that gives no connection at all is unavailable, and says why', async () => {
  const source = openSource('postgres', await newUser(await createDatabase('postgres'), 0))
  await expect(source.tables()).rejects.toMatchObject({
    code: 'SOURCE_UNAVAILABLE',
    message: expect.stringContaining('too many connections'),
  })
})

test.runIf(canStart('postgres', 'mysql'))('transfers queue at servers that allow few connections', async () => {
  const servers = await Promise.all([
    startServer('postgres', { flags: ['-c', 'max_connections=6'] }),
    startServer('mysql', { flags: ['--max-connections=10'] }),
  ])
  const banks = await Promise.all(servers.map(({ engine, url }) => createBank(engine, { server: url })))
  const federation = await open(configOf(banks.map((bank) => at(bank, bank.url, { pool: 20 }))))
  await expectTransfers(federation, banks, 30)
})

test.runIf(has('postgres') && canStart('pgbouncer'))(
  'transfers queue at a pooler that allows few clients',
  async () => {
    const pooler = await startPooler(process.env.POSTGRES_URL, { pool_mode: 'transaction', max_client_conn: 4 })
    const bank = await createBank('postgres')
    await expectTransfers(await open(configOf([at(bank, pooler.through(bank.url))])), [bank], 20)
  },
)
