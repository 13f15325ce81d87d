/** Writes in which two features meet. The engine is beside the point, so most use SQLite. */
import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, createTable, storedIn } from '../support/tables.ts'
import { byId, codeOf, writer } from './support.ts'

const id = 'int primary key'
const key = ['id']
const at = (table, more = {}) => ({ source: 'a', table, ...more })

async function over(tables, entities, engine = 'sqlite') {
  const { a, sources } = await createDatabases({ a: engine })
  for (const [name, [columns, ...rows]] of Object.entries<[object, ...unknown[]]>(tables)) {
    await createTable(a, name, columns, rows)
  }
  const federation = await open({ sources, entities })
  return {
    ...writer(federation),
    federation,
    database: a,
    stored: (...what: [string, ...string[]]) => storedIn(a, ...what),
  }
}

describe('a row that a part tests', () => {
  const columns = { id, grade: 'int', phone: 'text' }
  const person = (from) => ({ person: { key, fields: { id: 'int', grade: 'int?', phone: 'string?' }, from } })
  const good = at('good', { where: { grade: { _gte: 5 } } })

  test('is not stored out of sight when it omits the tested field', async () => {
    const { insert, stored } = await over({ good: [columns] }, person(good))
    expect(await codeOf(insert('person', [{ id: 1 }]))).toBe('NO_FRAGMENT')
    expect(await stored('good', 'id')).toEqual([])
  })

  test('goes to the next part of a merge when it omits the tested field', async () => {
    const { insert, all } = await over({ good: [columns], rest: [columns] }, person({ merge: [good, at('rest')] }))
    await insert('person', [{ id: 1 }, { id: 2, grade: 7 }])
    expect(await all('person', 'id')).toEqual([{ id: 1 }, { id: 2 }])
  })

  test('keeps its values when it leaves the part of a merge that supplied them', async () => {
    const { update, all } = await over(
      {
        good: [columns, [1, 7, 'new'], [2, 7, 'new'], [3, 7, null]],
        rest: [columns, [1, 7, null], [2, 7, 'old'], [3, 7, 'old']],
      },
      person({ merge: [good, at('rest')] }),
    )
    await update('person', { where: {}, _set: { grade: 1 } })
    expect((await all('person')).map(({ phone }) => phone)).toEqual(['new', 'new', 'old'])
  })
})

test('orphans join the parent that takes their key, by an insert or an update', async () => {
  const [team, player] = [
    { id, zone: 'int' },
    { id, team_id: 'int' },
  ]
  const { insert, set, stored } = await over(
    { team1: [team], team2: [team, [9, 2]], player1: [player, [1, 1], [2, 2], [3, 3]], player2: [player] },
    {
      team: {
        key,
        fields: { id: 'int', zone: 'int' },
        from: { union: [1, 2].map((n) => at(`team${n}`, { name: `zone${n}`, where: { zone: { _eq: n } } })) },
      },
      player: {
        key,
        fields: { id: 'int', team_id: 'int' },
        relations: { team: { one: 'team', on: { team_id: 'id' } } },
        from: { union: [1, 2].map((n) => at(`player${n}`, { follows: { relation: 'team', fragment: `zone${n}` } })) },
      },
    },
  )
  await insert('team', [{ id: 1, zone: 2 }])
  await set('team', 9, { id: 2 })
  expect([await stored('player1', 'id'), await stored('player2', 'id')]).toEqual([['3'], ['1', '2']])
})

test('a deferred transition does not take a deleted row for the one that gets its key', async () => {
  const { federation } = await over(
    { meter: [{ id, reading: 'int' }, [1, 0], [2, 50]] },
    {
      meter: {
        key,
        fields: { id: 'int', reading: 'int' },
        from: at('meter'),
        rules: { rising: { transition: (before, after) => after.reading >= before.reading, deferred: true } },
      },
    },
  )
  const turnBack = federation.transaction(async (tx) => {
    await tx.update('meter', { where: byId(1), _inc: { reading: 1 } })
    await tx.delete('meter', { where: byId(1) })
    await tx.update('meter', { where: byId(2), _set: { id: 1, reading: 10 } })
  })
  expect(await codeOf(turnBack)).toBe('RULE_VIOLATION')
})

describe.runIf(has('postgres'))('a computed column', () => {
  const line = { id, bill_id: 'int', qty: 'int', total: 'int generated always as (qty * 10) stored' }
  const bills = () =>
    over(
      { bill: [{ id }, [1]], line: [line, [1, 1, 1, { toString: () => 'default' }]] },
      {
        bill: {
          key,
          fields: { id: 'int' },
          from: at('bill'),
          relations: { lines: { many: 'line', on: { id: 'bill_id' } } },
          rules: { modest: { check: { _not: { lines: { total: { _gt: 100 } } } } } },
        },
        line: {
          key,
          fields: { id: 'int', bill_id: 'int', qty: 'int', total: { type: 'int', generated: true } },
          from: at('line'),
        },
      },
      'postgres',
    )

  test("is watched by another entity's check", async () => {
    const { set } = await bills()
    expect(await codeOf(set('line', 1, { qty: 11 }))).toBe('RULE_VIOLATION')
    expect(await set('line', 1, { qty: 10 })).toBe(1)
  })

  test('brings no phantom into a filter that another transaction has read', async () => {
    const { federation, update } = await bills()
    const large = { where: { total: { _eq: 70 } } }
    let rival: Promise<unknown> | undefined
    const [first, second] = await federation.transaction(async (tx) => {
      const seen = await tx.find('line', large)
      rival ??= update('line', { where: { ...byId(1), qty: { _eq: 1 } }, _set: { qty: 7 } })
      await Promise.race([rival, sleep(1000)])
      return [seen, await tx.find('line', large)]
    })
    expect(second).toEqual(first)
    expect(await rival).toBe(1)
  })
})

test('a skipped nested upsert does not tell a role the key of a row that it may not read', async () => {
  const { federation, stored } = await over(
    { client: [{ id, email: 'text' }, [5, 'seen'], [77, 'hidden']], note: [{ id, client_id: 'int' }] },
    {
      client: {
        key,
        fields: { id: 'int', email: 'string' },
        from: at('client'),
        rules: { one_email: { unique: ['email'] } },
        access: { clerk: { select: { where: { id: { _lt: 10 } } }, insert: {} } },
      },
      note: {
        key,
        fields: { id: 'int', client_id: 'int' },
        from: at('note'),
        relations: { client: { one: 'client', on: { client_id: 'id' } } },
        access: { clerk: { select: {}, insert: {} } },
      },
    },
  )
  const text = `mutation ($id: Int!, $email: String!) {
    insert_note_one(object: {
      id: $id, client: { data: { id: 1, email: $email }, on_conflict: { constraint: one_email, update_columns: [] } }
    }) { client_id }
  }`
  const note = (variables) => federation.graphql(text, variables, { caller: { role: 'clerk', claims: {} } })
  expect(await note({ id: 1, email: 'seen' })).toMatchObject({ data: { insert_note_one: { client_id: 5 } } })
  expect(await note({ id: 2, email: 'hidden' })).toMatchObject({ errors: [{ extensions: { code: 'FORBIDDEN' } }] })
  expect(await stored('note', 'client_id')).toEqual(['5'])
})

test("a cascade that reaches a table by two ways suits the source's own foreign keys", async () => {
  const child = (table, ...parents) => ({
    key,
    fields: { id: 'int', ...Object.fromEntries(parents.map((parent) => [`${parent}_id`, 'int'])) },
    from: at(table),
    relations: Object.fromEntries(
      parents.map((one) => [one, { one, on: { [`${one}_id`]: 'id' }, enforce: true, onDelete: 'cascade' }]),
    ),
  })
  const { remove, stored } = await over(
    {
      sale: [{ id }, [1]],
      item: [{ id, sale_id: 'int references sale (id)' }, [1, 1]],
      refund: [{ id, sale_id: 'int references sale (id)', item_id: 'int references item (id)' }, [1, 1, 1]],
    },
    { sale: child('sale'), refund: child('refund', 'sale', 'item'), item: child('item', 'sale') },
  )
  expect(await remove('sale', { where: byId(1) })).toBe(1)
  expect(await stored('refund', 'id')).toEqual([])
})

test.runIf(has('mongoStandalone'))('a filter through a relation still guards a row that cannot be locked', async () => {
  const { federation, update, stored, database } = await over(
    { purse: [{ id, coins: 'int' }, [1, 10]] },
    {
      purse: {
        key,
        fields: { id: 'int', coins: 'int' },
        from: at('purse'),
        relations: { same: { one: 'purse', on: { id: 'id' } } },
      },
    },
    'mongoStandalone',
  )
  const { queries } = federation.internals.engine
  const prepareRows = queries.prepareRows.bind(queries)
  queries.prepareRows = (...given) => ({
    async run(...terms) {
      const chosen = await prepareRows(...given).run(...terms)
      await database.db.collection('purse').updateOne({}, { $set: { coins: 3 } })
      return chosen
    },
  })
  expect(await update('purse', { where: { coins: { _gte: 10 }, same: {} }, _inc: { coins: -10 } })).toBe(0)
  expect(await stored('purse', 'coins')).toEqual(['3'])
})

test.runIf(has('mongoStandalone'))('a write computed from a returned row loses no local update', async () => {
  const { federation, stored, database } = await over(
    { purse: [{ id, coins: 'int', owner: 'text' }, [1, 10, 'a']] },
    { purse: { key, fields: { id: 'int', coins: 'int', owner: 'string' }, from: at('purse') } },
    'mongoStandalone',
  )
  const on_conflict = { constraint: 'purse_pkey', update_columns: ['owner'] }
  let local: Promise<unknown> | undefined
  await federation.transaction(async (tx) => {
    const [{ coins }] = await tx.insert('purse', [{ id: 1, coins: 0, owner: 'b' }], { on_conflict })
    local ??= database.db.collection('purse').updateOne({}, { $inc: { coins: 100 } })
    await local
    await tx.update('purse', { where: byId(1), _set: { coins: coins + 1 } })
  })
  expect(await stored('purse', 'coins')).toEqual(['111'])
})
