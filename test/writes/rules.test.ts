import { describe, expect, test } from 'vitest'
import { engines, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, createTable } from '../support/tables.ts'
import { byId, codeOf, writer } from './support.ts'

const id = 'int primary key'
const text = 'varchar(20)'
const broken = 'RULE_VIOLATION'

async function supply({ onDelete = 'restrict', scheduler = 'locking', supplierRules = {} } = {}) {
  const { a, b, c, d, sources } = await createDatabases({ a: 'postgres', b: 'mysql', c: 'sqlite', d: 'mongo' })
  await createTable(c, 'part', { id: text, colour: text, weight: 'int' })
  for (const database of [a, d])
    await createTable(database, 'supplier', { id, status: 'int', email: text, boss_id: 'int' })
  await createTable(b, 'shipment', { id, supplier_id: 'int', qty: 'int' })
  await createTable(a, 'debit', { id, amount: 'int' })
  await createTable(b, 'credit', { id, amount: 'int' })
  const total = async (tx, side) => (await tx.find(side)).reduce((sum, { amount }) => sum + amount, 0)
  const balanced = { assert: async (tx) => (await total(tx, 'debit')) === (await total(tx, 'credit')), deferred: true }
  const entry = (source, table) => ({
    key: ['id'],
    fields: { id: 'int', amount: 'int' },
    from: { source, table },
    rules: { balanced },
  })
  const federation = await open({
    sources,
    transactions: { scheduler },
    entities: {
      part: {
        key: ['id'],
        fields: { id: 'string', colour: { type: 'string', values: ['red', 'blue'] }, weight: { type: 'int?' } },
        from: { source: 'c', table: 'part' },
        rules: {
          numbered: { check: { id: { _regex: '^P[0-9]{1,4}$' } } },
          portable: { check: { weight: { _gte: 0, _lte: 2000 } }, message: 'a part weighs 0 to 2000' },
        },
      },
      supplier: {
        key: ['id'],
        fields: { id: 'int', status: { type: 'int', default: 10 }, email: 'string?', boss_id: 'int?' },
        from: {
          union: [
            { source: 'a', table: 'supplier', where: { id: { _lt: 1000 } } },
            { source: 'd', table: 'supplier', where: { id: { _gte: 1000 } } },
          ],
        },
        relations: {
          shipments: { many: 'shipment', on: { id: 'supplier_id' } },
          boss: { one: 'supplier', on: { boss_id: 'id' }, enforce: true, onDelete },
        },
        rules: {
          rising: { transition: (before, after) => after.status >= before.status },
          one_email: { unique: ['email'] },
          ...supplierRules,
        },
      },
      shipment: {
        key: ['id'],
        fields: { id: 'int', supplier_id: 'int?', qty: 'int?' },
        from: { source: 'b', table: 'shipment' },
        relations: { supplier: { one: 'supplier', on: { supplier_id: 'id' }, enforce: true, onDelete } },
      },
      debit: entry('a', 'debit'),
      credit: entry('b', 'credit'),
    },
  })
  return { ...writer(federation), federation }
}

describe.runIf(has(...engines))('rules', () => {
  test('values and checks judge the row as it will be stored', async () => {
    const { insert, update, set, all } = await supply()
    await insert('part', [
      { id: 'P1', colour: 'red', weight: 1990 },
      { id: 'P2', colour: 'blue' },
    ])
    for (const row of [{ id: 'P12345' }, { id: 'P1\n' }, { colour: 'pink' }, { weight: -1 }]) {
      expect(await codeOf(insert('part', [{ id: 'P3', colour: 'red', ...row }]))).toBe(broken)
    }
    await expect(update('part', { where: {}, _inc: { weight: 11 } })).rejects.toThrow(
      /portable.*"P1".*a part weighs 0 to 2000/,
    )
    const on_conflict = { constraint: 'part_pkey', update_columns: ['weight'] }
    expect(await codeOf(insert('part', [{ id: 'P1', colour: 'red', weight: 2001 }], { on_conflict }))).toBe(broken)
    expect(await codeOf(set('part', 'P2', { colour: 'pink' }))).toBe(broken)
    await update('part', { where: {}, _inc: { weight: 10 } })
    expect(await all('part', 'weight')).toEqual([{ weight: 2000 }, { weight: null }])
  })

  test('a transition sees both states, and a unique value is unique across fragments', async () => {
    const { insert, update, set } = await supply()
    await insert('supplier', [{ id: 1, email: 'a' }, { id: 1001, email: 'A' }, { id: 2 }, { id: 1002 }])
    expect(await set('supplier', 1001, { status: 20, email: 'A' })).toBe(1)
    expect(await codeOf(update('supplier', { where: byId(1001), _inc: { status: -1 } }))).toBe(broken)
    expect(await codeOf(insert('supplier', [{ id: 1003, email: 'a' }]))).toBe(broken)
    expect(
      await codeOf(
        insert('supplier', [
          { id: 3, email: 'b' },
          { id: 1003, email: 'b' },
        ]),
      ),
    ).toBe(broken)
    expect(await codeOf(set('supplier', 2, { email: 'A' }))).toBe(broken)
    expect(await set('supplier', 1, { id: 1005, email: 'a' })).toBe(1)
  })

  test('a reference holds across sources, from both ends', async () => {
    const { insert, set, remove } = await supply()
    await insert('supplier', [{ id: 1, boss_id: 1001 }, { id: 1001 }, { id: 2 }])
    await insert('shipment', [{ id: 1, supplier_id: 1 }, { id: 2 }])
    expect(await codeOf(insert('shipment', [{ id: 3, supplier_id: 9 }]))).toBe(broken)
    expect(await codeOf(insert('supplier', [{ id: 3, boss_id: 9 }]))).toBe(broken)
    expect(await codeOf(set('shipment', 2, { supplier_id: 9 }))).toBe(broken)
    expect(await codeOf(set('supplier', 1, { id: 7 }))).toBe(broken)
    expect(await codeOf(remove('supplier', { where: byId(1) }))).toBe(broken)
    await set('shipment', 1, { supplier_id: 2 })
    expect(await codeOf(remove('supplier', { where: byId(1001) }))).toBe(broken)
    expect(await remove('supplier', { where: { id: { _in: [1, 1001] } } })).toBe(2)
  })

  test.each([
    ['cascade', [{ id: 3, boss_id: null }], [{ supplier_id: 3 }]],
    [
      'set_null',
      [
        { id: 2, boss_id: 1001 },
        { id: 3, boss_id: null },
        { id: 1001, boss_id: null },
      ],
      [{ supplier_id: null }, { supplier_id: 2 }, { supplier_id: 3 }],
    ],
  ])('%s reaches every row that refers, also round a circle', async (onDelete, suppliers, shipments) => {
    const { insert, remove, all } = await supply({ onDelete })
    await insert('supplier', [{ id: 1, boss_id: 2 }, { id: 1001, boss_id: 1 }, { id: 2, boss_id: 1001 }, { id: 3 }])
    await insert(
      'shipment',
      [1, 2, 3].map((n) => ({ id: n, supplier_id: n })),
    )
    expect(await remove('supplier', { where: byId(1) })).toBe(1)
    expect(await all('supplier', 'id', 'boss_id')).toEqual(suppliers)
    expect(await all('shipment', 'supplier_id')).toEqual(shipments)
  })

  test('a deferred rule is judged at the commit alone', async () => {
    const { federation, insert, remove, all } = await supply()
    await federation.transaction(async (tx) => {
      await tx.insert('debit', [{ id: 1, amount: 5 }])
      await tx.insert('credit', [
        { id: 1, amount: 2 },
        { id: 2, amount: 3 },
      ])
    })
    expect(await codeOf(insert('debit', [{ id: 2, amount: 1 }]))).toBe(broken)
    expect(await codeOf(remove('credit', { where: byId(1) }))).toBe(broken)
    expect([await all('debit', 'id'), await all('credit', 'id')].map(({ length }) => length)).toEqual([1, 2])
  })

  test('a deferred rule follows a row whose key changes, and forgets one that is deleted', async () => {
    const supplierRules = {
      reachable: { check: { email: { _is_null: false } }, deferred: true },
      slow: { transition: (before, after) => after.status - before.status <= 5, deferred: true },
    }
    const { federation, insert } = await supply({ supplierRules })
    const steps = (...calls) =>
      codeOf(
        federation.transaction(async (tx) => {
          for (const [call, argument] of calls) await tx[call]('supplier', argument)
        }),
      )
    const rise = (key) => ['update', { where: byId(key), _inc: { status: 3 } }]
    await insert('supplier', [{ id: 9, email: 'z' }])
    expect(await steps(['insert', [{ id: 1 }]], ['update', { where: byId(1), _set: { id: 1001 } }])).toBe(broken)
    expect(await steps(['insert', [{ id: 1 }]], ['delete', { where: byId(1) }])).toBe('no error')
    expect(await steps(rise(9), ['update', { where: byId(9), _set: { id: 8 } }], rise(8))).toBe(broken)
    expect(await steps(rise(9))).toBe('no error')
  })

  test('a check through a relation is judged again when the related rows change', async () => {
    const supplierRules = {
      busy: { check: { shipments_aggregate: { count: { predicate: { _gte: 1 } } } } },
      trusted: { check: { _or: [{ status: { _gte: 20 } }, { _not: { shipments: { qty: { _gt: 100 } } } }] } },
    }
    const { insert, set, remove } = await supply({ supplierRules })
    expect(await codeOf(insert('supplier', [{ id: 1 }]))).toBe(broken)
    await insert('supplier', [
      {
        id: 1,
        shipments: {
          data: [
            { id: 1, qty: 5 },
            { id: 2, qty: 5 },
          ],
        },
      },
    ])
    expect(await codeOf(set('shipment', 1, { qty: 101 }))).toBe(broken)
    expect(await codeOf(remove('shipment', { where: {} }))).toBe(broken)
    await set('supplier', 1, { status: 20 })
    expect(await set('shipment', 1, { qty: 101 })).toBe(1)
    expect(await remove('shipment', { where: byId(2) })).toBe(1)
  })

  test('a function that throws, writes or gives no verdict stops the write', async () => {
    let answer: (tx) => unknown
    const { insert, all } = await supply({ supplierRules: { odd: { assert: (tx) => answer(tx) } } })
    const answers = [() => JSON.parse('{'), (tx) => tx.delete('part', { where: {} }), () => undefined]
    const codes = []
    for (answer of answers) codes.push(await codeOf(insert('supplier', [{ id: 1 }])))
    expect(codes).toEqual([broken, 'READ_ONLY', 'BAD_CONFIG'])
    expect(await all('supplier')).toEqual([])
  })

  test('a write that cannot break a rule reads nothing', async () => {
    const { federation, insert, set } = await supply()
    await insert('shipment', [{ id: 1 }])
    const source = federation.internals.engine.sources.get('b')
    const begin = source.begin.bind(source)
    let reads = 0
    source.begin = async (options) => {
      const branch = await begin(options)
      const read = branch.read.bind(branch)
      return Object.assign(branch, { read: (...args) => ++reads && read(...args) })
    }
    await set('shipment', 1, { qty: 4 })
    expect(reads).toBe(0)
    await set('shipment', 1, { supplier_id: null })
    expect(reads).toBeGreaterThan(0)
  })

  describe.each(['locking', 'timestamp', 'optimistic'])('in a race under %s', (scheduler) => {
    const rounds = Array.from({ length: 8 }, (_, round) => round)
    const race = async (...calls) => (await Promise.all(calls.map(codeOf))).sort()

    test('one of two inserts of a unique value commits', async () => {
      const { insert, all } = await supply({ scheduler })
      for (const n of rounds) {
        const rivals = [n, 1000 + n].map((key) => insert('supplier', [{ id: key, email: `e${n}` }]))
        expect(await race(...rivals)).toEqual([broken, 'no error'])
      }
      expect(await all('supplier')).toHaveLength(rounds.length)
    })

    test("a child's insert or its parent's delete commits, never both", async () => {
      const { insert, remove, federation } = await supply({ scheduler })
      for (const n of rounds) {
        const key = n % 2 === 0 ? n : 1000 + n
        await insert('supplier', [{ id: key }])
        const calls = [
          () => insert('shipment', [{ id: n, supplier_id: key }]),
          () => remove('supplier', { where: byId(key) }),
        ]
        expect(await race(...(n < 4 ? calls : calls.reverse()).map((call) => call()))).toEqual([broken, 'no error'])
      }
      expect(await federation.find('shipment', { where: { _not: { supplier: {} } } })).toEqual([])
    })
  })
})
