import { buildClientSchema, buildSchema, getIntrospectionQuery, printSchema, validateSchema } from 'graphql'
import { describe, expect, it } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { openServed, send } from './shop.ts'

describe.runIf(has('postgres'))('every type', async () => {
  const database = await createDatabase('postgres')
  await database.sql(`create table thing (id bigint primary key, amount numeric, ratio float8, flag boolean, day date,
    moment timestamp, instant timestamptz, tag uuid, doc jsonb, blob bytea)`)
  const fields = {
    ...{ id: 'bigint', amount: 'numeric?', ratio: 'float?', flag: 'boolean?', day: 'date?', moment: 'timestamp?' },
    ...{ instant: 'timestamptz?', tag: 'uuid?', doc: 'json?', blob: 'bytes?' },
  }
  const { url, post } = await openServed({
    sources: { db: { url: database.url } },
    entities: { thing: { key: ['id'], fields, from: { source: 'db', table: 'thing' } } },
  })
  const insert = `mutation ($row: thing_insert_input!) { row: insert_thing_one(object: $row) { ${Object.keys(fields)} } }`

  it('has one spelling in an answer', async () => {
    const row = {
      ...{ id: 1, amount: '012.500', ratio: 0.1, flag: false, day: '2024-03-31', moment: '2024-03-31T02:30:00.000' },
      ...{ instant: '2024-03-31T04:30:00.000900+02:00', tag: 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11' },
      ...{ doc: { a: [1, null] }, blob: '\\x01FF' },
    }
    expect((await post(insert, { row })).data.row).toEqual({
      ...{ id: '1', amount: '12.5', ratio: 0.1, flag: false, day: '2024-03-31', moment: '2024-03-31T02:30:00' },
      ...{ instant: '2024-03-31T02:30:00.0009+00:00', tag: 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11' },
      ...{ doc: { a: [1, null] }, blob: '\\x01ff' },
    })
  })

  it('keeps every digit of a number, in variables and in the text', async () => {
    const row = '{"id":9007199254740993,"amount":0.12345678901234567891,"doc":{"n":1234567890123456789}}'
    await send(url, { body: `{"query":${JSON.stringify(insert)},"variables":{"row":${row}}}` })
    await post(`mutation {
      insert_thing_one(object: { id: 9007199254740992, amount: 0.12345678901234567892, doc: { n: 1234567890123456788 } }) { id }
    }`)
    const stored = async (id) => (await post(`{ row: thing_by_pk(id: ${id}) { id amount doc } }`)).text
    expect(await stored('9007199254740993')).toBe(
      '{"data":{"row":{"id":"9007199254740993","amount":"0.12345678901234567891","doc":{"n":1234567890123456789}}}}',
    )
    expect(await stored('"9007199254740992"')).toBe(
      '{"data":{"row":{"id":"9007199254740992","amount":"0.12345678901234567892","doc":{"n":1234567890123456788}}}}',
    )
  })

  it.each([{ day: '2023-02-29' }, { tag: 'x' }, { blob: '01' }, { amount: true }, { id: 1.5 }, { moment: 5 }])(
    'refuses %j by the name of its field',
    async (wrong) => {
      const { code, errors } = await post(insert, { row: { id: 2, ...wrong } })
      expect([code, errors[0].message]).toEqual(['BAD_INPUT', expect.stringContaining(`thing.${Object.keys(wrong)}`)])
    },
  )
})

describe('a stored value that does not fit its field', async () => {
  const database = await createDatabase('sqlite')
  await database.sql(`create table part (id int primary key, weight int, name text);
    insert into part values (1, 5, 'a'), (2, 'heavy', 'b'), (3, 7, 'c')`)
  const fields = { id: 'int', weight: 'int', name: 'string' }
  const { post } = await openServed({
    sources: { db: { url: database.url } },
    entities: { part: { key: ['id'], fields, from: { source: 'db', table: 'part' } } },
  })
  const badValue = { code: 'BAD_SOURCE_VALUE', retryable: false }

  it('fails that field of that row alone', async () => {
    const { status, data, errors } = await post('{ part(order_by: { id: asc }) { name grams: weight } }')
    expect(status).toBe(200)
    expect(data.part).toEqual([
      { name: 'a', grams: 5 },
      { name: 'b', grams: null },
      { name: 'c', grams: 7 },
    ])
    expect(errors).toEqual([
      { message: expect.stringContaining('heavy'), path: ['part', 1, 'grams'], extensions: badValue },
    ])
  })

  it('does not stop a write to another field', async () => {
    const { data, errors } = await post(
      'mutation { update_part(where: { id: { _eq: 2 } }, _set: { name: "z" }) { returning { name weight } } }',
    )
    expect(data.update_part.returning).toEqual([{ name: 'z', weight: null }])
    expect(errors).toMatchObject([{ path: ['update_part', 'returning', 0, 'weight'], extensions: badValue }])
  })
})

it('gives a valid schema to entities whose names are wanted by other types', async () => {
  const database = await createDatabase('sqlite')
  await database.sql("create table t (id int primary key, name text); insert into t values (1, 'a')")
  const entity = { key: ['id'], fields: { id: 'int', name: 'string' }, from: { source: 'db', table: 't' } }
  const names = ['date', 'order', 'order_by', 'user', 'user_group', 'user_group_key', 'user_constraint', 'constructor']
  const { data } = await openServed({
    sources: { db: { url: database.url } },
    entities: Object.fromEntries(names.map((name) => [name, entity])),
  })
  expect(validateSchema(buildSchema(printSchema(buildClientSchema(await data(getIntrospectionQuery())))))).toEqual([])
  for (const name of names) expect(await data(`{ rows: ${name} { name } }`)).toEqual({ rows: [{ name: 'a' }] })
})

it('serves a long chain of related entities', async () => {
  const database = await createDatabase('sqlite')
  await database.sql('create table t (id int primary key); insert into t values (1)')
  const count = 700
  const entities = Array.from({ length: count }, (_, at) => {
    const relations = { next: { one: `e${(at + 1) % count}`, on: { id: 'id' } } }
    return [`e${at}`, { key: ['id'], fields: { id: 'int' }, from: { source: 'db', table: 't' }, relations }]
  })
  const { data } = await openServed({ sources: { db: { url: database.url } }, entities: Object.fromEntries(entities) })
  expect(await data('{ e699 { next { __typename } } }')).toEqual({ e699: [{ next: { __typename: 'e0' } }] })
})
