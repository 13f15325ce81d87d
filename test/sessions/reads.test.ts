import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { startProxy } from '../support/proxy.ts'
import { begin, createAccounts, openDatabase, openSource, serverEngines, sqlEngines, tableOf } from './support.ts'

const rowCount = 100_000
const digits = `(select 0 as d ${[1, 2, 3, 4, 5, 6, 7, 8, 9].map((d) => `union all select ${d}`).join(' ')})`
const manyRows = `select a.d + 10 * b.d + 100 * c.d + 1000 * e.d + 10000 * f.d as n, '${'x'.repeat(200)}' as filler
  from ${[...'abcef'].map((alias) => `${digits} as ${alias}`)}`

describe.each(sqlEngines)('reading from %s', async (engine) => {
  const database = await openDatabase(engine)
  const { source, sql, url } = database
  await sql(`create view many as ${manyRows}`)
  const many = await tableOf(source, 'many')
  const onServer = serverEngines.includes(engine)

  test('a snapshot shows the state at its start', async () => {
    const accounts = await createAccounts(database)
    const snapshot = await source.snapshot()
    await sql(`delete from ${accounts.name}`)
    const reads = [1, 2].map((id) => snapshot.read(accounts.select(['balance'], { id }), []))
    expect((await Promise.all(reads)).map(Number)).toEqual([100, 100])
    await snapshot.release()
    expect(await source.read(accounts.select(['id']), [])).toEqual([])
  })

  const readers = {
    'a pool of one': async () => [openSource(engine, url, { pool: 1 }), () => {}],
    'a snapshot': () => source.snapshot().then((snapshot) => [snapshot, () => snapshot.release()]),
    'a branch': () => begin(source).then((branch) => [branch, () => branch.commit()]),
  }

  test.each(Object.keys(readers))(
    '%s answers lookups in the middle of a stream, and after one that was left',
    async (kind) => {
      const lookup = (await createAccounts(database)).select(['balance'], { id: 1 })
      const [reader, end] = await readers[kind]()
      const seen = new Set()
      for await (const rows of reader.stream(many.select(['n']), [])) {
        expect(rows.length).toBeLessThan(rowCount / 10)
        expect(Number(await reader.read(lookup, []))).toBe(100)
        for (const [n] of rows) seen.add(n)
      }
      expect(seen.size).toBe(rowCount)
      for await (const _ of reader.stream(many.select(['n']), [])) break
      expect(Number(await reader.read(lookup, []))).toBe(100)
      await end()
    },
  )

  test.runIf(onServer)('a stream fetches only as it is consumed', async () => {
    const proxy = await startProxy(url)
    for await (const _ of openSource(engine, proxy.url).stream(many.select(['n', 'filler']), [])) {
      await sleep(500)
      break
    }
    expect(proxy.received).toBeLessThan(rowCount * 200 * 0.75)
  })

  test.runIf(onServer)('an aborted read ends at the server', async () => {
    await sql(`create view slow as select ${engine === 'mysql' ? 'sleep(60)' : 'pg_sleep(60)::text'} as n`)
    const running = () =>
      sql(
        engine === 'mysql'
          ? "select 1 from information_schema.processlist where db = database() and state = 'User sleep'"
          : "select 1 from pg_stat_activity where datname = current_database() and wait_event = 'PgSleep'",
      )
    const controller = new AbortController()
    const read = source
      .read((await tableOf(source, 'slow')).select(['n']), [], controller.signal)
      .catch((error) => error)
    await vi.waitFor(async () => expect(await running()).toHaveLength(1), 5000)
    controller.abort('the client left')
    expect(await read).toBe('the client left')
    await vi.waitFor(async () => expect(await running()).toHaveLength(0), 5000)
  })

  test.runIf(onServer)('a server that refuses or hangs is unavailable, and is used again when it returns', async () => {
    const ids = (await createAccounts(database)).select(['id'])
    const proxy = await startProxy(url)
    const distant = openSource(engine, proxy.url)
    for (const fault of ['cut', 'hang']) {
      expect(await distant.read(ids, [])).toHaveLength(2)
      proxy[fault]()
      const calls = await Promise.allSettled([distant.read(ids, []), distant.ping()])
      expect(calls.map(({ reason }) => reason?.code)).toEqual(['SOURCE_UNAVAILABLE', 'SOURCE_UNAVAILABLE'])
      proxy.heal()
    }
    await vi.waitFor(() => distant.ping(), 10_000)
    expect(await distant.read(ids, [])).toHaveLength(2)
  })

  test('a table that was dropped is a fault of the configuration', async () => {
    const accounts = await createAccounts(database)
    const ids = accounts.select(['id'])
    await source.read(ids, [])
    await sql(`drop table ${accounts.name}`)
    const refusal = { code: 'BAD_CONFIG', message: expect.stringMatching(`^source shop: .*${accounts.name}`) }
    await expect(source.read(ids, [])).rejects.toMatchObject(refusal)
    await expect(source.describe({ table: accounts.name })).rejects.toMatchObject(refusal)
  })

  test.runIf(onServer)('a statement goes on working after its column was widened', async () => {
    const accounts = await createAccounts(database)
    const balance = accounts.select(['balance'], { id: 1 })
    await Promise.all([source.read(balance, []), source.read(balance, [])])
    await sql(`alter table ${accounts.name} ${engine === 'mysql' ? 'modify balance' : 'alter balance type'} bigint`)
    expect(Number(await source.read(balance, []))).toBe(100)
  })

  test.runIf(engine === 'postgres')('a connection keeps a bounded number of statements prepared', async () => {
    await sql('create view kept as select count(*)::int as n from pg_prepared_statements')
    const single = openSource(engine, url, { pool: 1 })
    const kept = await tableOf(single, 'kept')
    let count = 0
    for (let value = 1; value <= 400; value++)
      count = Number(await single.read(kept.select(['n'], {}, { limit: { kind: 'literal', value } }), []))
    expect(count).toBeGreaterThan(100)
    expect(count).toBeLessThan(300)
  })
})

test.runIf(sqlEngines.includes('postgres'))(
  'PostgreSQL is urged to share out many groups, for that statement only',
  async () => {
    const { sql, url } = await openDatabase('postgres')
    await sql("create view setting as select current_setting('parallel_tuple_cost') as cost")
    const source = openSource('postgres', url, { pool: 1 })
    const plain = (await tableOf(source, 'setting')).select(['cost'])
    const grouped = source.compile({ ...plain.select, groupBy: plain.select.output })
    const seen = []
    for (const statement of [grouped, plain]) for await (const rows of source.stream(statement, [])) seen.push(...rows)
    expect(seen).toEqual([['0.01'], ['0.1']])
  },
)

test.runIf(sqlEngines.includes('postgres'))('PostgreSQL keeps its plan for a short list of keys', async () => {
  const { sql, url } = await openDatabase('postgres')
  await sql(`create table line as select n / 4 as head from generate_series(1, 40000) as n order by md5(n::text);
    create index on line (head); alter table line add note text; analyze line;
    create view plans as select generic_plans::int as kept from pg_prepared_statements where statement like '%"line"%'`)
  const source = openSource('postgres', url, { pool: 1 })
  const lookup = (await tableOf(source, 'line')).select(['note'], { head: [1, 2, 3] })
  for (let run = 0; run < 8; run++) expect(await source.read(lookup, [])).toHaveLength(12)
  expect(await source.read((await tableOf(source, 'plans')).select(['kept']), [])).toEqual([[3]])
})
