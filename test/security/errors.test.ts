/** However a role's write fails, the error shows neither a hidden field nor anything that is stored in one. */
import { describe, expect, it } from 'vitest'
import { auth, createTable, openServed } from '../graphql/shop.ts'
import { createDatabase, engines, has } from '../support/databases.ts'

describe.each(engines.filter((engine) => has(engine)))('on %s', async (engine) => {
  const database = await createDatabase(engine)
  const columns = `id int primary key, zone varchar(8), score int check (score < 100), hidden_tag varchar(20) not null,
    hidden_cap int, boss int, unique (hidden_tag, score)`
  const row = (id, score, boss) => ({ id, zone: 'a', score, hidden_tag: 'classified', hidden_cap: 7777, boss })
  await createTable(database, 'staff', columns, [row(1, 1, null), row(2, 2, 1)])
  if (database.db) {
    await database.db.collection('staff').createIndex({ hidden_tag: 1, score: 1 }, { unique: true })
    await database.db.command({ collMod: 'staff', validator: { score: { $lt: 100 } } })
  }
  await createTable(database, 'narrow', columns.replace('varchar(20)', 'varchar(3)'), [])
  const coded = { column: 'hidden_tag', codes: { x: 'other' } }
  const shown = { fields: ['id', 'zone', 'score', 'boss'] }
  const staff = await openServed({
    auth,
    sources: { db: { url: database.url } },
    entities: {
      staff: {
        key: ['id'],
        fields: { id: 'int', zone: 'string', score: 'int', hidden_tag: 'string', hidden_cap: 'int?', boss: 'int?' },
        from: {
          union: [
            { source: 'db', table: 'staff', where: { zone: { _eq: 'a' } } },
            { name: 'short', source: 'db', table: 'narrow', where: { zone: { _eq: 'short' } } },
            {
              ...{ name: 'coded', source: 'db', table: 'narrow', where: { zone: { _eq: 'coded' } } },
              columns: {
                id: 'id',
                zone: 'zone',
                score: 'score',
                boss: 'boss',
                hidden_cap: 'hidden_cap',
                hidden_tag: coded,
              },
            },
          ],
        },
        relations: { superior: { one: 'staff', on: { boss: 'id' }, enforce: true } },
        rules: {
          capped: { check: { _or: [{ score: { _neq: 50 } }, { hidden_cap: { _lt: 10 } }] } },
          one_each: { unique: ['hidden_cap', 'boss'] },
          rising: { transition: (before, after) => after.score >= 0 && before.hidden_cap === after.hidden_cap },
        },
        access: {
          clerk: {
            select: shown,
            insert: shown,
            update: { ...shown, where: { _or: [{ score: { _neq: 60 } }, { hidden_cap: { _eq: 0 } }] } },
            delete: {},
          },
        },
      },
    },
  })
  const update = (change) => `update_staff(where: { id: { _eq: 1 } }, _set: { ${change} })`

  it.each([
    ['CONSTRAINT_VIOLATION', update('score: 100')],
    ['CONSTRAINT_VIOLATION', update('score: 2')],
    ['BAD_INPUT', update('zone: "coded"')],
    // The others have no text of a fixed length.
    ...(['postgres', 'mysql'].includes(engine) ? [['BAD_INPUT', update('zone: "short"')]] : []),
    ['RULE_VIOLATION', update('score: 50')],
    ['RULE_VIOLATION', update('score: -1')],
    ['RULE_VIOLATION', update('boss: 1')],
    ['RULE_VIOLATION', update('boss: 9')],
    ['FORBIDDEN', update('score: 60')],
    ['NO_FRAGMENT', update('zone: "c"')],
    ['RULE_VIOLATION', 'delete_staff(where: { id: { _eq: 1 } })'],
    ['BAD_INPUT', 'insert_staff(objects: { id: 3, zone: "a", score: 3 })'],
  ])('%s from %s', async (code, field) => {
    const caller = { role: 'clerk', claims: {} }
    const { errors } = await staff.graphql(`mutation { ${field} { affected_rows } }`, {}, { caller })
    expect(JSON.stringify(errors)).not.toMatch(/hidden_|classified|7777/)
    expect(errors[0].extensions.code).toBe(code)
  })
})
