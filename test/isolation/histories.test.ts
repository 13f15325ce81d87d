import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { engines, has } from '../support/databases.ts'
import { randomOf } from './simulation/clock.ts'
import { byId, idAt, openItems, siteOf } from './support/items.ts'
import { faultIn } from './support/precedence.ts'
import { rounds, schedulers, settings, thorough } from './support/settings.ts'

const writersOf = (row) => row?.note?.split(' ') ?? []

/** Each round has its own two keys at every source, which do not exist yet. A row's `value` is its place among them. */
async function playRound({ items, federation }, round, { clients = 5, tolerated = [] } = {}) {
  const { pick, below } = randomOf(round)
  const values = [2 * round, 2 * round + 1]
  const idsWith = (value) => items.databases.map((_, site) => idAt(site, value))
  const ids = values.flatMap(idsWith)
  const history = []
  const readsOf = (keys, rows) => keys.map((key) => [key, writersOf(rows.find(({ id }) => id === key))])

  const get = (id, lock) => async (tx, record) => {
    const row = await tx.get('item', { id }, { lock })
    record.reads.push([id, writersOf(row)])
    return row
  }
  const search = (value) => async (tx, record) =>
    record.reads.push(...readsOf(idsWith(value), await tx.find('item', { where: { value: { _eq: value } } })))
  const append = (id, lock) => async (tx, record) => {
    const row = await get(id, lock)(tx, record)
    const note = [...writersOf(row), record.name].join(' ')
    if (row) await tx.update('item', { where: byId(id), _set: { note } })
    else await tx.insert('item', [{ id, value: id - idAt(siteOf(id)), note }])
    record.writes.push(id)
  }
  const randomStep = () =>
    pick([get(pick(ids), 'share'), search(pick(values)), append(pick(ids), 'share'), append(pick(ids), 'update')])
  const refusal = new Error('the client changed its mind')

  async function client(number) {
    const plans = [0, 1, 2].map(() => ({ steps: Array.from({ length: 2 + below(3) }, randomStep), fails: !below(8) }))
    for (const [turn, { steps, fails }] of plans.entries()) {
      let attempts = 0
      const body = async (tx) => {
        const record = { name: `${round}.${number}.${turn}.${attempts++}`, reads: [], writes: [] }
        for (const step of steps) await step(tx, record)
        if (fails) throw refusal
        return record
      }
      await federation.transaction(body).then(
        (record) => history.push(record),
        (error) => error === refusal || tolerated.includes(error.code) || Promise.reject(error),
      )
    }
  }

  let running = true
  async function reader() {
    for (let turn = 0; running; turn++) {
      const site = turn % (items.databases.length + 1)
      const keys = site === items.databases.length ? ids : values.map((value) => idAt(site, value))
      const rows = await federation.find('item', { where: { id: { _in: keys } } })
      history.push({ name: `query ${history.length}`, reads: readsOf(keys, rows), writes: [] })
      await sleep(5)
    }
  }

  const writers = Promise.all(Array.from({ length: clients }, (_, number) => client(number))).finally(() => {
    running = false
  })
  await Promise.all([writers, reader()])
  const stored = (await items.rows()).filter(({ id }) => ids.includes(id))
  expect(stored).not.toEqual([])
  return faultIn(history, new Map(stored.map((row) => [row.id, writersOf(row)])))
}

describe.runIf(has(...engines, 'postgresNoPrepare', 'mongoStandalone'))('random concurrent transactions', () => {
  const placements = [
    ...settings
      .filter(({ deadlock }) => thorough || deadlock === 'detect')
      .map((setting) => ({ ...setting, on: engines })),
    ...schedulers.map((scheduler) => ({ scheduler, deadlock: 'detect', on: ['postgresNoPrepare', 'mongoStandalone'] })),
  ]

  test.each(placements)(
    'have no cycle under $scheduler with $deadlock on $on',
    { timeout: rounds * 60_000 },
    async ({ on, ...transactions }) => {
      const opened = await openItems(on, {}, { transactions })
      for (let round = 0; round < rounds; round++) expect(await playRound(opened, round), `${round}`).toBeUndefined()
      await opened.federation.close()
    },
  )

  test('have one with no scheduler, although every source locks', async () => {
    const opened = await openItems(engines, {}, {}, { unscheduled: true })
    const tolerated = ['CONSTRAINT_VIOLATION', 'CONFLICT']
    const faults = []
    while (faults.length < 100 && !faults.at(-1)?.cycle)
      faults.push(await playRound(opened, faults.length, { tolerated }))
    expect(faults.at(-1)).toHaveProperty('cycle')
  })
})
