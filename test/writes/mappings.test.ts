import { describe, expect, test } from 'vitest'
import { allEngines, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, createTable, storedIn } from '../support/tables.ts'
import { byId, codeOf, writer } from './support.ts'

const text = 'varchar(30)'

describe.each(allEngines.filter((engine) => has(engine)))('writes through mappings, on %s', (engine) => {
  const columns = {
    k: 'varchar(5) primary key',
    cents: 'bigint',
    hue: text,
    day: text,
    memo: text,
    fore: text,
    aft: text,
    spot: text,
  }
  const stored = (db) => storedIn(db, 't', ...Object.keys(columns))

  async function mapped() {
    const { db, sources } = await createDatabases({ db: engine, keys: 'sqlite' }).then(async (all) => {
      await createTable(all.keys, 'walk', { mine: text, ours: 'int' }, [
        ['A', 1],
        ['B', 2],
        ['C', 3],
      ])
      return all
    })
    await createTable(db, 't', columns, [['A', 150, 'R', '31/12/2025', 'N/A', 'red', 'oak', 'x-y']])
    const t = {
      key: ['id'],
      fields: {
        id: 'int',
        price: { type: 'numeric', scale: 2 },
        colour: 'string',
        day: 'date?',
        memo: 'string?',
        name: 'string',
        aisle: 'string?',
        shelf: 'string?',
        origin: 'string?',
      },
      from: {
        source: 'db',
        table: 't',
        columns: {
          id: { column: 'k', lookup: { source: 'keys', table: 'walk', local: 'mine', global: 'ours' } },
          price: { column: 'cents', factor: '0.01' },
          colour: { column: 'hue', codes: { R: 'red', G: 'green' } },
          day: { column: 'day', format: 'DD/MM/YYYY' },
          memo: { column: 'memo', nulls: ['N/A'] },
          name: { columns: ['fore', 'aft'], separator: ' ' },
          aisle: { column: 'spot', separator: '-', part: 0 },
          shelf: { column: 'spot', separator: '-', part: 1 },
          origin: { constant: null },
        },
      },
    }
    return { db, ...writer(await open({ sources, entities: { t } })) }
  }

  test("each value is stored in the source's own terms", async () => {
    const { db, insert, update, set, remove, get } = await mapped()
    const row = {
      id: 2,
      price: '0.07',
      colour: 'green',
      day: '2026-02-01',
      memo: 'hi',
      name: 'grey elm',
      aisle: 'a',
      shelf: 'b',
      origin: null,
    }
    expect(await insert('t', [row])).toEqual([row])
    expect(await update('t', { where: {}, _inc: { price: '1.01' }, _set: { shelf: 'z' } })).toBe(2)
    await set('t', 1, { id: 3, colour: 'green' })
    expect(await stored(db)).toEqual(['B|108|G|01/02/2026|hi|grey|elm|a-z', 'C|251|G|31/12/2025|N/A|red|oak|x-z'])
    expect(await get('t', { id: 3 })).toMatchObject({ price: '2.51', memo: null, aisle: 'x', shelf: 'z' })
    expect(await remove('t', { where: byId(2) })).toBe(1)
    expect(await storedIn(db, 't', 'k')).toEqual(['C'])
  })

  test('a value that the part cannot hold exactly is refused', async () => {
    const { db, set, update } = await mapped()
    const before = await stored(db)
    const changes = [
      { price: '0.001' },
      { colour: 'blue' },
      { memo: 'N/A' },
      { aisle: 'a-b' },
      { origin: 'here' },
      { id: 9 },
      { colour: null },
    ]
    for (const change of changes) expect([change, await codeOf(set('t', 1, change))]).toEqual([change, 'BAD_INPUT'])
    expect(await codeOf(update('t', { where: byId(1), _inc: { price: '0.005' } }))).toBe('BAD_INPUT')
    expect(await stored(db)).toEqual(before)
  })

  test('an increment is exact, keeps a null, and never leaves the range of its type', async () => {
    const { db, sources } = await createDatabases({ db: engine })
    await createTable(db, 't', { id: 'int primary key', n: 'bigint', amount: 'decimal(12, 2)' })
    const t = {
      key: ['id'],
      fields: { id: 'int', n: 'int?', amount: { type: 'numeric?', scale: 2 } },
      from: { source: 'db', table: 't' },
    }
    const { insert, update, all } = writer(await open({ sources, entities: { t } }))
    await insert('t', [{ id: 1, n: 2147483646, amount: '0.10' }, { id: 2 }])
    for (const where of [byId(1), byId(2)]) expect(await update('t', { where, _inc: { n: 1, amount: '0.20' } })).toBe(1)
    for (const where of [byId(1), {}]) expect(await codeOf(update('t', { where, _inc: { n: 1 } }))).toBe('BAD_INPUT')
    await update('t', { where: {}, _inc: { amount: '0.60' } })
    expect(await all('t')).toEqual([
      { id: 1, n: 2147483647, amount: '0.90' },
      { id: 2, n: null, amount: null },
    ])
  })

  test('a row is found by a key that is kept as text, in any spelling', async () => {
    const { db, sources } = await createDatabases({ db: engine })
    await createTable(db, 't', { id: text, n: 'int' }, [['2026-01-02 03:04:05', 1]])
    const t = { key: ['id'], fields: { id: 'timestamp', n: 'int' }, from: { source: 'db', table: 't' } }
    const { set, remove } = writer(await open({ sources, entities: { t } }))
    expect(await set('t', '2026-01-02T03:04:05', { n: 2 })).toBe(1)
    expect(await storedIn(db, 't', 'id', 'n')).toEqual(['2026-01-02 03:04:05|2'])
    expect(await remove('t', { where: byId('2026-01-02T03:04:05') })).toBe(1)
  })

  test('a bad stored value fails only where it is used, and a write can cure it', async () => {
    const { db, sources } = await createDatabases({ db: engine })
    await createTable(db, 't', { id: 'int primary key', n: text, note: text }, [[1, 'many', 'a']])
    const t = { key: ['id'], fields: { id: 'int', n: 'int', note: 'string' }, from: { source: 'db', table: 't' } }
    const { update, get, all } = writer(await open({ sources, entities: { t } }))
    for (const row of [await get('t', { id: 1 }), (await all('t'))[0]]) {
      expect(row.note).toBe('a')
      expect(() => row.n).toThrow(expect.objectContaining({ code: 'BAD_SOURCE_VALUE' }))
    }
    expect(await codeOf(update('t', { where: byId(1), _inc: { n: 1 } }))).toBe('BAD_SOURCE_VALUE')
    await update('t', { where: {}, _set: { note: 'b' } })
    await update('t', { where: {}, _set: { n: 4 } })
    expect(await get('t', { id: 1 })).toEqual({ id: 1, n: 4, note: 'b' })
  })
})
