import { describe, expect, test } from 'vitest'
import { begin, openDatabase, sqlEngines, tableOf, uniqueName } from './support.ts'

/** Values that a careless image would change: [column type, literal]. */
const awkward = {
  postgres: [
    ['bigint', '9007199254740993'],
    ['numeric', "'NaN'"],
    ['numeric', '1.50'],
    ['real', '0.1'],
    ['float8', "'-0'"],
    ['timestamptz', "'2024-03-31 02:30:00.0009+02'"],
    ['date', "'infinity'"],
    ['json', `'{"b": 1,  "a": 2}'`],
    ['jsonb', "'null'"],
    ['jsonb', 'null'],
    ['bytea', "'\\x00ff'"],
    ['char(4)', "'a'"],
    ['int[]', "'{1,NULL}'"],
    ['interval', "'-1 day +2 hours'"],
    ['point', "'(1.5,2)'"],
    ['int generated always as identity', 'default'],
    ['int generated always as (id * 2) stored', 'default'],
  ],
  mysql: [
    ['bigint unsigned', '18446744073709551615'],
    ['decimal(30, 10)', '9007199254740993.01'],
    ['float', '0.123456789'],
    ['double', '1e-300'],
    ['date', "'0000-00-00'"],
    ['date', "'2023-00-09'"],
    ['tinyint(1)', '12'],
    ['bit(64)', '~0'],
    ['bit(1)', '1'],
    ['datetime(6)', "'2024-03-31 02:30:00.0009'"],
    ['json', "'null'"],
    ['json', 'null'],
    ['varbinary(4)', "x'00ff'"],
    ['varchar(4) character set latin1', "'é '"],
    ['text', "'😀'"],
    ['time(3)', "'-100:00:00.5'"],
    ["enum('2', '1')", "'1'"],
    ["set('a', 'b')", "'a,b'"],
    ['year', '0'],
    ['int(5) zerofill', '42'],
    ['point', 'point(1, 2)'],
    ['int as (id * 2) stored', 'default'],
  ],
  sqlite: [
    ['integer', '9007199254740993'],
    ['integer', "''"],
    ['real', '2'],
    ['real', '9e999'],
    ['', '2.0'],
    ['', '2'],
    ['', "'2'"],
    ['', "x'00ff'"],
    ['', '1e21'],
    ['text', "'it''s' || char(0) || 'x'"],
    ['text', 'null'],
    ['decimal(10, 2)', '0.1'],
  ],
}

const variants = [
  ...sqlEngines.map((engine) => ({ title: engine, engine })),
  ...(sqlEngines.includes('mysql')
    ? [
        { title: 'MyISAM', engine: 'mysql', suffix: ' engine = MyISAM' },
        // MySQL 8 has no RETURNING.
        {
          title: 'mysql without RETURNING',
          engine: 'mysql',
          overrides: { returns: { insert: false, update: false, delete: false } },
        },
      ]
    : []),
]

describe.each(variants)('undo on $title', async ({ engine, suffix = '', overrides }) => {
  const { sql, source } = await openDatabase(engine)
  const myisam = suffix !== ''
  const counter = { postgres: 'serial', mysql: 'int auto_increment', sqlite: 'integer' }[engine]

  async function create(columns, rows?) {
    const name = `t_${uniqueName()}`
    await sql(`create table ${name} (${columns.replaceAll('SELF', name)})${suffix}`)
    if (rows) await sql(`insert into ${name} values ${rows}`)
    return name
  }
  const table = (name) => tableOf(source, name, overrides)

  async function dump(...names) {
    const cells = async (name) => {
      if (engine === 'postgres') return sql(`select t::text from ${name} as t order by 1`)
      const { columns } = await source.describe({ table: name })
      const exact = ({ name, nativeType }) => {
        if (engine === 'sqlite') return `typeof(${name}) || hex(${name})`
        return `hex(concat(${name}${nativeType === 'float' ? ' + 0e0' : ''}))`
      }
      return sql(`select ${columns.map(exact)} from ${name} order by 1`)
    }
    const tables = []
    for (const name of names) tables.push(await cells(name))
    return tables
  }

  async function commit(writes, intend = async (_changes) => {}) {
    const changes = []
    const branch = await begin(source)
    const results = []
    for (const write of writes)
      results.push(await branch.write(write, { intend, record: (more) => changes.push(...more) }))
    await branch.commit()
    return { changes: JSON.parse(JSON.stringify(changes)), results }
  }

  async function undo(changes) {
    const branch = await begin(source)
    const swapped = []
    const infos = new Map()
    for (const { table, before, after } of changes.toReversed()) {
      if (!infos.has(table.table)) infos.set(table.table, await source.describe(table))
      swapped.push(await branch.swap(infos.get(table.table), after, before))
    }
    await branch.commit()
    return swapped
  }

  async function expectUndone(names, writes) {
    const original = await dump(...names)
    const committed = await commit(writes)
    expect(await dump(...names)).not.toEqual(original)
    expect(await undo(committed.changes)).not.toContain(false)
    expect(await dump(...names)).toEqual(original)
    return committed
  }

  test('brings back every stored value exactly', async () => {
    const columns = awkward[engine].map(([type], at) => `c${at} ${type}`)
    const name = await create(
      `id int primary key, n int, ${columns}`,
      `(1, 0, ${awkward[engine].map(([, literal]) => literal)})`,
    )
    const rows = await table(name)
    await expectUndone([name], [rows.add({ id: 1 }, { n: 1 }), rows.delete({ id: 1 })])
  })

  test('takes back repeated writes to one row, and changed keys', async () => {
    const name = await create(
      'id bigint primary key, n int',
      '(1, 0), (2, 0), (9007199254740992, 0), (9007199254740993, 0)',
    )
    const rows = await table(name)
    const writes = [
      ...Array.from({ length: 12 }, () => rows.add({ id: '1' }, { n: 1 })),
      rows.insert([{ id: '3', n: 3 }]),
      rows.set({ id: '3' }, { n: null }),
      rows.delete({ id: '2' }),
      rows.insert([{ id: '2', n: 7 }]),
      rows.set({ id: '9007199254740993' }, { id: '4' }),
      rows.add({ id: ['1', '2'] }, { id: '100' }),
    ]
    const { results } = await expectUndone([name], writes)
    expect(results.map(({ count }) => count)).toEqual([...Array(17).fill(1), 2])
  })

  test('removes just the rows that got generated keys, which the insert answers with', async () => {
    const name = await create(`id ${counter} primary key, label varchar(9), n int default 5`)
    await sql(`insert into ${name} (label) values ('b')`)
    const insert = (await table(name)).insert([{ label: 'b' }, { label: 'a' }, { label: 'b' }], ['id', 'label', 'n'])
    const { results } = await expectUndone([name], [insert])
    expect(results[0].rows.map(String)).toEqual(['2,b,5', '3,a,5', '4,b,5'])
  })

  test('leaves a row alone that was changed since, or whose unique value was taken', async () => {
    const name = await create('id int primary key, code varchar(9) unique', "(1, 'a'), (2, 'b'), (3, 'c')")
    const rows = await table(name)
    const { changes } = await commit([1, 2, 3].map((id) => rows.set({ id }, { code: `new${id}` })))
    await sql(`update ${name} set code = 'NEW3' where id = 3`)
    await sql(`insert into ${name} values (4, 'b')`)
    expect(await undo(changes)).toEqual([false, false, true])
    expect((await sql(`select code from ${name} order by id`)).map(({ code }) => code)).toEqual([
      'a',
      'new2',
      'NEW3',
      'b',
    ])
  })

  test.runIf(engine === 'mysql')('brings back a stamp that the server sets on every update', async () => {
    const stamp = 'timestamp(6) not null default current_timestamp(6) on update current_timestamp(6)'
    const name = await create(`id int primary key, n int, changed ${stamp}`, "(1, 0, '2020-01-01 00:00:00')")
    const rows = await table(name)
    const { changes } = await expectUndone([name], [rows.add({ id: 1 }, { n: 1 }), rows.add({ id: 1 }, { n: 1 })])
    expect(changes[0].volatile).toEqual(['changed'])
  })

  describe.runIf(!myisam)('with foreign keys', () => {
    const reference = (name, actions) => `foreign key (parent) references ${name} (id) ${actions}`

    async function family(actions) {
      const top = await create('id int primary key, code int unique', '(1, 1), (2, 2)')
      const middle = await create(
        `id int primary key, parent int, ${reference(top, actions)}`,
        '(1, 1), (2, 1), (3, 2)',
      )
      const bottom = await create(`id int primary key, parent int, ${reference(middle, actions)}`, '(1, 1), (2, 3)')
      return [top, middle, bottom]
    }

    test.each(['cascade', 'set null'])('restores what %s did to other tables', async (action) => {
      const names = await family(`on delete ${action} on update ${action}`)
      const top = await table(names[0])
      await expectUndone(names, [top.delete({ id: 1 }), top.set({ id: 2 }, { id: 5 })])
    })

    test.each(['', 'on delete cascade'])('orders a chain within one table %s', async (actions) => {
      const name = await create(`id int primary key, parent int, ${reference('SELF', actions)}`)
      await sql(`insert into ${name} values (3, null), (1, 3), (2, 1), (4, 4)`)
      const rows = await table(name)
      const chain = [
        { id: 7, parent: null },
        { id: 5, parent: 7 },
        { id: 6, parent: 5 },
      ]
      await expectUndone([name], [rows.insert(engine === 'mysql' ? chain : chain.toReversed())])
      // InnoDB checks each row as it goes, so it deletes a chain only by a cascade.
      if (actions || engine !== 'mysql') await expectUndone([name], [rows.delete({ id: [1, 2, 3, 4] })])
    })

    test('restores rows that refer to each other in a ring', async () => {
      const name = await create(
        `id int primary key, parent int, ${reference('SELF', 'on delete cascade')}`,
        '(1, null), (2, 1)',
      )
      await sql(`update ${name} set parent = 2 where id = 1`)
      await expectUndone([name], [(await table(name)).delete({ id: 1 })])
    })

    test.each(['', 'on delete cascade'])(
      'keeps an inserted row that a local one has come to depend on %s',
      async (actions) => {
        const [top, middle] = await family(actions)
        const { changes } = await commit([(await table(top)).insert([{ id: 9 }])])
        await sql(`insert into ${middle} values (9, 9)`)
        expect(await undo(changes)).toEqual([false])
        expect(await sql(`select 1 from ${middle} where parent = 9`)).toHaveLength(1)
      },
    )

    test('cannot capture a cascade into rows without a key', async () => {
      const top = await create('id int primary key')
      await create(`parent int, ${reference(top, 'on delete cascade')}`)
      expect((await table(top)).info.capturable).toBe(false)
    })
  })

  describe.runIf(myisam)('without transactions', () => {
    test('foresees the very text that each type will have', async () => {
      const values = {
        'decimal(9, 3)': '1.5',
        float: 0.5,
        double: 1e21,
        'datetime(6)': '2024-03-31T02:30:00.0009',
        date: '2024-03-01',
        'timestamp(3) null': '2024-03-31T02:30:00+00:00',
        'char(4)': 'a',
        'varchar(4)': 'a ',
        'tinyint(1)': true,
        'bit(1)': true,
        'varbinary(4)': '\\x00ff',
        // MySQL 8 spells a document in its own way.
        ...((await source.capabilities()).engine.startsWith('MariaDB') && { json: '{"a":1}' }),
        'int(5) zerofill': 42,
        "enum('a', 'b')": 'b',
        'time(3)': '10:00:00.500',
        year: 2024,
      }
      const name = await create(`id int primary key, ${Object.keys(values).map((type, at) => `c${at} ${type}`)}`)
      const rows = await table(name)
      const row = { id: 1, ...Object.fromEntries(Object.values(values).map((value, at) => [`c${at}`, value])) }
      const intended = []
      await commit([rows.insert([row])], async (changes) => void intended.push(...changes))
      const branch = await begin(source)
      expect(intended[0].after).toEqual(await branch.image(rows.info, { id: '1' }))
      await branch.rollback()
    })

    test('does not take a local write that slips in for its own', async () => {
      const name = await create('id int primary key, n int', '(1, 10)')
      const local = [`update ${name} set n = 20`]
      const { changes } = await commit([(await table(name)).add({ id: 1 }, { n: 1 })], async () => {
        for (const text of local.splice(0)) await sql(text)
      })
      expect(changes).toMatchObject([{ before: { n: '20' }, after: { n: '21' } }])
    })

    test('records the part of a failed write that took effect', async () => {
      const rows = await table(await create('id int primary key, code int unique', '(1, 1)'))
      const changes = []
      const branch = await begin(source)
      const insert = rows.insert([
        { id: 2, code: 2 },
        { id: 3, code: 1 },
      ])
      const journal = { intend: async () => {}, record: (more) => changes.push(...more) }
      await expect(branch.write(insert, journal)).rejects.toMatchObject({ code: 'CONSTRAINT_VIOLATION' })
      await branch.rollback()
      expect(changes).toMatchObject([{ before: null, after: { id: '2', code: '2' } }])
    })
  })
})
