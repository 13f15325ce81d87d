import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { allEngines, has } from '../support/databases.ts'
import { randomOf } from './simulation/clock.ts'
import { countersOf, createItems, idAt, itemFields, openItems } from './support/items.ts'
import { schedulers } from './support/settings.ts'
import { add, commit, insert, rollBack, stage } from './support/stage.ts'

const totalText = (directive = '') => `query ${directive} { item_aggregate { aggregate { sum { value } } } }`
const totalOf = async (federation, directive?) =>
  Number((await federation.data(totalText(directive))).item_aggregate.aggregate.sum.value)
const outsideTransactions = (body) => body()

/** Reads totals while clients move value between the rows, and answers the different totals that were seen. */
async function totalsDuringTransfers(federation, ids, { clients = 4, readers = 2, turns = 4, total = totalOf } = {}) {
  const totals = new Set()
  let moving = true
  const move = async (seed) => {
    const { pick } = randomOf(seed)
    for (let turn = 0; turn < turns; turn++) {
      const [from, to] = [pick(ids), pick(ids)]
      await federation.transaction((tx) => add(from, -1)(tx).then(() => add(to, 1)(tx)))
    }
  }
  const watch = async () => {
    for (; moving; await sleep(2)) totals.add(await total(federation))
  }
  const moves = Promise.all(Array.from({ length: clients }, (_, seed) => move(seed))).finally(() => {
    moving = false
  })
  await Promise.all([moves, ...Array.from({ length: readers }, watch)])
  return [...totals]
}

describe.runIf(has(...allEngines))('a query', () => {
  test.each(schedulers)('never sees half of a transfer under %s', async (scheduler) => {
    const ids = allEngines.map((_, site) => idAt(site))
    const start = Object.fromEntries(ids.map((id) => [id, 20]))
    const { federation } = await openItems(allEngines, start, { transactions: { scheduler } })
    expect(await totalsDuringTransfers(federation, ids)).toEqual([120])
    expect(countersOf(federation).snapshotReads).toBeGreaterThan(0)
    await federation.close()
  })

  test.each(allEngines)('of several statements sees no half of a transfer within %s', async (engine) => {
    const ids = [0, 1, 2]
    const { federation } = await openItems([engine], { 0: 40, 1: 40, 2: 40 })
    const text = `{ ${ids.map((id) => `row${id}: item(where: { id: { _eq: ${id} } }) { value }`).join(' ')} }`
    const total = async () => Object.values(await federation.data(text)).reduce((sum, [{ value }]) => sum + value, 0)
    expect(await totalsDuringTransfers(federation, ids, { clients: 2, turns: 8, total })).toEqual([120])
    await federation.close()
  })

  test('gets its snapshots although transactions want every connection', async () => {
    const ids = [0, 1].flatMap((site) => Array.from({ length: 20 }, (_, nth) => idAt(site, nth)))
    const start = Object.fromEntries(ids.map((id) => [id, 3]))
    const { federation } = await openItems(['postgres', 'mysql'], start, { source: { pool: 2 } })
    expect(await totalsDuringTransfers(federation, ids, { clients: 12, readers: 6, turns: 4 })).toEqual([120])
  })

  test.each([
    ['waits for a transfer whose first half is visible', '', commit, 120],
    ['never sees a write that is then undone', '', rollBack, 120],
    ['that is @relaxed sees the half', '@relaxed', commit, 110],
  ])('%s', async (_, directive, ending, total) => {
    const { federation } = await openItems(['mongoStandalone', 'postgres'], { [idAt(0)]: 70, [idAt(1)]: 50 })
    const script = [
      ['move', add(idAt(0), -10)],
      ['query', async (_, seen) => seen.push(await totalOf(federation, directive))],
      ['move', add(idAt(1), 10)],
      ['move', ending],
    ]
    const { seen } = await stage(federation, script, { query: outsideTransactions })
    expect(seen.query).toEqual([total])
  })

  test('lets in a commit that the transfer which it waits for is waiting for', async () => {
    const { federation } = await openItems(['mongoStandalone', 'postgres'], { [idAt(0)]: 70, [idAt(1)]: 50 })
    const script = [
      ['move', add(idAt(0), -10)],
      ['deposit', add(idAt(1), 5)],
      ['query', async (_, seen) => seen.push(await totalOf(federation))],
      ['move', add(idAt(1), 10)],
      ['deposit', commit],
    ]
    const { seen, restarts } = await stage(federation, script, { query: outsideTransactions })
    expect([seen.query, restarts]).toEqual([[125], { move: 0, deposit: 0, query: 0 }])
  })

  test('waits for no lock, and takes no snapshot, while no commit overlaps it', async () => {
    const engines = ['postgres', 'mysql', 'sqlite', 'mongo']
    const { federation } = await openItems(engines, Object.fromEntries(engines.map((_, site) => [idAt(site), 30])))
    await federation.transaction(async (tx) => {
      await tx.update('item', { where: {}, _set: { value: 0 } })
      expect(await totalOf(federation)).toBe(120)
    })
    expect(await totalOf(federation)).toBe(0)
    expect(countersOf(federation)).toMatchObject({ snapshotReads: 0, lockWaits: 0 })
  })
})

describe.runIf(has('postgres', 'mysql'))('a second entity over the same rows', () => {
  test.each(['table', 'view'])('through a %s, conflicts with the first', async (kind) => {
    const items = await createItems(['postgres', 'mysql'])
    const table = kind === 'view' ? `${items.table}_view` : items.table
    if (kind === 'view') await items.databases[0].sql(`create view ${table} as select * from ${items.table}`)
    const twin = { key: ['id'], fields: itemFields, from: { source: 'site0', table } }
    const federation = await items.open({ entities: { twin } })
    const count = async (tx, seen) => seen.push((await tx.find('twin', {})).length)
    const { seen } = await stage(federation, [
      ['A', count],
      ['B', insert(idAt(0), 1)],
      ['A', count],
    ])
    expect(seen.A).toEqual([0, 0])
    expect(await items.values([idAt(0)])).toEqual([1])
  })
})
