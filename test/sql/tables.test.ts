import { describe, expect, test } from 'vitest'
import { always, literal, param } from '../../src/values/filter.ts'
import { has } from '../support/databases.ts'
import { compare, prepared, rising, sqlEngines, within } from './support.ts'

describe.each(sqlEngines.filter((engine) => has(engine)))('%s', (engine) => {
  const pick = (choices) => choices[engine] ?? choices.others
  const quote = (name) => (engine === 'mysql' ? `\`${name.replaceAll('`', '``')}\`` : `"${name.replaceAll('"', '""')}"`)
  const counter = pick({ postgres: 'serial', mysql: 'integer auto_increment', sqlite: 'integer' })

  test('a description has the columns, keys and cascades', async () => {
    const { source, table } = await prepared(
      engine,
      `create table shop (id ${counter} primary key, name varchar(20) not null default 'x', price decimal(10, 2),
         twice decimal(12, 2) generated always as (price * 2) stored);
       create table shelf (shop integer not null, place integer not null, unique (place, shop),
         foreign key (shop) references shop (id) on delete cascade);
       create table box (id integer primary key, shop integer, place integer,
         foreign key (place, shop) references shelf (place, shop) on delete set null);
       create table entente_notes (id integer);
       create view names as select name from shop`,
    )
    expect(await source.tables()).toEqual(['box', 'names', 'shelf', 'shop'].map((table) => ({ table })))
    const [shop, shelf, box, names] = (await Promise.all(['shop', 'shelf', 'box', 'names'].map(table))).map(
      ({ info }) => info,
    )
    expect(shop).toMatchObject({
      primaryKey: ['id'],
      view: false,
      transactional: true,
      capturable: true,
      reaches: [shelf.id, box.id],
    })
    expect(shop.columns).toMatchObject([
      { name: 'id', type: 'int', nullable: false, generated: true, counter: true },
      { name: 'name', type: 'string', nullable: false, generated: false, default: expect.stringContaining('x') },
      { name: 'price', type: 'numeric', nullable: true, scale: 2, default: undefined },
      { name: 'twice', generated: true, computed: true },
    ])
    expect(shelf).toMatchObject({ primaryKey: [], identity: ['place', 'shop'] })
    expect(shelf.indexes).toContainEqual({ columns: ['place', 'shop'], unique: true })
    expect(shelf.referrers).toMatchObject([
      { table: { table: 'box' }, columns: ['place', 'shop'], onDelete: 'set null', onUpdate: 'none' },
    ])
    expect(box.foreignKeys).toEqual([
      { columns: ['place', 'shop'], target: { table: 'shelf' }, targetColumns: ['place', 'shop'] },
    ])
    expect(names).toMatchObject({ view: true, capturable: false, reaches: 'any' })
  })

  test('a trigger behind a cascade makes a write uncapturable', async () => {
    const body = pick({
      postgres: 'execute function suppress_redundant_updates_trigger()',
      mysql: 'set new.id = new.id',
      sqlite: 'begin select 1; end',
    })
    const { table } = await prepared(
      engine,
      `create table parent (id integer primary key);
       create table child (id integer primary key, foreign key (id) references parent (id) on update cascade);
       create trigger watch before update on child for each row ${body}`,
    )
    expect((await table('parent')).info).toMatchObject({ triggers: false, capturable: false, reaches: 'any' })
    expect((await table('child')).info.triggers).toBe(true)
  })

  test('a table has one id under each of its names, and a missing one is named', async () => {
    const { source, name } = await prepared(engine, 'create table t (id integer)')
    const schema = pick({ postgres: 'public', mysql: name, sqlite: 'main' })
    expect((await source.describe({ schema, table: 't' })).id).toBe((await source.describe({ table: 't' })).id)
    for (const missing of [
      { table: 'u' },
      { table: '' },
      { table: '%' },
      { table: 't\0' },
      { table: '😀' },
      { schema: 'none', table: 't' },
    ]) {
      await expect(source.describe(missing)).rejects.toMatchObject({
        code: 'BAD_CONFIG',
        message: expect.stringContaining('no table'),
      })
    }
  })

  const names = [
    'select',
    'a.b',
    'x as y',
    'why?',
    'a\\?',
    '$1',
    ':name:',
    '"q"',
    '`b`',
    "it's",
    '*',
    'Größe',
    '__proto__',
    '0',
    'a; --',
    't0',
    '$&',
  ]

  test('any name works for a table and for a column', async () => {
    const create = (name) => `create table ${quote(name)} (${quote(name)} integer primary key, value varchar(9))`
    const database = await prepared(engine, names.map(create).join('; '))
    expect((await database.source.tables()).map(({ table }) => table).sort()).toEqual(names.toSorted())
    for (const name of names) {
      const [{ table, column, info }, other] = [await database.table(name), await database.table(name)]
      const [key, value] = [column(name), column('value')]
      const match = (id) => ({ columns: [key], tuples: [[id]] })
      await database.write({
        kind: 'insert',
        table,
        columns: [key, value],
        rows: [1, 2, 3].map((id) => [id, 'v']),
        returning: [key],
      })
      await database.write({
        kind: 'update',
        table,
        match: match(3),
        assignments: [{ column: key, op: 'add', value: 4 }],
      })
      await database.write({ kind: 'delete', table, match: match(1) })
      const related = {
        kind: 'exists',
        negated: false,
        table: other.table,
        on: [[key, other.column(name)]],
        where: always,
      }
      const where = { kind: 'and', filters: [within(key, [1, 2, 7]), related] }
      expect(
        await database.read({
          from: table,
          where,
          output: [key],
          per: [value],
          order: [rising(key)],
          limit: literal(5),
        }),
      ).toEqual([[2], [7]])
      expect((await database.source.statistics(info)).rows).toBe(2)
    }
  }, 20_000)

  test('statistics are near the truth, before and after the engine has analysed the table', async () => {
    const rows = Array.from({ length: 4000 }, (_, n) => `(${n}, ${n % 10}, ${n % 4 ? "'abcdefgh'" : 'null'})`)
    const { source, table, sql } = await prepared(
      engine,
      `create table t (id integer primary key, kind integer, note text); insert into t values ${rows}`,
    )
    const { info } = await table('t')
    expect((await source.statistics(info)).rows).toBeGreaterThanOrEqual(1000)
    await sql(`analyze ${engine === 'mysql' ? 'table' : ''} t`)
    const { rows: count, columns } = await source.statistics(info)
    expect(Math.abs(count / 4000 - 1)).toBeLessThan(0.2)
    expect(columns.get('id')).toMatchObject({ distinct: count, range: [0, 3999] })
    expect(columns.get('kind').distinct).toBe(10)
    expect(columns.get('note').nullFraction).toBeCloseTo(0.25)
  })

  test('lists of any length share a few statements, and the longest is answered', async () => {
    const database = await prepared(
      engine,
      "create table t (id integer primary key, name varchar(9) unique); insert into t values (1, '1'), (300, '''300')",
    )
    const { table, column } = await database.table('t')
    const { listLengthMax } = database.source
    for (const [ref, value] of [
      [column('id'), (n) => n],
      [column('name'), (n) => (n > 1 ? `'${n}` : `${n}`)],
    ]) {
      const statement = database.compiled({
        from: table,
        where: { ...within(ref, []), operand: param(0) },
        output: [column('id')],
        order: [rising(column('id'))],
      })
      const list = (length) => Array.from({ length }, (_, n) => value(n))
      const commands = Array.from({ length: 700 }, (_, length) => statement.bind([list(length)]))
      const kept = new Set(commands.filter(({ once }) => !once).map(({ sql }) => sql))
      expect(kept.size).toBeLessThanOrEqual(engine === 'postgres' ? 11 : 6)
      for (const length of [400, listLengthMax])
        expect(await database.source.read(statement, [list(length)])).toEqual([[1], [300]])
    }
  })

  test('a filter may have over a thousand alternatives, and one past the limit is refused', async () => {
    const database = await prepared(engine, 'create table t (id integer); insert into t values (1), (-1)')
    const { table, column } = await database.table('t')
    const id = column('id')
    const reading = async (length) =>
      database.read({
        from: table,
        output: [id],
        where: { kind: 'or', filters: Array.from({ length }, (_, n) => compare(id, 'eq', n)) },
      })
    expect(await reading(1500)).toEqual([[1]])
    await expect(reading(66_000)).rejects.toMatchObject({ code: 'LIMIT_EXCEEDED' })
  }, 20_000)

  test('groups sort by their aggregates and their keys', async () => {
    const database = await prepared(
      engine,
      "create table t (name varchar(9), amount decimal(10, 2)); insert into t values ('a', 9), ('A', 4.5), ('A', 5.5), ('b', -2), ('c', null), ('B', 9)",
    )
    const { table, column } = await database.table('t')
    const sum = { fn: 'sum', column: column('amount') }
    const select = {
      from: table,
      groupBy: [column('name')],
      output: [column('name'), sum],
      order: [rising(sum), rising(column('name'))],
    }
    expect(await database.read({ ...select, offset: literal(0) })).toEqual([
      ['b', '-2'],
      ['B', '9'],
      ['a', '9'],
      ['A', '10'],
      ['c', null],
    ])
  })

  test.skipIf(engine === 'sqlite')(
    'a locking read keeps others from the rows, and views can be read so too',
    async () => {
      const database = await prepared(
        engine,
        'create table t (id integer primary key); insert into t values (1), (2); create view total as select count(*) as id from t',
      )
      const options = { serializable: false, idleMs: 30_000, lockWaitMs: 5000, signal: new AbortController().signal }
      const [first, second] = await Promise.all(
        ['first', 'second'].map((owner) => database.source.begin({ owner, ...options })),
      )
      const locking = async (branch, name, id, mode) => {
        const { table, column } = await database.table(name)
        const key = column('id', 'int')
        return branch.read(
          database.compiled({ from: table, where: compare(key, 'eq', id), output: [key], lock: { mode, wait: false } }),
          [],
        )
      }
      try {
        expect(await locking(first, 't', 1, 'share')).toEqual([[1]])
        expect(await locking(second, 't', 1, 'share')).toEqual([[1]])
        expect(await locking(second, 'total', 2, 'share')).toEqual([[2]])
        await expect(locking(second, 't', 1, 'update')).rejects.toMatchObject({ code: 'CONFLICT' })
      } finally {
        await Promise.all([first.rollback(), second.rollback()])
      }
    },
  )
})
