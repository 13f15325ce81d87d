/** Writes of more rows than one statement holds. */
import { describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, createTable, storedIn } from '../support/tables.ts'
import { codeOf, writer } from './support.ts'

const half = 1000
const numbers = (count) => Array.from({ length: count }, (_, index) => index)
const accounts = numbers(2 * half).map((id) => ({ id, branch: id }))

async function bank(southOptions = '') {
  const { north, south, sources } = await createDatabases({ north: 'postgres', south: 'mysql' })
  await createTable(north, 'account', { id: 'int primary key', branch: 'int' })
  await south.sql(`create table account (id int primary key, branch int) ${southOptions}`)
  const union = [
    { source: 'north', table: 'account', where: { id: { _lt: half } } },
    { source: 'south', table: 'account', where: { id: { _gte: half } } },
  ]
  const federation = await open({
    sources,
    entities: { account: { key: ['id'], fields: { id: 'int', branch: 'int' }, from: { union } } },
  })
  await south.sql('set session transaction isolation level read uncommitted')
  const sent = async () => (await storedIn(south, 'account', 'id')).length
  return { north, federation, sent, ...writer(federation) }
}

/** A local application holds the first key. The function that is answered commits it. */
async function takeFirstKey(north) {
  const local = await north.session()
  await local.sql('begin; insert into account values (0, 0)')
  return () => local.sql('commit')
}

describe.runIf(has('postgres', 'mysql'))('a large insert', () => {
  test('goes to its sources side by side, and leaves nothing if one refuses', async () => {
    const { north, insert, sent } = await bank()
    const commit = await takeFirstKey(north)
    const inserted = codeOf(insert('account', accounts))
    await expect.poll(sent, { timeout: 10_000 }).toBe(half)
    await commit()
    expect(await inserted).toBe('CONSTRAINT_VIOLATION')
    expect([await storedIn(north, 'account', 'id'), await sent()]).toEqual([['0'], 0])
  })

  test('waits for its turn at a table without transactions', async () => {
    const { north, insert, sent } = await bank('engine = MyISAM')
    const commit = await takeFirstKey(north)
    const inserted = codeOf(insert('account', accounts))
    const waits = "select 1 from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'"
    await expect.poll(() => north.sql(waits), { timeout: 10_000 }).toHaveLength(1)
    expect(await sent()).toBe(0)
    await commit()
    expect(await inserted).toBe('CONSTRAINT_VIOLATION')
  })
})

test.runIf(has('postgres', 'mysql'))('a list that is read in batches locks what it names, and no more', async () => {
  const { federation } = await bank()
  const branches = numbers(10_000)
  const add = (branch) =>
    codeOf(
      federation.transaction((tx) => tx.insert('account', [{ id: 1, branch }]), {
        timeoutMs: branch < 0 ? 10_000 : 300,
      }),
    )
  await federation.transaction(async (tx) => {
    await tx.find('account', { where: { branch: { _in: branches } } })
    expect(await Promise.all([0, 5000, 9999].map(add))).toEqual(['TIMEOUT', 'TIMEOUT', 'TIMEOUT'])
    expect(await add(-1)).toBe('no error')
  })
})
