import { describe, expect, test } from 'vitest'
import { allEngines, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, createTable, storedIn } from '../support/tables.ts'
import { byId, codeOf, writer } from './support.ts'

const columns = {
  id: 'int primary key',
  name: 'varchar(40)',
  state: 'varchar(3)',
  credit: 'int',
  balance: 'int',
  score: 'int',
  due: 'int',
}
const names = Object.keys(columns)
const customers = [
  [10, 'NISSAN', 'HGO', 3500, 2700, 3, 1245],
  [11, 'FORD', 'MRL', 6000, 1200, 1, null],
  [12, 'CHRYSLER', 'GRO', 4000, 3500, 3, 3400],
  [13, 'GENERAL MOTORS', 'HGO', 6000, 5890, 3, 1090],
  [14, 'MAZDA', 'GRO', 1200, 550, 1, null],
  [15, 'TOYOTA', 'MRL', 2000, 350, 2, 50],
]
const fields = { id: 'int', name: 'string', state: 'string', credit: 'int', balance: 'int', score: 'int', due: 'int?' }
const who = ['id', 'name', 'state']
const money = ['id', 'credit', 'balance', 'score', 'due']
const states = ['HGO', 'MRL', 'GRO']
const inState = (state) => ({ state: { _eq: state } })

const layouts = {
  'by state': async (part) => ({
    union: await Promise.all(
      states.map(async (state, n) => ({ ...(await part(n, names, state)), where: inState(state) })),
    ),
  }),
  'by columns': async (part) => ({ join: [await part(0, who), await part(3, money)] }),
  'both ways': async (part) => ({
    union: await Promise.all(
      states.map(async (state, n) => ({
        where: inState(state),
        join: [await part(n, who, state), await part(n + 3, money, state)],
      })),
    ),
  }),
  'both ways, columns first': async (part) => ({
    join: await Promise.all(
      [who, money].map(async (held, half) => ({
        union: await Promise.all(
          states.map(async (state, n) => ({ ...(await part(n + 3 * half, held, state)), where: inState(state) })),
        ),
      })),
    ),
  }),
}

describe.runIf(has(...allEngines))('customers in fragments', () => {
  test.each(Object.keys(layouts))('split %s, they read and take writes as one table does', async (layout) => {
    const databases = await createDatabases(Object.fromEntries(allEngines.map((engine) => [engine, engine])))
    const part = async (index, held, state) => {
      const source = allEngines[index]
      const rows = customers
        .filter((row) => !state || row[2] === state)
        .map((row) => held.map((name) => row[names.indexOf(name)]))
      await createTable(
        databases[source],
        'customer',
        Object.fromEntries(held.map((name) => [name, columns[name]])),
        rows,
      )
      return { source, table: 'customer', columns: held }
    }
    const from = await layouts[layout](part)
    const federation = await open({ sources: databases.sources, entities: { customer: { key: ['id'], fields, from } } })
    const { insert, update, remove, set, all } = writer(federation)
    const lists = async () => (await all('customer')).map(Object.values)

    expect(await lists()).toEqual(customers)
    expect(await federation.data('{ customer_aggregate { aggregate { sum { balance } } } }')).toEqual({
      customer_aggregate: { aggregate: { sum: { balance: '14190' } } },
    })

    const added = { id: 16, name: 'KIA', state: 'GRO', credit: 900, balance: 10, score: 1 }
    expect(await insert('customer', [added])).toEqual([{ ...added, due: null }])
    expect(await codeOf(insert('customer', [{ ...added, state: 'HGO' }]))).toBe('CONSTRAINT_VIOLATION')
    expect(await update('customer', { where: { score: { _eq: 3 } }, _inc: { balance: -100, due: 1 } })).toBe(3)
    expect(await set('customer', 10, { state: 'MRL', credit: 1 })).toBe(1)
    expect(await set('customer', 11, { id: 21 })).toBe(1)
    expect(await codeOf(set('customer', 21, { id: 13 }))).toBe('CONSTRAINT_VIOLATION')
    expect(await remove('customer', { where: { _or: [byId(15), { name: { _like: 'MA%' } }] } })).toBe(2)

    expect(await lists()).toEqual([
      [10, 'NISSAN', 'MRL', 1, 2600, 3, 1246],
      [12, 'CHRYSLER', 'GRO', 4000, 3400, 3, 3401],
      [13, 'GENERAL MOTORS', 'HGO', 6000, 5790, 3, 1091],
      [16, 'KIA', 'GRO', 900, 10, 1, null],
      [21, 'FORD', 'MRL', 6000, 1200, 1, null],
    ])
    if (layout === 'by columns') return
    expect(await storedIn(databases[allEngines[0]], 'customer', 'id')).toEqual(['13'])
    expect(await codeOf(set('customer', 12, { state: 'YUC' }))).toBe('NO_FRAGMENT')
    expect(await codeOf(insert('customer', [{ ...added, id: 30, state: undefined }]))).toBe('BAD_INPUT')
  })
})

describe.runIf(has('postgres', 'mysql'))('rows that follow their parent', () => {
  async function company() {
    const databases = await createDatabases({ a: 'postgres', b: 'mysql' })
    for (const [database, id, site] of [
      [databases.a, 1, 'a'],
      [databases.b, 2, 'b'],
    ]) {
      await createTable(database, 'team', { id: 'int primary key', site: 'varchar(1)' }, [[id, site]])
      await createTable(
        database,
        'member',
        { id: 'int primary key', team_id: 'int' },
        [[id * 10, id]],
        ['foreign key (team_id) references team (id)'],
      )
      await createTable(
        database,
        'badge',
        { id: 'int primary key', member_id: 'int' },
        [[id * 100, id * 10]],
        ['foreign key (member_id) references member (id)'],
      )
    }
    const spread = (table, rule) => ({
      union: ['a', 'b'].map((source) => ({ name: source, source, table, ...rule(source) })),
    })
    const follower = (name, parent) => ({
      key: ['id'],
      fields: { id: 'int', [`${parent}_id`]: 'int' },
      from: spread(name, (fragment) => ({ follows: { relation: parent, fragment } })),
      relations: { [parent]: { one: parent, on: { [`${parent}_id`]: 'id' } } },
    })
    const federation = await open({
      sources: databases.sources,
      entities: {
        team: {
          key: ['id'],
          fields: { id: 'int', site: 'string' },
          from: spread('team', (site) => ({ where: { site: { _eq: site } } })),
        },
        member: follower('member', 'team'),
        badge: follower('badge', 'member'),
      },
    })
    const idsAt = async (source) =>
      (await Promise.all(['team', 'member', 'badge'].map((table) => storedIn(databases[source], table, 'id')))).join(
        ' ',
      )
    return { ...writer(federation), ...databases, idsAt }
  }

  test('move with it, to any depth, in an order that suits local foreign keys', async () => {
    const { set, idsAt } = await company()
    expect(await set('team', 1, { site: 'b' })).toBe(1)
    expect([await idsAt('a'), await idsAt('b')]).toEqual(['  ', '1,2 10,20 100,200'])
    await set('team', 2, { site: 'a' })
    expect([await idsAt('a'), await idsAt('b')]).toEqual(['2 20 200', '1 10 100'])
  })

  test('go to their parent when they are inserted or given another', async () => {
    const { insert, set, idsAt } = await company()
    await insert('member', [
      { id: 11, team_id: 1 },
      { id: 21, team_id: 2 },
    ])
    await set('member', 10, { team_id: 2 })
    expect([await idsAt('a'), await idsAt('b')]).toEqual(['1 11 ', '2 10,20,21 100,200'])
    expect(await codeOf(insert('member', [{ id: 30, team_id: 3 }]))).toBe('NO_FRAGMENT')
  })

  test('stay, with their parent, if one of them cannot move', async () => {
    const { set, idsAt, b } = await company()
    await b.sql('alter table badge add check (id >= 200)')
    expect(await codeOf(set('team', 1, { site: 'b' }))).toBe('CONSTRAINT_VIOLATION')
    expect([await idsAt('a'), await idsAt('b')]).toEqual(['1 10 100', '2 20 200'])
  })
})

describe.each(allEngines.filter((engine) => has(engine)))('a part that is only some of its table, on %s', (engine) => {
  const entity = (from) => ({ key: ['id'], fields: { id: 'int', kind: 'string', n: 'int' }, from })
  const definition = { id: 'int', kind: 'varchar(9)', n: 'int', gone: 'int', note: 'varchar(9)' }

  test('leaves the other rows alone, even those with the same key', async () => {
    const { db, sources } = await createDatabases({ db: engine })
    await createTable(db, 't', definition, [
      [1, 'new', 5, 0, null],
      [1, 'old', 4, 0, null],
      [1, 'new', 3, 1, null],
    ])
    const from = { source: 'db', table: 't', fixed: { gone: 0 }, where: { kind: { _eq: 'new' } } }
    const { insert, update, remove, set } = writer(await open({ sources, entities: { t: entity(from) } }))
    expect(await update('t', { where: byId(1), _inc: { n: 10 } })).toBe(1)
    await insert('t', [{ id: 2, kind: 'new', n: 0 }])
    expect(await codeOf(set('t', 2, { kind: 'old' }))).toBe('NO_FRAGMENT')
    expect(await storedIn(db, 't', 'id', 'kind', 'n', 'gone')).toEqual([
      '1|new|15|0',
      '1|new|3|1',
      '1|old|4|0',
      '2|new|0|0',
    ])
    expect(await remove('t', { where: {} })).toBe(2)
    expect(await storedIn(db, 't', 'id', 'kind', 'n', 'gone')).toEqual(['1|new|3|1', '1|old|4|0'])
  })

  test('keeps the unmapped columns of a row that moves within the table', async () => {
    const { db, sources } = await createDatabases({ db: engine })
    await createTable(db, 't', definition, [[1, null, 5, 0, 'kept']])
    const part = (kind, gone) => ({
      name: kind,
      source: 'db',
      table: 't',
      fixed: { gone },
      columns: { id: 'id', n: 'n', kind: { constant: kind } },
    })
    const { set } = writer(
      await open({ sources, entities: { t: entity({ union: [part('live', 0), part('dead', 1)] }) } }),
    )
    await set('t', 1, { kind: 'dead', n: 6 })
    expect(await storedIn(db, 't', 'id', 'n', 'gone', 'note')).toEqual(['1|6|1|kept'])
  })

  test('refuses to write a key that is stored twice, and changes neither row', async () => {
    const { db, sources } = await createDatabases({ db: engine })
    await createTable(db, 't', definition, [
      [1, 'a', 1, 0, null],
      [1, 'b', 2, 0, null],
    ])
    const { set, remove } = writer(await open({ sources, entities: { t: entity({ source: 'db', table: 't' }) } }))
    expect(await codeOf(set('t', 1, { n: 9 }))).toBe('BAD_SOURCE_VALUE')
    expect(await codeOf(remove('t', { where: byId(1) }))).toBe('BAD_SOURCE_VALUE')
    expect(await storedIn(db, 't', 'n')).toEqual(['1', '2'])
  })
})
