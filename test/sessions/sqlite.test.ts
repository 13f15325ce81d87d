import { existsSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { expect, onTestFinished, test, vi } from 'vitest'
import { WriterQueue } from '../../adapters/sql/driver/writer-queue.ts'
import { always } from '../../src/values/filter.ts'
import { createDatabase, scratchFolder } from '../support/databases.ts'
import { begin, createAccounts, openDatabase, openSource, tableOf } from './support.ts'

test('a missing file is named and not created, and neither is a file that is no database taken for one', async () => {
  const folder = scratchFolder()
  const source = openSource('sqlite', 'sqlite:./shop.db', { folder })
  const refusal = { code: 'SOURCE_UNAVAILABLE', message: expect.stringContaining(join(folder, 'shop.db')) }
  await expect(source.ping()).rejects.toMatchObject(refusal)
  expect(existsSync(join(folder, 'shop.db'))).toBe(false)
  writeFileSync(join(folder, 'shop.db'), 'a letter, not a database. '.repeat(100))
  await expect(source.tables()).rejects.toMatchObject(refusal)
})

test('a join that would take hours leaves the event loop free, and gives its connection back when it is aborted', async () => {
  const { source, sql } = await openDatabase('sqlite', { pool: 1 })
  await sql(`create table same (n integer);
    with recursive counted (i) as (select 1 union all select i + 1 from counted where i < 200000)
    insert into same select 1 from counted`)
  const same = await tableOf(source, 'same')
  const [left, right] = [{ info: same.info }, { info: same.info }]
  const on = [[left, right].map((table) => ({ table, name: 'n', type: 'int' }))]
  const joins = [{ kind: 'inner', table: right, on, where: always }]
  const pairs = source.compile({ from: left, joins, where: always, groupBy: [], output: [{ fn: 'count' }] })
  await expect(source.read(pairs, [], AbortSignal.timeout(200))).rejects.toMatchObject({ name: 'TimeoutError' })
  expect(await source.read(same.select(['n'], { n: 2 }), [])).toEqual([])
})

test('without WAL, a commit waits for a local reader, and rolls back if that stays too long', async () => {
  const database = await createDatabase('sqlite')
  await database.sql('pragma journal_mode = delete')
  const source = openSource('sqlite', database.url)
  const accounts = await createAccounts({ ...database, source })
  expect(await source.capabilities()).toMatchObject({ snapshots: false, advice: [expect.stringContaining('WAL')] })
  const commit = async (balance, lockWaitMs) => {
    const branch = await begin(source, { lockWaitMs })
    await branch.write(accounts.set({ id: 1 }, { balance }))
    await branch.commit()
  }
  await database.sql('begin')
  await accounts.balances()
  await expect(commit(1, 50)).rejects.toMatchObject({ code: 'CONFLICT' })
  await Promise.all([commit(2, 30_000), sleep(100).then(() => database.sql('commit'))])
  expect(await accounts.balances()).toEqual([2, 100])
})

test('writes whose effects cannot be told are not taken for ones that can be undone', async () => {
  const { source, sql } = await openDatabase('sqlite')
  await sql(`create table replacing (id integer primary key, code text unique on conflict replace);
    create table nameless (name text primary key, n integer); insert into nameless values (null, 1), (null, 1)`)
  expect((await source.describe({ table: 'replacing' })).capturable).toBe(false)
  const branch = await begin(source)
  const write = branch.write((await tableOf(source, 'nameless')).add({ n: 1 }, { n: 1 }), { record() {} })
  await expect(write).rejects.toMatchObject({ code: 'NOT_UNDOABLE' })
  await branch.rollback()
})

test.each([
  ['without a gap leave room for local writers', 0, true],
  ['with gaps are never held up', 10, false],
])('writes %s', async (_, gapMs, pauses) => {
  vi.useFakeTimers()
  onTestFinished(() => void vi.useRealTimers())
  const queue = new WriterQueue(() => new Error('refused'))
  const waitsMs = []
  for (let turn = 0; turn < 300; turn++) {
    const askedMs = performance.now()
    const entered = queue.enter({ owner: 'a' })
    await vi.runAllTimersAsync()
    const leave = await entered
    waitsMs.push(performance.now() - askedMs)
    vi.advanceTimersByTime(10)
    leave()
    vi.advanceTimersByTime(gapMs)
  }
  expect(waitsMs.filter((ms) => ms > 100)).toHaveLength(pauses ? 1 : 0)
})

test('commits are synced, also in WAL mode', async () => {
  const { source, sql } = await openDatabase('sqlite')
  await sql('create view setting as select cast(synchronous as text) as synchronous from pragma_synchronous')
  expect(
    Number(await source.read((await tableOf(source, 'setting')).select(['synchronous']), [])),
  ).toBeGreaterThanOrEqual(2)
})
