import { beforeAll, describe, expect, test } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createTable, storedIn } from '../support/tables.ts'
import { byId, codeOf } from '../writes/support.ts'
import { createSites, enter, soon } from './support.ts'

const id = 'int primary key'
const text = 'varchar(40)'

describe.runIf(has('postgres', 'mysql', 'mongo'))('copies among the other forms', () => {
  let sites
  beforeAll(async () => {
    sites = await createSites({ a: 'postgres', b: 'mysql', c: 'sqlite' })
  })

  test('a copy catches up through its own names, units and fragments, under a key of two fields', async () => {
    const { a, b } = sites.databases
    const key = { shop: text, no: 'int' }
    await createTable(a, 'sales', { ...key, amount: 'numeric(10,2)', state: text }, [], ['primary key (shop, no)'])
    for (const table of ['open_sales', 'paid_sales']) {
      await createTable(b, table, { ...key, cents: 'bigint' }, [], ['primary key (shop, no)'])
    }
    const fragment = (state) => ({
      source: 'b',
      table: `${state}_sales`,
      where: { state: { _eq: state } },
      columns: { shop: 'shop', no: 'no', amount: { column: 'cents', factor: '0.01' }, state: { constant: state } },
    })
    const sale = {
      key: ['shop', 'no'],
      fields: { shop: 'string', no: 'int', amount: { type: 'numeric', scale: 2 }, state: 'string' },
      from: {
        write: 'primary',
        replicas: [
          { source: 'a', table: 'sales' },
          { name: 'split', union: [fragment('open'), fragment('paid')] },
        ],
      },
    }
    const { federation, copies, insert, update, remove, settled, status } = await enter({
      sources: sites.sources,
      entities: { sale },
    })
    const held = async () => [
      await storedIn(b, 'open_sales', 'shop', 'no', 'cents'),
      await storedIn(b, 'paid_sales', 'shop', 'no', 'cents'),
    ]
    const sold = (shop, no, amount) => ({ shop, no, amount, state: 'open' })
    await insert('sale', [sold('x', 1, '1.25'), sold('x', 2, '2.00'), sold("y's", 1, '3.10')])
    await settled()
    expect(await held()).toEqual([['x|1|125', 'x|2|200', "y's|1|310"], []])

    await update('sale', { where: { no: { _eq: 1 } }, _set: { state: 'paid' }, _inc: { amount: '0.05' } })
    await remove('sale', { where: { no: { _eq: 2 } } })
    await settled()
    expect(await held()).toEqual([[], ['x|1|130', "y's|1|315"]])

    await b.sql(`update paid_sales set cents = 0; insert into open_sales values ('z', 9, 9)`)
    await copies.rebuild('sale', 'split')
    await settled()
    expect(await held()).toEqual([[], ['x|1|130', "y's|1|315"]])

    await insert('sale', [{ ...sold('x', 3, '1'), state: 'void' }])
    await soon(async () => expect((await status('split')).parked).toMatchObject([{ key: 'shop = "x", no = 3' }]))
    await federation.close()
  })

  test('only a write of the replicated fields and rows concerns the copies, and generated keys reach them', async () => {
    const { a, b, c } = sites.databases
    await createTable(c, 'people', { id: 'integer primary key', name: text, kind: text })
    await createTable(a, 'guests', { id, name: text, phone: text, kind: text })
    for (const database of [a, b]) await createTable(database, 'phones', { id, phone: text })
    const phones = {
      write: 'primary',
      replicas: ['a', 'b'].map((source) => ({ name: source, source, table: 'phones', columns: ['id', 'phone'] })),
    }
    const person = {
      key: ['id'],
      fields: { id: { type: 'int', generated: true }, name: 'string', phone: 'string?', kind: 'string' },
      from: {
        union: [
          {
            where: { kind: { _eq: 'member' } },
            join: [{ source: 'c', table: 'people', columns: ['id', 'name', 'kind'] }, phones],
          },
          { where: { kind: { _eq: 'guest' } }, source: 'a', table: 'guests' },
        ],
      },
    }
    const { federation, insert, set, settled, status } = await enter({ sources: sites.sources, entities: { person } })
    const member = (name, phone) => ({ name, phone, kind: 'member' })
    await insert('person', [member('one', '1'), member('two', '2')])
    await settled()
    expect(await storedIn(b, 'phones', 'id', 'phone')).toEqual(['1|1', '2|2'])

    sites.proxies.b.cut()
    await set('person', 1, { name: 'first' })
    await insert('person', [{ id: 50, name: 'guest', kind: 'guest' }])
    expect(await status('b')).toMatchObject({ state: 'current' })
    await set('person', 2, { kind: 'guest' })
    expect(await status('b')).toMatchObject({ state: 'behind', backlogRows: 1 })
    sites.heal()
    await settled()
    expect(await storedIn(b, 'phones', 'id', 'phone')).toEqual(['1|1'])
    await federation.close()
  })

  test('copies within a copy catch up too', async () => {
    const { config, allHold } = await sites.prepare({})
    const [a, b, c] = config.entities.t.from.replicas
    config.entities.t.from = { write: 'primary', replicas: [c, { name: 'far', write: 'primary', replicas: [a, b] }] }
    const { federation, set, remove, settled } = await enter(config)
    await set('t', 1, { n: 1 })
    await remove('t', { where: byId(2) })
    await settled()
    await allHold(['1|1|null', '3|100|null'])
    await federation.close()
  })

  test("a child that reaches a copy before its parent waits for it, where the copy's source has a foreign key", async () => {
    const { a, b } = sites.databases
    for (const database of [a, b]) {
      await createTable(database, 'parent', { id })
      await createTable(database, 'child', { id, of_id: 'int' }, [], ['foreign key (of_id) references parent (id)'])
    }
    const entity = (table, fields) => ({
      key: ['id'],
      fields,
      from: { write: 'primary', replicas: ['a', 'b'].map((source) => ({ source, table })) },
    })
    const entities = { child: entity('child', { id: 'int', of_id: 'int' }), parent: entity('parent', { id: 'int' }) }
    const { federation, settled } = await enter({ sources: sites.sources, entities })
    await federation.transaction(async (tx) => {
      await tx.insert('parent', [{ id: 1 }])
      await tx.insert('child', [{ id: 7, of_id: 1 }])
    })
    await settled()
    expect(await storedIn(b, 'child', 'id', 'of_id')).toEqual(['7|1'])
    await federation.transaction(async (tx) => {
      await tx.delete('child', { where: {} })
      await tx.delete('parent', { where: {} })
    })
    await settled()
    expect(await storedIn(b, 'parent', 'id')).toEqual([])
    await federation.close()
  })

  test('a federation starts, reads and writes with its first copy down', async () => {
    const { config, allHold } = await sites.prepare({ write: 'majority' })
    sites.proxies.a.cut()
    const { federation, readFrom, set, settled } = await enter(config)
    await set('t', 1, { n: 1 })
    expect(await readFrom()).toBe('b')
    sites.heal()
    await settled()
    await allHold(['1|1|null', '2|100|null', '3|100|null'])
    await federation.close()
  })

  test('a copy in a readOnly source refuses every write, since it could never follow', async () => {
    const { config, allHold } = await sites.prepare({ write: 'primary' })
    const sources = { ...config.sources, c: { ...config.sources.c, readOnly: true } }
    const { federation, set } = await enter({ ...config, sources })
    expect(await codeOf(set('t', 1, { n: 1 }))).toBe('READ_ONLY')
    await allHold(['1|100|null', '2|100|null', '3|100|null'])
    await federation.close()
  })

  test('two entities may not share copies that can fall behind', async () => {
    const { config } = await sites.prepare({ write: 'majority' })
    await expect(open({ ...config, entities: { ...config.entities, u: config.entities.t } })).rejects.toMatchObject({
      code: 'BAD_CONFIG',
      message: expect.stringContaining('t and u both have a copy in a.'),
    })
  })

  test('a follower reads no copy that is behind, and the backlog passes to the next coordinator', async () => {
    const fenced = await createSites()
    const { config, table, allHold } = await fenced.prepare({ write: 'majority' })
    config.transactions = { log: (await createDatabase('postgres')).url }
    const [coordinator, follower] = [await enter(config), await enter(config)]
    expect(await follower.readFrom()).toBe('a')
    await fenced.databases.a.sql(`alter table ${table} add constraint small check (n < 1000)`)
    fenced.proxies.a.cut()
    await coordinator.set('t', 1, { n: 5000 })
    fenced.heal()
    await soon(async () => expect(await follower.status('a')).toMatchObject({ state: 'parked', up: true }))
    expect(await follower.all('t', 'n')).toEqual([{ n: 5000 }, { n: 100 }, { n: 100 }])

    await coordinator.federation.close()
    expect(await follower.all('t', 'n')).toEqual([{ n: 5000 }, { n: 100 }, { n: 100 }])
    await fenced.databases.a.sql(`alter table ${table} drop constraint small`)
    await follower.copies.retry()
    await follower.settled()
    await allHold(['1|5000|null', '2|100|null', '3|100|null'])
    await follower.federation.close()
  })

  test('a query is sent to a later copy if that is much nearer', async () => {
    const { federation, readFrom, copies } = await sites.stage({})
    sites.proxies.a.intercept = () => {
      sites.proxies.a.hang()
      setTimeout(() => sites.proxies.a.heal(), 60)
    }
    expect(await readFrom()).toBe('a')
    for (let ping = 0; ping < 6; ping++) await copies.status(true)
    expect(await readFrom()).not.toBe('a')
    sites.heal()
    await federation.close()
  })
})

test.runIf(has('mongoStandalone', 'postgresNoPrepare'))('copies follow in sources that cannot prepare', async () => {
  const sites = await createSites({ a: 'postgresNoPrepare', b: 'mongoStandalone', c: 'sqlite' })
  const { insert, set, remove, settled, allHold } = await sites.stage({ write: 'majority' })
  sites.proxies.b.cut()
  await insert('t', [{ id: 4, n: 4 }])
  await remove('t', { where: byId(2) })
  sites.heal()
  await settled()
  sites.proxies.a.cut()
  await set('t', 1, { n: 1 })
  sites.heal()
  await settled()
  await allHold(['1|1|null', '3|100|null', '4|4|null'])
})
