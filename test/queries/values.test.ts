import { ObjectId } from 'mongodb'
import { afterEach, beforeAll, describe, expect, test, vi } from 'vitest'
import { createDatabase, engines, has } from '../support/databases.ts'
import { canStart, startServer } from '../support/servers.ts'
import { openReading } from './support/reading.ts'
import { createDatabases, createTable, range, sourcesOf } from './support/tables.ts'

let databases
beforeAll(async () => {
  databases = await createDatabases(Object.fromEntries(engines.filter((e) => has(e)).map((e) => [e, e])))
})

let tables = 0

/** An entity `t` with the fields `id` and `v`, over a new table whose column `v` holds these SQL literals. */
async function column(engine, nativeType, literals, type, mapping = 'v') {
  const table = `t${++tables}`
  const { url, sql } = databases[engine]
  if (engine === 'mysql') await sql(`set sql_mode = ''`)
  await sql(`create table ${table} (id int primary key, v ${nativeType})`)
  await sql(`insert into ${table} values ${literals.map((literal, index) => `(${index + 1}, ${literal})`)}`)
  const from = { source: engine, table, columns: { id: 'id', v: mapping } }
  const relations = { same: { many: 't', on: { v: 'v' } } }
  const reading = await openReading({
    sources: { [engine]: { url } },
    entities: { t: { key: ['id'], fields: { id: 'int', v: type }, from, relations } },
  })
  return {
    ...reading,
    table,
    where: (comparison) => reading.ids('t', `{ v: { ${comparison} } }`),
    values: async () => (await reading.data('{ t(order_by: { id: asc }) { v } }')).t.map(({ v }) => v),
  }
}

describe.runIf(has('mysql'))('in MySQL', () => {
  test('text compares exactly under a case-insensitive collation', async () => {
    const { where } = await column('mysql', 'varchar(9)', [`'oak'`, `'OAK'`, `'óak'`, `'elm'`], 'string')
    expect(await where('_eq: "oak"')).toEqual([1])
    expect(await where('_neq: "oak"')).toEqual([2, 3, 4])
    expect(await where('_nin: ["oak"]')).toEqual([2, 3, 4])
    expect(await where('_like: "o%"')).toEqual([1])
  })

  test('trailing blanks count', async () => {
    const { where, data } = await column(
      'mysql',
      'varchar(9) collate utf8mb4_bin',
      [`'k7'`, `'k7 '`, `''`, `' '`],
      'string',
    )
    expect([await where('_eq: "k7"'), await where('_eq: ""'), await where('_gt: "k7"')]).toEqual([[1], [3], [2]])
    const { t_aggregate } = await data('{ t_aggregate { aggregate { count(columns: [v], distinct: true) } } }')
    expect(t_aggregate.aggregate.count).toBe(4)
  })

  test('a zero date is null, and a date with no month is bad', async () => {
    const { where, respond } = await column('mysql', 'date', [`'0000-00-00'`, `'2023-00-09'`, `'2023-01-09'`], 'date?')
    const { data, errors } = await respond('{ t(order_by: { id: asc }) { v } }')
    expect(data.t).toEqual([{ v: null }, { v: null }, { v: '2023-01-09' }])
    expect(errors).toMatchObject([{ path: ['t', 1, 'v'], extensions: { code: 'BAD_SOURCE_VALUE' } }])
    expect([await where('_is_null: true'), await where('_lt: "2024-01-01"')]).toEqual([[1], [3]])
  })

  test('any number but 0 is true, and so is a set bit', async () => {
    const tiny = await column('mysql', 'tinyint(1)', [0, 1, 12, -1], 'boolean')
    expect(await tiny.where('_eq: true')).toEqual([2, 3, 4])
    expect(await (await column('mysql', 'bit(1)', [0, 1], 'boolean')).values()).toEqual([false, true])
  })
})

test.runIf(canStart('mysql'))('lists of many lengths do not use up a server’s prepared statements', async () => {
  const server = await startServer('mysql', { flags: ['--max-prepared-stmt-count=100'] })
  const database = await createDatabase('mysql', server.url)
  await createTable(
    database,
    't',
    { id: 'int' },
    range(300, (id) => ({ id })),
  )
  const entities = { t: { key: ['id'], fields: { id: 'int' }, from: { source: 'm', table: 't' } } }
  const { data } = await openReading({ sources: sourcesOf({ m: database }), entities })
  for (let length = 1; length <= 300; length++) {
    expect((await data(`{ t(where: { id: { _in: [${range(length, String)}] } }) { id } }`)).t).toHaveLength(length)
  }
  await database.sql(`prepare direct from 'select 7 as n'`)
  expect(await database.sql('execute direct')).toEqual([{ n: 7 }])
})

describe.runIf(has('mongo'))('in MongoDB', () => {
  async function collection(documents, fields, columns, relations?) {
    const table = `c${++tables}`
    await databases.mongo.db.collection(table).insertMany(documents)
    const t = { key: ['id'], fields, from: { source: 'mongo', table, columns }, relations }
    return openReading({ sources: sourcesOf({ mongo: databases.mongo }), entities: { t } })
  }

  test('a missing field is null', async () => {
    const documents = [{ _id: 1, bed: 'a' }, { _id: 2, bed: null }, { _id: 3 }, { _id: 4, bed: 'b' }]
    const { ids } = await collection(documents, { id: 'int', bed: 'string?' }, { id: '_id', bed: 'bed' })
    expect(await ids('t', '{ bed: { _is_null: true } }')).toEqual([2, 3])
    for (const where of ['{ bed: { _neq: "a" } }', '{ bed: { _nin: ["a"] } }', '{ _not: { bed: { _eq: "a" } } }']) {
      expect(await ids('t', where)).toEqual([4])
    }
  })

  test('an ObjectId and a string that looks like one are each found and joined by what a listing shows', async () => {
    const [object, text] = ['a'.repeat(24), 'b'.repeat(24)]
    const { ids, data } = await collection(
      [
        { _id: new ObjectId(object), peer: text },
        { _id: text, peer: new ObjectId(object) },
      ],
      { id: 'string', peer: 'string' },
      { id: '_id', peer: 'peer' },
      { other: { one: 't', on: { peer: 'id' } } },
    )
    expect(await ids('t')).toEqual([object, text])
    for (const [id, peer] of [
      [object, text],
      [text, object],
    ]) {
      expect(await data(`{ t_by_pk(id: "${id}") { other { id } } }`)).toEqual({ t_by_pk: { other: { id: peer } } })
    }
  })
})

describe('in SQLite', () => {
  test('times in three spellings read and compare as times', async () => {
    const stored = [`'2022-05-01 10:00:00'`, 1651402800, `'2022-05-01T09:00:00Z'`]
    const { where, values } = await column('sqlite', 'timestamp', stored, 'timestamp')
    expect(await values()).toEqual(['2022-05-01T10:00:00', '2022-05-01T11:00:00', '2022-05-01T09:00:00'])
    expect(await where('_gt: "2022-05-01T09:30:00"')).toEqual([1, 2])
  })

  test('a value that does not fit fails its own field, and the error gives its place and the cure', async () => {
    const { where, respond, table } = await column('sqlite', 'integer', [5, `''`, 2], 'int')
    const { data, errors } = await respond('{ t(order_by: { id: asc }) { v } }')
    expect(data.t).toEqual([{ v: 5 }, { v: null }, { v: 2 }])
    expect(errors).toMatchObject([{ path: ['t', 1, 'v'], extensions: { code: 'BAD_SOURCE_VALUE' } }])
    for (const part of ['source sqlite', `table ${table}`, 'column v', 'id = 2', 'nulls: [""]']) {
      expect(errors[0].message).toContain(part)
    }
    expect(await where('_gt: 3')).toEqual([1])
  })

  test('the cure works', async () => {
    const { values } = await column('sqlite', 'integer', [5, `''`], 'int?', { column: 'v', nulls: [''] })
    expect(await values()).toEqual([5, null])
  })

  test('a sum over a bad value is an error, and its count is not', async () => {
    const { respond } = await column('sqlite', 'integer', [5, `'five'`], 'int')
    const { data, errors } = await respond('{ t_aggregate { aggregate { count sum { v } } } }')
    expect(data.t_aggregate.aggregate).toEqual({ count: 2, sum: { v: null } })
    expect(errors).toMatchObject([{ path: ['t_aggregate', 'aggregate', 'sum', 'v'] }])
  })

  test('a null in a field that is not nullable is an error of that field', async () => {
    const { respond } = await column('sqlite', 'integer', [5, 'null'], 'int')
    const { errors } = await respond('{ t(order_by: { id: asc }) { v } }')
    expect(errors).toMatchObject([{ path: ['t', 1, 'v'], message: expect.stringMatching(/id = 2.*not nullable/) }])
  })

  test('a bad value that takes a fragment’s first place does not hide the good one behind it', async () => {
    const { sql } = databases.sqlite
    await sql(`create table left_half (id int primary key, v int); insert into left_half values (1, 0.5), (2, 5)`)
    await sql('create table right_half (id int primary key, v int); insert into right_half values (3, 9)')
    const from = { union: ['left_half', 'right_half'].map((table) => ({ source: 'sqlite', table })) }
    const entities = { t: { key: ['id'], fields: { id: 'int', v: 'int?' }, from } }
    const { data } = await openReading({ sources: sourcesOf({ sqlite: databases.sqlite }), entities })
    const page = async (offset) =>
      (await data(`{ t(order_by: { v: asc }, limit: 1, offset: ${offset}) { id } }`)).t[0].id
    expect([await page(0), await page(1), await page(2)]).toEqual([2, 3, 1])
  })

  test('bad values past a thousand share one error', async () => {
    const { respond } = await column(
      'sqlite',
      'integer',
      range(1500, () => `'x'`),
      'int',
    )
    const { errors } = await respond('{ t { v } }')
    expect(errors).toHaveLength(1001)
    expect(errors.at(-1).message).toContain('500 more')
  })
})

test.runIf(has('postgres'))('PostgreSQL’s NaN and infinite dates are errors, and never 0', async () => {
  for (const [type, stored] of [
    ['numeric', `'NaN'`],
    ['date', `'infinity'`],
  ]) {
    const { data, errors } = await (await column('postgres', type, [stored], type)).respond('{ t { v } }')
    expect([data.t, errors[0].extensions.code]).toEqual([[{ v: null }], 'BAD_SOURCE_VALUE'])
  }
})

describe.each(['postgres', 'mysql', 'sqlite'].filter((engine) => has(engine)))('on %s', (engine) => {
  const timestamp = engine === 'mysql' ? 'datetime(6)' : 'timestamp'
  afterEach(() => vi.unstubAllEnvs())

  test.each(['Europe/Berlin', 'America/Denver'])('dates and times do not depend on the zone %s', async (zone) => {
    vi.stubEnv('TZ', zone)
    const dates = await column(engine, 'date', [`'2024-01-01'`], 'date')
    expect([await dates.values(), await dates.where('_eq: "2024-01-01"')]).toEqual([['2024-01-01'], [1]])
    const times = await column(engine, timestamp, [`'2024-03-31 02:30:00'`], 'timestamp')
    const skippedHour = '2024-03-31T02:30:00'
    expect([await times.values(), await times.where(`_eq: "${skippedHour}"`)]).toEqual([[skippedHour], [1]])
  })

  test('microseconds sort, and find their row', async () => {
    const stored = ['.000900', '.000100', ''].map((fraction) => `'2024-01-01 00:00:00${fraction}'`)
    const { data, where } = await column(engine, timestamp, stored, 'timestamp')
    const { t } = await data('{ t(order_by: { v: asc }) { id v } }')
    expect(t.map(({ id }) => id)).toEqual([3, 2, 1])
    for (const { id, v } of t) expect(await where(`_eq: "${v}"`)).toEqual([id])
  })

  test('keys that one double stands for stay apart', async () => {
    const { data, where } = await column(engine, 'bigint', ['9007199254740992', '9007199254740993'], 'bigint')
    expect(await where('_eq: 9007199254740993')).toEqual([2])
    const request = 'query($v: bigint!) { t(where: { v: { _eq: $v } }) { same { id v } } }'
    expect((await data(request, { v: '9007199254740993' })).t).toEqual([{ same: [{ id: 2, v: '9007199254740993' }] }])
  })

  test('a long number inside JSON reaches the response whole', async () => {
    const { service } = await column(engine, 'json', [`'{"n": 1234567890123456789}'`], 'json')
    expect((await service.execute({ query: '{ t { v } }' })).text).toContain('{"n":1234567890123456789}')
  })

  test('an empty list and an empty or match no row', async () => {
    const { ids, where } = await column(engine, 'int', [1, 'null'], 'int?')
    expect([await where('_in: []'), await ids('t', '{ _or: [] }'), await where('_nin: []')]).toEqual([[], [], [1, 2]])
  })
})

test.runIf(has('postgres', 'mongo'))('aggregates over fragments are those of all the rows', async () => {
  const fields = { id: 'int', amount: 'int?' }
  const rows = [10, 10, 40, 10, null].map((amount, id) => ({ id, amount }))
  await createTable(databases.postgres, 'paid', fields, rows.slice(0, 3))
  await createTable(databases.mongo, 'paid', fields, rows.slice(3))
  const from = { union: ['postgres', 'mongo'].map((source) => ({ source, table: 'paid' })) }
  const { data } = await openReading({
    sources: sourcesOf(databases),
    entities: { paid: { key: ['id'], fields, from } },
  })
  const { paid_aggregate } = await data(`{ paid_aggregate { aggregate {
    count some: count(columns: [amount]) kinds: count(columns: [amount], distinct: true) avg { amount }
  } } }`)
  expect(paid_aggregate.aggregate).toEqual({ count: 5, some: 4, kinds: 2, avg: { amount: 17.5 } })
})
