/** Stored values that drivers and engines are known to get wrong, each with its answer written out. */
import { describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { bad, compare, matches, prepared, rising, shown, sqlEngines, within } from './support.ts'

/** A table of one column `v`, whose rows have the ids 1, 2, … */
async function holding(engine, declared, stored, type) {
  const lenient = engine === 'mysql' ? `set sql_mode = '', time_zone = '+00:00';` : ''
  const rows = stored.map((value, index) => `(${index + 1}, ${value})`)
  const database = await prepared(
    engine,
    `${lenient} create table t (id integer primary key, v ${declared}); insert into t values ${rows}`,
  )
  const { table, column } = await database.table('t')
  const [id, v] = [column('id'), column('v', type)]
  const read = async (select) => (await database.read({ from: table, ...select })).flat().map(shown)
  const match = (key, value) => ({ columns: [key], tuples: [[value]] })
  const update = (op) => (key, value) =>
    database.write({ kind: 'update', table, match: match(id, key), assignments: [{ column: v, op, value }] })
  return {
    v,
    values: () => read({ output: [v], order: [rising(id)] }),
    sorted: () => read({ output: [id], order: [rising(v), rising(id)] }),
    ids: (where) => read({ where, output: [id], order: [rising(id)] }),
    total: async (aggregate) => (await read({ groupBy: [], output: [{ column: v, ...aggregate }] }))[0],
    remove: (value) => database.write({ kind: 'delete', table, match: match(v, value) }),
    set: update('set'),
    add: update('add'),
  }
}

const refused = { code: 'BAD_INPUT' }

describe.each(sqlEngines.filter((engine) => has(engine)))('%s', (engine) => {
  const pick = (choices) => choices[engine] ?? choices.others

  test('text that ignores case and accents is compared exactly', async () => {
    const declared = pick({ sqlite: 'text collate nocase', others: 'varchar(10)' })
    const { v, ids, remove, values } = await holding(engine, declared, ["'oak'", "'OAK'", "'óak'", "'elm'"])
    expect(await ids(compare(v, 'eq', 'oak'))).toEqual([1])
    expect(await ids(compare(v, 'neq', 'oak'))).toEqual([2, 3, 4])
    expect(await ids(within(v, ['oak'], true))).toEqual([2, 3, 4])
    expect(await ids(matches(v, 'like', 'o%'))).toEqual([1])
    expect(await ids(matches(v, 'ilike', 'Ó%'))).toEqual([3])
    await remove('oak')
    expect(await values()).toEqual(['OAK', 'óak', 'elm'])
  })

  test('a related row is sought anew for each spelling', async () => {
    const declared = pick({ sqlite: 'text collate nocase', others: 'varchar(10)' })
    const { v, ids } = await holding(engine, declared, ["'oak'", "'OAK'", "'oak '", "'oak'"])
    const table = { info: v.table.info }
    const first = compare({ table, name: 'id', type: 'int' }, 'lt', 2)
    const related = { kind: 'exists', negated: false, table, on: [[v, { ...v, table }]], where: first }
    expect(await ids({ ...related, negated: true })).toEqual([2, 3])
    expect(await ids({ kind: 'or', filters: [related, compare(v, 'eq', 'elm')] })).toEqual([1, 4])
  })

  test('trailing blanks count', async () => {
    const declared = pick({ mysql: 'varchar(10) collate utf8mb4_bin', others: 'text' })
    const { v, ids, total } = await holding(engine, declared, ["'k7'", "'k7 '", "''", "' '"])
    expect(await ids(compare(v, 'eq', 'k7'))).toEqual([1])
    expect(await ids(compare(v, 'eq', ''))).toEqual([3])
    expect(await ids(compare(v, 'gt', 'k7'))).toEqual([2])
    expect(await total({ fn: 'count', distinct: true })).toBe('4')
  })

  test('a pattern may fold a hundred different letters', async () => {
    const letters = Array.from({ length: 0x2000 }, (_, point) => String.fromCodePoint(point))
    const capitals = letters
      .filter((letter) => letter.toLowerCase() !== letter)
      .slice(0, 120)
      .join('')
    const { v, ids } = await holding(engine, 'text', [`'${capitals}'`, "'x'"])
    const where = matches(v, 'ilike', capitals.replace('İ', '_').toLowerCase())
    expect(await ids(where)).toEqual([1])
    if (engine !== 'mysql') return
    await expect(ids(matches(v, 'ilike', `${capitals}АБВГДЕЖЗИКЛМ`))).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' })
  })

  test('any whole number but 0 is true', async () => {
    const { v, ids, values } = await holding(
      engine,
      pick({ mysql: 'tinyint(1)', others: 'smallint' }),
      [0, 1, 12, -1],
      'boolean',
    )
    expect(await values()).toEqual([false, true, true, true])
    expect(await ids(compare(v, 'eq', true))).toEqual([2, 3, 4])
  })

  test('microseconds are kept, and a time that a zone skips is a time', async () => {
    const stored = ['00.0009', '00.0001', '00'].map((seconds) => `'2024-03-31 02:30:${seconds}'`)
    const { v, ids, values, sorted } = await holding(
      engine,
      pick({ mysql: 'datetime(6)', others: 'timestamp' }),
      stored,
    )
    expect(await values()).toEqual(['2024-03-31T02:30:00.0009', '2024-03-31T02:30:00.0001', '2024-03-31T02:30:00'])
    expect(await sorted()).toEqual([3, 2, 1])
    expect(await ids(compare(v, 'eq', '2024-03-31T02:30:00.0001'))).toEqual([2])
  })

  test('keys past 2 ** 53 stay apart', async () => {
    const { v, ids, remove, values } = await holding(engine, 'bigint', ['9007199254740992', '9007199254740993'])
    expect(await ids(within(v, ['9007199254740993', '1']))).toEqual([2])
    await remove('9007199254740992')
    expect(await values()).toEqual(['9007199254740993'])
  })

  test('a long number in JSON keeps its digits, and JSON null is not null', async () => {
    const { values } = await holding(engine, 'json', [`'{"n": 1234567890123456789, "a": 1}'`, "'null'", 'null'])
    expect(await values()).toEqual(['{"a":1,"n":1234567890123456789}', 'null', null])
  })

  test('a write finds its rows by a value that is stored in several spellings', async () => {
    const documents = await holding(engine, 'json', [`'{"a": 1, "b": 2}'`, `'{"b":2,"a":1.0}'`, `'{"a": 2}'`])
    expect((await documents.remove('{"a":1,"b":2}')).count).toBe(2)
    expect((await documents.remove('{}')).count).toBe(0)
    expect(await documents.values()).toEqual(['{"a":2}'])
    const stored = ["'2022-05-01 10:00'", "'2022-05-01T12:00:00+02:00'", "'2022-05-01'", "'soon'"]
    const times = await holding(engine, 'varchar(30)', stored, 'timestamp')
    await times.remove('2022-05-01T10:00:00')
    expect(await times.values()).toEqual(['2022-05-01T00:00:00', bad])
  })

  test('decimals add up exactly', async () => {
    const { add, total, values } = await holding(engine, 'decimal(10, 2)', ['0.10', '0.20', 'null'])
    expect(await total({ fn: 'sum' })).toBe('0.3')
    await add(1, '0.2')
    await add(3, '1')
    expect(await values()).toEqual(['0.3', '0.2', null])
  })

  test.each([
    ['bigint', 'bigint', '9223372036854775806', '1', '9223372036854775807'],
    ['bigint', 'int', '2147483646', 1, 2147483647],
    ['bigint', 'int', '-2147483647', -1, -2147483648],
    ['varchar(20)', 'int', "'02147483646'", 1, 2147483647],
    ['double precision', 'numeric', '9007199254740991', '1', '9007199254740992'],
  ])('a sum in %s as %s is refused once it does not fit', async (declared, type, stored, amount, sum) => {
    const { add, values } = await holding(engine, declared, [stored, 'null'], type)
    await add(1, amount)
    await add(2, amount)
    await expect(add(1, amount)).rejects.toMatchObject(refused)
    expect(await values()).toEqual([sum, null])
  })

  test('numbers kept as text are added to, and bad ones are left alone', async () => {
    const { add, values } = await holding(engine, 'varchar(20)', ["'99.9'", "'lots'"], 'numeric')
    await add(1, '0.1')
    await expect(add(2, '1')).rejects.toMatchObject(refused)
    expect(await values()).toEqual(['100', bad])
  })

  test.skipIf(engine === 'sqlite')('nothing is rounded or cut on its way in', async () => {
    const money = await holding(engine, 'decimal(20, 2)', ['9007199254740993'])
    await money.add(1, '0.01')
    await expect(money.add(1, '0.001')).rejects.toMatchObject(refused)
    await expect(money.set(1, '1.005')).rejects.toMatchObject(refused)
    expect(await money.values()).toEqual(['9007199254740993.01'])
    const text = await holding(engine, 'varchar(3)', ["'a'"])
    await expect(text.set(1, 'abc ')).rejects.toMatchObject(refused)
  })

  test.skipIf(engine === 'sqlite')('single precision shows its shortest digits, and is found by them', async () => {
    const { v, ids, values } = await holding(engine, 'float4', ['0.1'])
    expect(await values()).toEqual([0.1])
    expect(await ids(compare(v, 'eq', 0.1))).toEqual([1])
  })
})

test.runIf(has('mysql'))('in MySQL a zero date is null, an impossible one is bad, and a bit is a boolean', async () => {
  const { v, ids, values } = await holding('mysql', 'date', ["'0000-00-00'", "'2023-00-09'", "'2023-01-09'"])
  expect(await values()).toEqual([null, bad, '2023-01-09'])
  expect(await ids({ kind: 'null', ref: v, negated: false })).toEqual([1])
  expect(await ids(compare(v, 'lt', '2024-01-01'))).toEqual([3])
  expect(await (await holding('mysql', 'bit(1)', [0, 1])).values()).toEqual([false, true])
})

test.runIf(has('postgres'))('in PostgreSQL, NaN and infinite dates are bad, and padding is not shown', async () => {
  const amounts = await holding('postgres', 'numeric', ["'NaN'", 1])
  expect(await amounts.values()).toEqual([bad, '1'])
  expect(await amounts.total({ fn: 'sum' })).toBe(bad)
  expect(await (await holding('postgres', 'date', ["'infinity'"])).values()).toEqual([bad])
  expect(await (await holding('postgres', 'char(5)', ["'ab'"])).values()).toEqual(['ab'])
})

test('in SQLite a time may be written in several ways, and text among integers is bad', async () => {
  const times = await holding('sqlite', 'timestamp', ["'2022-05-01 10:00:00'", 1651402800, "'2022-05-01T09:00:00Z'"])
  expect(await times.values()).toEqual(['2022-05-01T10:00:00', '2022-05-01T11:00:00', '2022-05-01T09:00:00'])
  expect(await times.ids(compare(times.v, 'gt', '2022-05-01T09:30:00'))).toEqual([1, 2])
  const counts = await holding('sqlite', 'integer', ["''", 5])
  expect(await counts.values()).toEqual([bad, 5])
  expect(await counts.ids(compare(counts.v, 'gt', 3))).toEqual([2])
})
