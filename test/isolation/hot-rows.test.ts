import { describe, expect, test } from 'vitest'
import { engines, has } from '../support/databases.ts'
import { randomOf } from './simulation/clock.ts'
import { byId, idAt, openItems } from './support/items.ts'
import { rounds } from './support/settings.ts'

const turns = rounds * 3
const ids = Array.from({ length: 10 }, (_, nth) => idAt(nth % engines.length, nth))
const total = (rows) => rows.reduce((sum, { value }) => sum + value, 0)

describe.runIf(has(...engines))('32 clients on 10 rows, with the default settings', () => {
  test('all finish without an error, and every total is right', { timeout: rounds * 60_000 }, async () => {
    const expected = Object.fromEntries(ids.map((id) => [id, 100]))
    const { items, federation } = await openItems(engines, expected)
    const totals = []

    const readThenWrite = (from, to) =>
      federation.transaction(async (tx) => {
        const [payer, payee] = [await tx.get('item', { id: from }), await tx.get('item', { id: to })]
        await tx.update('item', { where: byId(from), _set: { value: payer.value - 1 } })
        await tx.update('item', { where: byId(to), _set: { value: payee.value + 1 } })
      })
    const increment = (from, to) =>
      federation.data(
        `mutation ($from: Int!, $to: Int!) {
          from: update_item_by_pk(pk_columns: { id: $from }, _inc: { value: -1 }) { id }
          to: update_item_by_pk(pk_columns: { id: $to }, _inc: { value: 1 }) { id }
        }`,
        { from, to },
      )
    const audits = [() => federation.find('item', {}), () => federation.transaction((tx) => tx.find('item', {}))]

    async function client(seed) {
      const { pick, chance } = randomOf(seed)
      for (let turn = 0; turn < turns; turn++) {
        const from = pick(ids)
        const to = pick(ids.filter((id) => id !== from))
        await pick([readThenWrite, increment])(from, to)
        expected[from]--
        expected[to]++
        if (chance(0.3)) totals.push(total(await pick(audits)()))
      }
    }

    await Promise.all(Array.from({ length: 32 }, (_, seed) => client(seed)))
    expect(new Set(totals)).toEqual(new Set([1000]))
    expect(await items.values(ids)).toEqual(ids.map((id) => expected[id]))
  })
})
