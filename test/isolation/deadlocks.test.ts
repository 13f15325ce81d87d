import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { silentLogger } from '../../src/runtime/logger.ts'
import { atEnd, has } from '../support/databases.ts'
import { countersOf, createItems, idAt, openItems } from './support/items.ts'
import { schedulers, settings } from './support/settings.ts'
import { add, insert, localTransaction, read, stage, unseen } from './support/stage.ts'

const zeros = (ids) => Object.fromEntries(ids.map((id) => [id, 0]))
const sum = (restarts) => Object.values(restarts).reduce((total, count) => total + count)
const localAdd =
  ({ table }, id) =>
  (sql) =>
    sql(`update ${table} set value = value + 1 where id = ${id}`)

const [a, b, c, d] = [idAt(0), idAt(0, 1), idAt(1), idAt(1, 1)]

/** Two global transactions that share no row, and a local one at each server that ties them into a ring. */
async function ringThroughLocals(items, federation) {
  const [near, far] = items.databases.map((database) => localTransaction(database))
  const script = [
    ['one', add(a, 1)],
    ['other', add(c, 1)],
    ['near', localAdd(items, b)],
    ['far', localAdd(items, d)],
    ['near', unseen(localAdd(items, a))],
    ['far', unseen(localAdd(items, c))],
    ['one', unseen(add(d, 1))],
    ['other', unseen(add(b, 1))],
  ]
  const { restarts } = await stage(federation, script, { near, far })
  expect(await items.values([a, b, c, d])).toEqual([2, 2, 2, 2])
  return sum(restarts)
}

describe.runIf(has('postgres', 'mysql', 'mongo'))('deadlocks', () => {
  describe.concurrent.each(settings)('under $scheduler with $deadlock', (transactions) => {
    const detecting = transactions.deadlock === 'detect'

    test('three transactions in a ring over three sources all commit', async () => {
      const ids = [idAt(0), idAt(1), idAt(2)]
      const { items, federation } = await openItems(['postgres', 'mysql', 'mongo'], zeros(ids), { transactions })
      const script = [
        ...ids.map((id, actor) => [actor, add(id, 1)]),
        ...ids.map((_, actor) => [actor, add(ids[(actor + 1) % 3], 1)]),
      ]
      const { restarts } = await stage(federation, script)
      await federation.close()
      expect(await items.values(ids)).toEqual([2, 2, 2])
      if (detecting && transactions.scheduler === 'locking') expect(sum(restarts)).toBe(1)
      else expect(sum(restarts)).toBeGreaterThan(0)
    })

    test('a ring with a local transaction in it costs a global one a restart', async () => {
      const { items, federation } = await openItems(['postgres', 'mysql'], zeros([a, b, c]), { transactions })
      const script = [
        ['one', add(a, 1)],
        ['other', add(c, 1)],
        ['local', localAdd(items, b)],
        ['local', unseen(localAdd(items, a))],
        ['other', add(b, 1)],
        ['one', add(c, 1)],
      ]
      const locals = { local: localTransaction(items.databases[0]) }
      const { restarts } = await stage(federation, script, locals)
      await federation.close()
      expect(await items.values([a, b, c])).toEqual([2, 2, 2])
      if (detecting) expect(sum(restarts)).toBe(1)
      else expect(sum(restarts)).toBeGreaterThan(0)
    })
  })

  test.each(schedulers)('%s breaks a ring through two servers and two local transactions', async (scheduler) => {
    const { items, federation } = await openItems(['postgres', 'mysql'], zeros([a, b, c, d]), {
      transactions: { scheduler },
    })
    expect(await ringThroughLocals(items, federation)).toBe(1)
    expect(countersOf(federation).deadlocks).toBe(1)
    await federation.close()
  })

  test.concurrent.each(schedulers)('under %s, a long wait in no ring aborts nobody', async (scheduler) => {
    const { items, federation } = await openItems(['postgres', 'mysql'], zeros([a, b, c]), {
      transactions: { scheduler },
    })
    const script = [
      ['local', localAdd(items, a)],
      ['local', localAdd(items, b)],
      ['one', add(c, 1)],
      ['one', add(a, 1)],
      ['other', add(b, 1)],
      ['local', () => sleep(1_300)],
    ]
    const locals = { local: localTransaction(items.databases[0]) }
    expect(sum((await stage(federation, script, locals)).restarts)).toBe(0)
    expect(await items.values([a, b, c])).toEqual([2, 2, 1])
    await federation.close()
  })

  test.concurrent.each([
    ['two pools of one connection', ['postgres', 'mysql'], { pool: 1 }],
    ['the single writers of two SQLite files', ['sqlite', 'sqlite'], {}],
  ])('a ring through %s is detected', async (_, engines, source) => {
    const { items, federation } = await openItems(engines, zeros([a, b, c, d]), { source })
    const script = [
      ['one', add(a, 1)],
      ['other', add(c, 1)],
      ['one', add(d, 1)],
      ['other', add(b, 1)],
    ]
    const { restarts } = await stage(federation, script)
    expect([sum(restarts), countersOf(federation).deadlocks]).toEqual([1, 1])
    expect(await items.values([a, b, c, d])).toEqual([1, 1, 1, 1])
  })

  test('a ring through a prepared branch is broken by aborting the one that is not committing', async () => {
    const { items, federation } = await openItems(['postgres', 'postgres'], { [a]: 0, [b]: 0, [c]: c })
    const { table, databases } = items
    await databases[1].sql(`alter table ${table} add foreign key (value) references ${table} initially deferred`)
    const prepared = async (sql) => {
      const listed = 'select from pg_prepared_xacts where database = current_database()'
      while ((await sql(listed)).length === 0) await sleep(5)
    }
    const script = [
      ['running', read(c, { lock: 'update' })],
      ['local', localAdd(items, b)],
      ['committing', add(a, 1)],
      ['committing', insert(d, c)],
      ['local', prepared],
      ['local', unseen(localAdd(items, a))],
      ['running', add(b, 1)],
    ]
    const { restarts } = await stage(federation, script, { local: localTransaction(databases[0]) })
    expect([restarts, countersOf(federation).deadlocks]).toEqual([{ running: 1, committing: 0, local: 0 }, 1])
    expect(await items.values([a, b, d])).toEqual([2, 2, c])
  })

  test('where MySQL hides its waits, start-up says so and a timeout ends the ring', async () => {
    const items = await createItems(['postgres', 'mysql'])
    const { name, url, sql } = items.databases[1]
    const account = `${name}@'127.0.0.1'`
    await sql(`create user ${account}; grant all on ${name}.* to ${account}`)
    atEnd(() => sql(`drop user ${account}`))
    await items.reset(zeros([a, b, c, d]))
    const warnings = []
    const logger = { ...silentLogger, warn: (_, message) => warnings.push(message) }
    const limited = Object.assign(new URL(url), { username: name, password: '' }).href
    const federation = await items.open({ urls: [undefined, limited] }, { logger })
    expect(await ringThroughLocals(items, federation)).toBeGreaterThan(0)
    expect(warnings).toContainEqual(expect.stringContaining('source site1 does not show its lock waits'))
  })
})
