import { describe, expect, test } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { byId, createItems, idAt, openItems } from './support/items.ts'
import { schedulers } from './support/settings.ts'
import { commit, insert, stage, write } from './support/stage.ts'

const [a, b] = [idAt(0), idAt(1)]
const count = (entity, options) => async (tx, seen) => seen.push((await tx.find(entity, options)).length)
const codeOf = (played) =>
  played.then(
    () => 'committed',
    ({ code }) => code,
  )

/** Looks, lets another transaction make a change, and looks again. Answers both sights. */
async function lookTwice(federation, look, change) {
  const script = [
    ['looker', look],
    ['changer', change],
    ['looker', look],
  ]
  return (await stage(federation, script)).seen.looker
}

describe.runIf(has('postgres', 'mysql', 'mongo', 'mongoStandalone'))('no phantom comes', () => {
  describe.concurrent.each(schedulers)('under %s', (scheduler) => {
    const transactions = { scheduler }
    const relations = { partner: { one: 'item', on: { value: 'id' } } }

    test.each([
      ['by an update into a range', { where: { value: { _gt: 5000 } } }, write(b, 6000)],
      ['through a relation', { where: { id: { _eq: a }, partner: {} } }, insert(b + 1, 0)],
      ['through a relation that must be absent', { where: { _not: { partner: {} } } }, insert(b + 1, a)],
      ['past an offset', { order_by: { value: 'desc' }, offset: 2, limit: 1 }, insert(a + 1, 9000)],
    ])('%s', async (_, options, change) => {
      const config = { transactions, item: { relations } }
      const { federation } = await openItems(['postgres', 'mongo'], { [a]: b + 1, [b]: 500 }, config)
      const [first, second] = await lookTwice(federation, count('item', options), change)
      await federation.close()
      expect(second).toBe(first)
    })

    test('past a rule of uniqueness', async () => {
      const config = { transactions, item: { rules: { one_each: { unique: ['value'] } } } }
      const { items, federation } = await openItems(['postgres', 'mongo'], {}, config)
      const script = [
        ['A', insert(a, 7)],
        ['B', insert(b, 7)],
        ['A', commit],
        ['B', commit],
      ]
      expect(await codeOf(stage(federation, script))).toBe('RULE_VIOLATION')
      await federation.close()
      expect(await items.rows()).toHaveLength(1)
    })

    test('to refer to a row that is being deleted', async () => {
      const item = { relations: { partner: { ...relations.partner, enforce: true } } }
      const { items, federation } = await openItems(['postgres', 'mysql'], { [b]: b }, { transactions, item })
      const script = [
        ['A', (tx) => tx.delete('item', { where: byId(b) })],
        ['B', insert(a, b)],
        ['A', commit],
        ['B', commit],
      ]
      expect(await codeOf(stage(federation, script))).toBe('RULE_VIOLATION')
      await federation.close()
      expect(['', `${a},${b}`]).toContain(String((await items.rows()).map(({ id }) => id)))
    })
  })

  test('by a column that the source computes', async () => {
    const { table, databases } = await createItems(['postgres'])
    const { sql, url } = databases[0]
    await sql(`alter table ${table} add twice int generated always as (value * 2) stored`)
    await sql(`insert into ${table} (id, value) values (1, 1)`)
    const fields = { id: 'int', value: 'int', twice: { type: 'int', generated: true } }
    const item = { key: ['id'], fields, from: { source: 'only', table } }
    const federation = await open({ sources: { only: { url } }, entities: { item } })
    const change = (tx) => tx.update('item', { where: { ...byId(1), value: { _eq: 1 } }, _set: { value: 10 } })
    const look = count('item', { where: { twice: { _gt: 5 } } })
    expect(await lookTwice(federation, look, change)).toEqual([0, 0])
  })

  test('by an insert whose key a source without transactions generates', async () => {
    const { url, db } = await createDatabase('mongoStandalone')
    await db.collection('memo').insertOne({ text: 'old' })
    const fields = { _id: { type: 'string', generated: true }, text: 'string' }
    const memo = { key: ['_id'], fields, from: { source: 'only', table: 'memo' } }
    const federation = await open({ sources: { only: { url } }, entities: { memo } })
    const change = (tx) => tx.insert('memo', [{ text: 'new' }])
    expect(await lookTwice(federation, count('memo', { where: { text: { _eq: 'new' } } }), change)).toEqual([0, 0])
  })
})
