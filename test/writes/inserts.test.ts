import { describe, expect, test } from 'vitest'
import { engines, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases } from '../support/tables.ts'
import { byId, codeOf, writer } from './support.ts'

const generated = (type) => ({ type, generated: true })

async function shop() {
  const { a, b, c, sources } = await createDatabases({ a: 'postgres', b: 'mysql', c: 'mongo' })
  await a.sql('create table buyer (id serial primary key, email text, visits int default 1)')
  await b.sql('create table sale (id int auto_increment primary key, buyer_id int, note varchar(20))')
  await c.db.createCollection('items')
  const federation = await open({
    sources,
    entities: {
      buyer: {
        key: ['id'],
        fields: { id: generated('int'), email: 'string', visits: 'int' },
        from: { source: 'a', table: 'buyer' },
        rules: { one_email: { unique: ['email'] } },
      },
      sale: {
        key: ['id'],
        fields: { id: generated('int'), buyer_id: 'int?', note: 'string?' },
        from: { source: 'b', table: 'sale' },
        relations: {
          buyer: { one: 'buyer', on: { buyer_id: 'id' }, enforce: true },
          items: { many: 'item', on: { id: 'sale_id' } },
        },
      },
      item: {
        key: ['id'],
        fields: { id: generated('string'), sale_id: 'bigint', sku: 'string' },
        from: { source: 'c', table: 'items', columns: { id: '_id', sale_id: 'sale', sku: 'sku' } },
      },
    },
  })
  return { ...writer(federation), federation }
}

describe.runIf(has(...engines))('inserts', () => {
  test('nested rows are linked by generated keys, and returned with their relations', async () => {
    const { federation } = await shop()
    const data = await federation.data(`mutation { insert_sale(objects: [
      { note: "x", buyer: { data: { email: "a" } }, items: { data: [{ sku: "p" }, { sku: "q" }] } },
      { note: "y", buyer: { data: { email: "b" } }, items: { data: [{ sku: "r" }] } }
    ]) { affected_rows returning { note buyer { email visits } items(order_by: { sku: asc }) { sku } } } }`)
    expect(data.insert_sale).toEqual({
      affected_rows: 7,
      returning: [
        { note: 'x', buyer: { email: 'a', visits: 1 }, items: [{ sku: 'p' }, { sku: 'q' }] },
        { note: 'y', buyer: { email: 'b', visits: 1 }, items: [{ sku: 'r' }] },
      ],
    })
  })

  test('a nested upsert links to the row that exists, and a failure anywhere leaves nothing', async () => {
    const { insert, all } = await shop()
    const [{ id }] = await insert('buyer', [{ email: 'a' }])
    const buyer = { data: { email: 'a' }, on_conflict: { constraint: 'one_email', update_columns: [] } }
    expect(await insert('sale', [{ buyer }])).toMatchObject([{ buyer_id: id }])
    expect(await codeOf(insert('sale', [{ buyer: { data: { email: 'b' } }, items: { data: [{}] } }]))).toBe('BAD_INPUT')
    expect(await codeOf(insert('sale', [{ buyer, buyer_id: id + 1 }]))).toBe('BAD_INPUT')
    expect([await all('buyer'), await all('sale'), await all('item')].map(({ length }) => length)).toEqual([1, 1, 0])
  })

  test('an upsert that is skipped refuses the rows that would be inserted after it', async () => {
    const { insert, all } = await shop()
    const [{ id }] = await insert('sale', [{ note: 'x' }])
    const upsert = (data, more) =>
      insert(
        'sale',
        [
          { id: id + 1, note: 'new' },
          { id, note: 'y', items: { data } },
        ],
        { on_conflict: { constraint: 'sale_pkey', ...more } },
      )
    for (const skipping of [{ update_columns: [] }, { update_columns: ['note'], where: { note: { _eq: 'z' } } }]) {
      await expect(upsert([{ sku: 'p' }], skipping)).rejects.toMatchObject({
        code: 'BAD_INPUT',
        message: expect.stringContaining('sale.items: the nested rows cannot be inserted'),
      })
    }
    expect([await all('sale'), await all('item')]).toMatchObject([[{ note: 'x' }], []])
    expect(await upsert([], { update_columns: [] })).toMatchObject([{ note: 'new' }])
    await upsert([{ sku: 'p' }], { update_columns: ['note'] })
    expect(await all('item')).toMatchObject([{ sku: 'p' }])
  })

  test('an upsert inserts, updates or skips each row', async () => {
    const { insert, all } = await shop()
    await insert('buyer', [
      { email: 'a', visits: 1 },
      { email: 'b', visits: 9 },
    ])
    const upsert = (rows, more) => insert('buyer', rows, { on_conflict: { constraint: 'one_email', ...more } })
    const some = { update_columns: ['visits'], where: { visits: { _lt: 5 } } }
    const rows = ['c', 'b', 'a'].map((email) => ({ email, visits: 2 }))
    expect((await upsert(rows, some)).map(({ email }) => email)).toEqual(['c', 'a'])
    expect(await upsert([{ email: 'd' }, { email: 'd' }, { email: 'a' }], {})).toMatchObject([{ email: 'd' }])
    expect(await codeOf(upsert([rows[2], rows[2]], some))).toBe('BAD_INPUT')
    expect(await codeOf(upsert([{ email: 'a' }], some))).toBe('BAD_INPUT')
    expect((await all('buyer')).map(({ email, visits }) => email + visits)).toEqual(['a2', 'b9', 'c2', 'd1'])
  })
})

describe.runIf(has(...engines))("a transaction's body", () => {
  test('may go on after a refusal that wrote nothing', async () => {
    const { federation, all } = await shop()
    await federation.transaction(async (tx) => {
      await tx.insert('buyer', [{ email: 'a', visits: 1 }])
      expect(await codeOf(tx.update('buyer', { where: {}, _set: { email: null } }))).toBe('BAD_INPUT')
      expect(await codeOf(tx.insert('sale', [{ id: 1, buyer_id: 99, note: null }]))).toBe('RULE_VIOLATION')
      await tx.insert('sale', [{}])
    })
    expect([await all('buyer'), await all('sale')].map(({ length }) => length)).toEqual([1, 1])
  })

  test('cannot commit half of a statement by catching its error', async () => {
    const { federation, all } = await shop()
    const half = { buyer: { data: { email: 'b' } }, items: { data: [{}] } }
    expect(await codeOf(federation.transaction((tx) => tx.insert('sale', [half]).catch(() => 'ignored')))).toBe(
      'BAD_INPUT',
    )
    expect(await all('buyer')).toEqual([])
  })

  test('has its calls run in order, also those that it does not await, and none after its end', async () => {
    const { federation, all } = await shop()
    const kept = await federation.transaction((tx) => {
      void tx.insert('buyer', [{ id: 5, email: 'a', visits: 1 }])
      void tx.update('buyer', { where: byId(5), _inc: { visits: 1 } })
      return tx
    })
    expect(await codeOf(kept.delete('buyer', { where: {} }))).toBe('BAD_INPUT')
    expect(await all('buyer')).toEqual([{ id: 5, email: 'a', visits: 2 }])
  })

  test('is rolled back when it throws, or outlasts its time', async () => {
    const { federation, all } = await shop()
    const after = (end, options?) =>
      federation.transaction((tx) => tx.insert('item', [{ sale_id: 1, sku: 'p' }]).then(end), options)
    await expect(after(() => Promise.reject(new RangeError('mine')))).rejects.toThrow(RangeError)
    expect(await codeOf(after(() => new Promise(() => {}), { timeoutMs: 500 }))).toBe('TIMEOUT')
    expect(await codeOf(after(() => {}, { timeout: 5 }))).toBe('BAD_INPUT')
    expect(await all('item')).toEqual([])
  })
})
