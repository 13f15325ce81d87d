import pg from 'pg'
import { describe, expect, test } from 'vitest'
import { ownLog, readLog } from '../../src/commit/log/open.ts'
import { audit, configOf, createBank, eventually, leftovers, newAccount, routeOf } from '../commit/support/banks.ts'
import { outcomeOf, transfer } from '../commit/support/transfer.ts'
import { begin, createAccounts, forUpdate, openSource, uniqueName } from '../sessions/support.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { canStart, startPooler } from '../support/servers.ts'
import { at, balanceOf, deposit, expectTransfers, times } from './support.ts'

const available = has('postgres', 'mysql') && canStart('pgbouncer')
const poolerWith = (settings) => available && startPooler(process.env.POSTGRES_URL, settings)
const [byTransaction, bySession, oneBackend] = await Promise.all([
  poolerWith({ pool_mode: 'transaction' }),
  poolerWith({ pool_mode: 'session' }),
  poolerWith({ pool_mode: 'transaction', default_pool_size: 1 }),
])

/** Another client of the pooler. */
async function neighbour(url) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  atEnd(() => client.end())
  return async (text) => [await client.query(text)].flat().at(-1).rows
}

describe.runIf(available).each([
  ['transaction', byTransaction],
  ['session', bySession],
])('PgBouncer in %s mode', (_, pooler) => {
  test('gives each table its own rows, and keeps every increment', async () => {
    const bank = await createBank('postgres')
    await bank.sql('create table other (id int primary key, balance int not null); insert into other values (0, -1)')
    await bank.add(0)
    const config = configOf([at(bank, pooler.through(bank.url))])
    config.entities.other = { ...config.entities[bank.name], from: { source: bank.name, table: 'other' } }
    const federation = await open(config)
    await times(8, async (client) => {
      for (let round = 0; round < 10; round++) {
        if ((client + round) % 2) expect(await balanceOf(federation, { name: 'other' }, 0)).toBe(-1)
        else expect(await balanceOf(federation, bank, 0)).toBeGreaterThanOrEqual(100)
        await deposit(federation, bank, 0)
      }
    })
    expect(await bank.row(0)).toMatchObject({ balance: 180 })
  })

  test('serves two gateways, with the sources and the log behind it', async () => {
    const banks = [await createBank('postgres'), await createBank('postgres'), await createBank('mysql')]
    const log = await createDatabase('postgres')
    const pooled = banks.map((bank) =>
      bank.engine === 'postgres' ? at(bank, pooler.through(bank.url), { pool: 4 }) : bank,
    )
    const config = configOf(pooled, { transactions: { log: pooler.through(log.url) } })
    const [first, second] = [await open(config), await open(config)]
    expect([first, second].map(({ internals }) => internals.engine.cluster.role)).toEqual(['coordinator', 'follower'])
    await expectTransfers(second, banks, 8)
    await first.close()
    await expectTransfers(second, banks, 2)
  })

  test("shows a log's owner for as long as it is connected, and holds no snapshot for that", async () => {
    const { url, sql } = await createDatabase('postgres')
    const proxy = await startProxy(pooler.through(url))
    const log = await ownLog({ folder: '.', transactions: { log: proxy.url } })
    atEnd(() => log.close())
    const reader = await readLog({ folder: '.', transactions: { log: pooler.through(url) } })
    atEnd(() => reader.close())
    expect(await reader.owner()).toMatchObject({ pid: process.pid })
    const held =
      'select backend_xid, backend_xmin from pg_stat_activity join entente_log_lease on session = pg_stat_activity.pid'
    expect(await sql(held)).toEqual([{ backend_xid: null, backend_xmin: null }])
    proxy.cut()
    await eventually(() => sql(held)).toEqual([])
    expect(await reader.owner()).toBeUndefined()
  })
})

describe.runIf(available)('a backend that a pooler shares', () => {
  const state = `select pg_backend_pid(), (select count(*) from pg_prepared_statements) as statements,
    (select json_object_agg(name, setting) from pg_settings) as settings`

  test('is left as it was found', async () => {
    const [bank, other] = [await createBank('postgres'), await createBank('mysql')]
    const url = oneBackend.through(bank.url)
    const sql = await neighbour(url)
    const before = await sql(state)
    await expectTransfers(await open(configOf([at(bank, url), other])), [bank, other], 1)
    const reader = await open(configOf([at(bank, url, { readOnly: true })]))
    expect(await balanceOf(reader, bank, await newAccount([bank]))).toBe(100)
    expect(await sql(state)).toEqual(before)
  })

  test('gives right answers whatever another client has left on it', async () => {
    const [bank, other] = [await createBank('postgres'), await createBank('mysql')]
    await bank.sql(`create table event (id int primary key, at timestamptz, size float8, data bytea);
      insert into event values (1, '2024-03-04 05:06:07+00', 0.1::float8 + 0.2, 'ab');
      create schema decoy; create table decoy.event (like event); create table decoy.account (like account)`)
    const fields = { id: 'int', at: 'timestamptz', size: 'float', data: 'bytes' }
    const configAt = (url) => {
      const config = configOf([at(bank, url), other], { transactions: { log: url } })
      config.entities.event = { key: ['id'], fields, from: { source: bank.name, table: 'event' } }
      return config
    }
    const query = '{ event { at size data } }'
    const direct = await open(configAt(bank.url))
    const expected = await direct.data(query)
    await direct.close()

    // One backend is held for the log's owner, and the other runs everything.
    const pooler = await poolerWith({ pool_mode: 'transaction', default_pool_size: 2 })
    const clients = await times(2, () => neighbour(pooler.through(bank.url)))
    for (const sql of clients) await sql('begin')
    for (const sql of clients) {
      await sql(`create temporary table event (like event); prepare s1 as select 1; set search_path = decoy;
        set timezone = 'Asia/Tokyo'; set datestyle = 'German'; set extra_float_digits = -5; set bytea_output = escape;
        set default_transaction_read_only = on; set default_transaction_isolation = serializable;
        set role pg_monitor; commit`)
    }
    const federation = await open(configAt(pooler.through(bank.url)))
    expect(await federation.data(query)).toEqual(expected)
    await expectTransfers(federation, [bank, other], 1)
  })

  test('is not ended for a connection that has used it before', async () => {
    const database = await createDatabase('postgres')
    const url = oneBackend.through(database.url)
    const [former, current] = [openSource('postgres', url), openSource('postgres', database.url)]
    const log = uniqueName()
    former.recovery.identify({ log, epoch: 1 })
    current.recovery.identify({ log, epoch: 2 })
    const accounts = await createAccounts({ ...database, source: former })
    const name = uniqueName()
    const branch = await begin(former, { name })
    await branch.write(accounts.add({ id: 1 }, { balance: 1 }))
    await branch.prepare()

    const sql = await neighbour(url)
    const backend = await sql('begin; select pg_backend_pid()')
    branch.abandon()
    await current.recovery.endOlderSessions()
    await sql('commit')
    await former.recovery.finish(name, 'commit')
    expect(await sql('select pg_backend_pid()')).toEqual(backend)
    expect(await accounts.balances()).toEqual([101, 100])
  })

  test('stops waiting for a lock when the statement is cancelled', async () => {
    const database = await createDatabase('postgres')
    const source = openSource('postgres', byTransaction.through(database.url))
    const accounts = await createAccounts({ ...database, source })
    await (await database.session()).sql(`begin; select from ${accounts.name} for update`)
    const waiting = () =>
      database.sql("select 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'")
    const controller = new AbortController()
    const branch = await begin(source, { signal: controller.signal, lockWaitMs: 60_000 })
    const read = branch.read(accounts.select(['id'], {}, forUpdate), [])
    await eventually(waiting).toHaveLength(1)
    controller.abort(new Error('no longer wanted'))
    await expect(read).rejects.toThrow('no longer wanted')
    await branch.rollback()
    expect(await waiting()).toEqual([])
  })

  test('lets no commit land after its lost connection has been ended', async () => {
    const database = await createDatabase('postgres')
    const proxy = await startProxy(byTransaction.through(database.url))
    const [former, current] = [
      openSource('postgres', proxy.url),
      openSource('postgres', byTransaction.through(database.url)),
    ]
    const log = uniqueName()
    for (const [epoch, source] of [former, current].entries()) source.recovery.identify({ log, epoch })
    const accounts = await createAccounts({ ...database, source: former })
    const branch = await begin(former)
    await branch.write(accounts.add({ id: 1 }, { balance: 1 }))
    proxy.hang()
    const commit = branch.commit().catch(({ code }) => code)
    await current.recovery.endOlderSessions()
    proxy.heal()
    expect([await commit, await accounts.balances()]).toEqual(['OUTCOME_UNKNOWN', [100, 100]])
  })

  test.each(['prepare transaction', 'commit prepared'])('recovers when the connection is lost at %s', async (text) => {
    const banks = [await createBank('postgres'), await createBank('postgres')]
    const proxy = await startProxy(byTransaction.through(banks[0].url))
    const federation = await open(configOf([at(banks[0], proxy.url), banks[1]]))
    let cuts = 0
    proxy.intercept = (chunk) => (chunk.includes(text) && cuts++ === 0 ? 'cut' : undefined)
    const id = await newAccount(banks)
    const outcome = outcomeOf(await transfer(federation, routeOf(banks), id))
    await eventually(() => leftovers(banks)).toEqual([])
    expect(cuts).toBeGreaterThan(0)
    expect(await audit(banks, id)).toBe(outcome === 'committed' ? 'whole' : 'absent')
  })

  test('is found out before it answers, if the pooler passes for a server', async () => {
    const database = await createDatabase('postgres')
    const url = byTransaction.through(database.url)
    const sql = await neighbour(url)
    const [{ pid }] = await sql('select pg_backend_pid() as pid')
    const proxy = await startProxy(url)
    const backendKey = Buffer.from('K\0\0\0\x0c')
    proxy.intercept = (chunk) => {
      if (chunk.includes(backendKey)) chunk.writeInt32BE(pid, chunk.indexOf(backendKey) + backendKey.length)
    }
    const source = openSource('postgres', proxy.url)
    const accounts = await createAccounts({ ...database, source })
    const statements = 'select 1 from pg_prepared_statements'
    // The neighbour now holds the backend that the source took for its own.
    expect(await sql(`begin; ${statements}`)).not.toEqual([])
    expect(await source.read(accounts.select(['balance'], { id: 1 }), [])).toEqual([[100]])
    expect(await (await neighbour(url))(statements)).toEqual([])
    expect(await sql('select pg_backend_pid() as pid')).toEqual([{ pid }])
  })

  test('is refused a transaction in statement mode, with the cause', async () => {
    const pooler = await poolerWith({ pool_mode: 'statement' })
    const bank = await createBank('postgres')
    const federation = await open(configOf([at(bank, pooler.through(bank.url))]))
    await expect(deposit(federation, bank, await newAccount([bank]))).rejects.toMatchObject({
      code: 'SOURCE_UNAVAILABLE',
      message: expect.stringContaining('statement pooling'),
    })
  })
})
