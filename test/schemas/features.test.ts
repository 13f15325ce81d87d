/** Tables whose writes do more, less or other than they say. */
import { renameSync, rmSync } from 'node:fs'
import { describe, expect, test, vi } from 'vitest'
import { briefly, reportOn } from '../inspect/support.ts'
import { createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { canStart, startServer } from '../support/servers.ts'
import { available, createDatabaseWithUser, databaseWith, dump, serve } from './support.ts'

const generatedId = { type: 'int', generated: true }
const plpgsql = (name, body) =>
  `create function ${name}() returns trigger language plpgsql as $$ begin ${body}; end $$;`

describe.runIf(has('postgres', 'postgresNoPrepare'))('on PostgreSQL', () => {
  describe('row-level security', () => {
    async function bills(policies) {
      const database = await createDatabaseWithUser('postgres')
      await database.sql(`create table rate (id int primary key, code text, n int); insert into rate values (1, 'a'), (2, 'b');
        create table bill (id int primary key, rate_id int); insert into bill values (1, 1), (2, 2);
        create view shown with (security_invoker) as select * from rate;
        grant all on rate, bill, shown to USER; grant create on schema public to USER;
        alter table rate enable row level security; ${policies}`)
      const rate = { id: 'int', code: 'string', n: 'int?' }
      const relation = (one) => ({ one, on: { rate_id: 'id' } })
      const served = await serve(database, {
        rate: { fields: rate, rules: { one_code: { unique: ['code'] } } },
        shown: rate,
        bill: {
          fields: { id: 'int', rate_id: 'int' },
          relations: { rate: { ...relation('rate'), enforce: true }, shown: relation('shown') },
        },
      })
      return { ...database, ...served }
    }

    test.each([
      'create policy reading on rate for select using (true); create policy adding on rate for insert with check (true)',
      'create policy everything on rate using (true); create policy few on rate as restrictive for update using (id > 5)',
    ])('a transaction sees the rows that it may not update: %s', async (policies) => {
      const { mutate } = await bills(policies)
      for (const relation of ['rate', 'shown']) {
        const { delete_bill } = await mutate(`delete_bill(where: {_not: {${relation}: {}}}) { affected_rows }`)
        expect(delete_bill.affected_rows).toBe(0)
      }
      await expect(mutate('insert_rate_one(object: {id: 3, code: "a"}) { id }')).rejects.toMatchObject({
        code: 'RULE_VIOLATION',
      })
      await expect(mutate('delete_rate_by_pk(id: 1) { id }')).rejects.toThrow(/bill/)
      await mutate('insert_bill_one(object: {id: 3, rate_id: 1}) { id }')
    })

    test('a write counts only the rows that the policies let it change', async () => {
      const { mutate } = await bills(`create policy reading on rate for select using (true); delete from bill;
        create policy changing on rate for update using (id = 1); create policy removing on rate for delete using (id = 2)`)
      expect(await mutate('update_rate(where: {id: {_lt: 3}}, _set: {n: 3}) { returning { id n } }')).toEqual({
        update_rate: { returning: [{ id: 1, n: 3 }] },
      })
      expect(await mutate('delete_rate(where: {id: {_lt: 3}}) { affected_rows returning { id } }')).toEqual({
        delete_rate: { affected_rows: 1, returning: [{ id: 2 }] },
      })
    })

    test('a row that its owner changes meanwhile is updated, also beside one that keeps its values', async () => {
      const { mutate, sql } = await bills(`create policy reading on rate for select using (true);
        create policy changing on rate for update using (id < 9); update rate set n = id`)
      await sql(`begin; update rate set code = 'c' where id = 2`)
      const updating = mutate('update_rate(where: {id: {_lt: 3}}, _set: {n: 1}) { returning { code } }')
      const waiters = 'select from pg_locks where not granted and pg_backend_pid() = any(pg_blocking_pids(pid))'
      await vi.waitFor(async () => expect(await sql(waiters)).toHaveLength(1), 20_000)
      await sql('commit')
      await updating
      expect(await sql('select code, n from rate order by id')).toEqual([
        { code: 'a', n: 1 },
        { code: 'c', n: 1 },
      ])
    })

    test('a transaction knows at once of new policies under a view', async () => {
      const { mutate, sql } = await bills('alter table rate disable row level security')
      const removeOrphans = () => mutate('delete_bill(where: {_not: {shown: {}}}) { affected_rows }')
      await removeOrphans()
      await sql('create policy reading on rate for select using (true); alter table rate enable row level security')
      expect(await removeOrphans()).toEqual({ delete_bill: { affected_rows: 0 } })
    })

    test('rows are still locked where the policies hide none from an update', async () => {
      const { federation, sql } = await bills('create policy tenant on rate using (id = 1)')
      await federation.transaction(async (tx) => {
        expect(await tx.find('rate')).toEqual([{ id: 1, code: 'a', n: null }])
        await expect(sql('select from rate where id = 1 for update nowait')).rejects.toThrow(/could not obtain lock/)
      })
    })
  })

  test('defaults of domains are stored and answered', async () => {
    const database = await databaseWith(
      'postgres',
      `create domain tint as text default 'grey'; create table wall (id int primary key, colour tint)`,
    )
    const { mutate } = await serve(database, { wall: { id: 'int', colour: 'string?' } })
    const insert = async (objects) =>
      (await mutate(`insert_wall(objects: ${objects}) { returning { colour } }`)).insert_wall
    expect(await insert('[{id: 1}]')).toEqual({ returning: [{ colour: 'grey' }] })
    await database.sql(`alter domain tint drop default`)
    expect(await insert('[{id: 4}]')).toEqual({ returning: [{ colour: null }] })
    await database.sql(`alter domain tint set default 'grey'`)
    await insert('[{id: 2}, {id: 3, colour: "red"}]')
    const stored = await database.sql('select colour from wall order by id')
    expect(stored.map(({ colour }) => colour)).toEqual(['grey', 'grey', 'red', null])
  })

  test('a column that is always generated takes a value only from a move, a replica or an undo', async () => {
    const table = (name) => `create table ${name} (id int generated always as identity primary key, side text);`
    const database = await databaseWith('postgres', ['t', 'east', 'west', 'first', 'second'].map(table).join(''))
    const fields = { id: generatedId, side: 'string' }
    const part = (table, more = {}) => ({ source: 'main', table, ...more })
    const sides = ['east', 'west'].map((side) => part(side, { where: { side: { _eq: side } } }))
    const { mutate, failLast } = await serve(database, {
      t: fields,
      split: { fields, from: { union: sides } },
      copied: { fields, from: { replicas: [part('first'), part('second')] } },
    })
    for (const entity of ['t', 'split', 'copied']) {
      const insert = (more) => mutate(`insert_${entity}_one(object: {side: "east" ${more}}) { id }`)
      await expect(insert('id: 7')).rejects.toMatchObject({ code: 'BAD_INPUT' })
      expect(await insert('')).toEqual({ [`insert_${entity}_one`]: { id: 1 } })
    }
    await mutate('update_split_by_pk(pk_columns: {id: 1}, _set: {side: "west"}) { id }')
    const { before, after, undone } = await failLast('delete_t_by_pk(id: 1) { id }')
    expect([after, undone]).toEqual([before, true])
    expect(after).toMatchObject({ east: [], west: ['(1,west)'], second: ['(1,east)'] })
  })

  test("a column that is always generated takes neither a field's default nor another table's key", async () => {
    const database = await databaseWith(
      'postgres',
      `create table t (id int generated always as identity primary key, m int); create table head (id serial primary key, n int)`,
    )
    const part = (table, column) => ({ source: 'main', table, columns: { id: 'id', [column]: column } })
    const { mutate } = await serve(database, {
      t: { id: { type: 'int', default: 1 }, m: 'int' },
      joined: { fields: { id: generatedId, n: 'int', m: 'int' }, from: { join: [part('head', 'n'), part('t', 'm')] } },
    })
    for (const insert of ['insert_t_one(object: {m: 1}) { id }', 'insert_joined_one(object: {n: 1, m: 1}) { id }']) {
      await expect(mutate(insert)).rejects.toMatchObject({ code: 'BAD_INPUT' })
    }
    expect(await database.sql('insert into t (m) values (2) returning id')).toEqual([{ id: 1 }])
  })

  test('text for a type that Entente does not know is answered as it is stored, and never rounded', async () => {
    const cases = [
      ['interval', '90 minutes', '01:30:00', '1.0000001 seconds'],
      ['interval day', '2 d', '2 days', '36 hours'],
      ['money', '1.5', '$1.50', '1.005'],
      ['time(0)', '9:05', '09:05:00', '09:05:00.5'],
      ['numeric(4, 1)[]', '{1, 2}', '{1.0,2.0}', '{1.25}'],
      ['real[]', '{ 0.1 }', '{0.1}', '{0.123456789}'],
      ['interval', '1.5 ms', '00:00:00.0015', '0.0004 ms'],
      ['time', '9:05 pm UTC', '21:05:00', '09:00+02'],
      ['time[]', '{9:05+00:00}', '{09:05:00}', '{09:00 CET}'],
      [
        'daterange',
        '[2024-01-01 00:00:00+00:00,2024-01-02]',
        '[2024-01-01,2024-01-03)',
        '[2024-01-01 12:00,2024-01-03)',
      ],
      ['tsrange', '(,)', '(,)', '[2024-01-01 12:00-05,)'],
      ['int4range', '[1,2]', '[1,3)'],
      ['inet', '10.0.0.9/32', '10.0.0.9'],
    ]
    const columns = cases.map(([type], at) => `c${at} ${type}`)
    const database = await databaseWith('postgres', `create table t (id int primary key, ${columns})`)
    const fields = Object.fromEntries(cases.map((_, at) => [`c${at}`, 'string?']))
    const { mutate, query } = await serve(database, { t: { id: 'int', ...fields } })
    for (const [at, [type, given, shown, rounded]] of cases.entries()) {
      const insert = (text) => mutate(`row: insert_t_one(object: {id: ${at}, c${at}: "${text}"}) { c: c${at} }`)
      const set = (text) =>
        mutate(`row: update_t_by_pk(pk_columns: {id: ${at}}, _set: {c${at}: "${text}"}) { c: c${at} }`)
      for (const write of [insert, set]) {
        if (rounded) await expect(write(rounded), type).rejects.toMatchObject({ code: 'BAD_INPUT' })
        expect(await write(given), type).toEqual({ row: { c: shown } })
      }
      expect(await query(`{ t(where: {c${at}: {_eq: "${shown}"}}) { id } }`), type).toEqual({ t: [{ id: at }] })
    }
  })

  test('rules see what a deferred trigger does, and it still waits for the end of the transaction', async () => {
    const body = `update t set n = n - 10 where id = new.id;
      if (select count(*) from t) % 2 = 1 then raise 'rows come in pairs'; end if; return null`
    const database = await databaseWith(
      'postgres',
      `create table t (id int primary key, n int); ${plpgsql('fee', body)}
       create constraint trigger fee after insert on t initially deferred for each row execute function fee()`,
    )
    const rules = { covered: { check: { n: { _gte: 0 } } } }
    const { mutate } = await serve(database, { t: { fields: { id: 'int', n: 'int' }, rules } })
    const insert = (...amounts) =>
      mutate(amounts.map((n, id) => `row${id}: insert_t_one(object: {id: ${id}, n: ${n}}) { id }`).join(' '))
    await expect(insert(15, 5)).rejects.toMatchObject({ code: 'RULE_VIOLATION' })
    await expect(insert(15)).rejects.toMatchObject({ code: 'CONSTRAINT_VIOLATION' })
    await insert(15, 10)
    expect(await database.sql('select n from t order by id')).toEqual([{ n: 5 }, { n: 0 }])
  })

  test('a trigger may route new rows to a child', async () => {
    const database = await databaseWith(
      'postgres',
      `create table event (id serial primary key, n int, at text not null default 'now');
       create table event_new () inherits (event);
       ${plpgsql('route', 'if new.n > 0 then insert into event_new values (new.*); end if; return null')}
       create trigger route before insert on event for each row execute function route()`,
    )
    const { mutate } = await serve(database, { event: { id: generatedId, n: 'int', at: 'string' } })
    const insert = (objects) => mutate(`insert_event(objects: ${objects}) { affected_rows returning { id at } }`)
    expect((await insert('[{n: 1}, {n: 2}, {id: 9, n: 3, at: "then"}]')).insert_event).toEqual({
      affected_rows: 3,
      returning: [
        { id: 1, at: 'now' },
        { id: 2, at: 'now' },
        { id: 9, at: 'then' },
      ],
    })
    await expect(insert('[{id: 9, n: 1}]')).rejects.toMatchObject({ code: 'CONSTRAINT_VIOLATION' })
    await expect(insert('[{n: 5}, {n: 0}]')).rejects.toThrow(/was dropped by its source/)
    expect(await database.sql('select count(*)::int from only event_new')).toEqual([{ count: 3 }])
  })

  test('a rule may turn a delete into an update, unless the row is to move', async () => {
    const database = await databaseWith(
      'postgres',
      `create table note (id int primary key, side text, gone boolean default false);
       insert into note values (1, 'east'), (2, 'east'), (3, 'east'); create table west (id int primary key, side text);
       create view live as select id, side from note where not gone;
       create rule soft as on delete to note do instead update note set gone = true where id = old.id;
       create rule soft as on delete to live do instead update note set gone = true where id = old.id`,
    )
    const fields = { id: 'int', side: 'string' }
    const part = (table, side) => ({ source: 'main', table, where: { side: { _eq: side } } })
    const split = { fields, from: { union: [part('note', 'east'), part('west', 'west')] } }
    const { mutate } = await serve(database, { note: fields, live: fields, split })
    const remove = async (entity, id) =>
      (await mutate(`all: delete_${entity}(where: {id: {_eq: ${id}}}) { affected_rows }`)).all
    expect(await remove('note', 1)).toEqual({ affected_rows: 0 })
    expect(await remove('live', 2)).toEqual({ affected_rows: 1 })
    await expect(mutate('update_split_by_pk(pk_columns: {id: 3}, _set: {side: "west"}) { id }')).rejects.toMatchObject({
      code: 'CONSTRAINT_VIOLATION',
    })
    expect(await database.sql('select id from note where not gone union all select id from west')).toEqual([{ id: 3 }])
  })

  test("a view's rule may return the key of a new row", async () => {
    const database = await databaseWith(
      'postgres',
      `create table base (id serial primary key, n int); create view t as select * from base;
       create rule adding as on insert to t do instead insert into base (n) values (new.n) returning *`,
    )
    const { mutate } = await serve(database, { t: { id: generatedId, n: 'int' } })
    expect((await mutate('insert_t(objects: [{n: 5}, {n: 6}]) { returning { id n } }')).insert_t.returning).toEqual([
      { id: 1, n: 5 },
      { id: 2, n: 6 },
    ])
  })

  test('a view that cannot be locked is written through its rules', async () => {
    const database = await databaseWith(
      'postgres',
      `create table base (id int primary key, n int); insert into base values (1, 1), (2, 2); create table other (id int);
       create view t as select base.id, n, other.id as other from base left join other on other.id = n;
       create rule changing as on update to t do instead update base set n = new.n where id = old.id;
       create rule removing as on delete to t do instead delete from base where id = old.id`,
    )
    const { mutate } = await serve(database, { t: { id: 'int', n: 'int' } })
    expect(
      await mutate('a: update_t_by_pk(pk_columns: {id: 1}, _set: {n: 7}) { n } b: delete_t_by_pk(id: 2) { n }'),
    ).toEqual({ a: { n: 7 }, b: { n: 2 } })
    expect(await database.sql('select * from base')).toEqual([{ id: 1, n: 7 }])
  })

  test('a delete that becomes an update is no conflict where policies allow no locks', async () => {
    const database = await createDatabaseWithUser('postgres')
    await database.sql(`create table t (id int primary key, n int); insert into t values (1, 0), (2, 0);
      create rule soft as on delete to t do instead update t set n = -1 where id = old.id;
      grant all on t to USER; alter table t enable row level security; create policy reads on t for select using (true)`)
    const { mutate } = await serve(database, { t: { id: 'int', n: 'int' } }, { commit: 'auto' })
    expect((await mutate('all: delete_t(where: {id: {_eq: 1}}) { affected_rows }')).all).toEqual({ affected_rows: 0 })
    expect(await database.sql('select n from t order by id')).toEqual([{ n: -1 }, { n: 0 }])
  })

  test('an update that a trigger finds redundant still counts', async () => {
    const database = await databaseWith(
      'postgres',
      `create table t (id int primary key, n int); insert into t values (1, 5), (2, 6);
       create trigger same before update on t for each row execute function suppress_redundant_updates_trigger()`,
    )
    const { mutate } = await serve(database, { t: { id: 'int', n: 'int' } })
    expect(await mutate('update_t(where: {}, _set: {n: 5}) { affected_rows }')).toEqual({
      update_t: { affected_rows: 2 },
    })
  })
})

test.runIf(canStart('postgres18') && has('postgresNoPrepare'))(
  'a NOT NULL that is NOT VALID may hold a null',
  async () => {
    const database = await createDatabase('postgres', (await startServer('postgres18')).url)
    await database.sql(`create table t (id int primary key, n int); insert into t values (1, 1), (2, null);
    alter table t add not null n not valid`)
    const { query, failLast } = await serve(database, { t: { id: 'int', n: 'int?' } })
    expect(await query('{ t(order_by: {n: asc_nulls_first}, limit: 1) { id } }')).toEqual({ t: [{ id: 2 }] })
    const { before, after } = await failLast('delete_t_by_pk(id: 2) { id }')
    expect(after).toEqual(before)
  },
)

describe.each(available('mysql', 'mysql8'))('on %s', (engine) => {
  test('a SET or a TIME is answered as it is stored, and never rounded', async () => {
    const database = await databaseWith(engine, `create table t (id int primary key, s set('a', 'b'), at time)`)
    const { mutate } = await serve(database, { t: { id: 'int', s: 'string', at: 'string' } })
    const insert = (at) => mutate(`insert_t_one(object: {id: 1, s: "B,a", at: "${at}"}) { s at }`)
    await expect(insert('9:05:00.5')).rejects.toMatchObject({ code: 'BAD_INPUT' })
    expect(await insert('9:05')).toEqual({ insert_t_one: { s: 'a,b', at: '09:05:00' } })
  })

  test.each([
    ['a default', `default (unhex(replace(uuid(), '-', '')))`, ''],
    ['a trigger', '', `set new.id = unhex(replace(uuid(), '-', ''))`],
    ['a trigger that changes other values too', '', `set new.id = unhex(md5(rand())), new.label = upper(new.label)`],
  ])('an insert answers with the key that %s makes', async (_, initial, trigger) => {
    const database = await databaseWith(
      engine,
      `create table t (id binary(16) ${initial} primary key, label varchar(9))`,
    )
    if (trigger) await database.sql(`create trigger made before insert on t for each row ${trigger}`)
    const { mutate, query, failLast } = await serve(database, {
      t: { id: { type: 'uuid', generated: true }, label: 'string' },
    })
    const insert = 'insert_t(objects: [{label: "a"}, {label: "a"}, {label: "b"}]) { returning { id label } }'
    const { returning } = (await mutate(insert)).insert_t
    expect(returning).toHaveLength(3)
    expect((await query('{ t { id label } }')).t).toEqual(expect.arrayContaining(returning))
    expect(new Set(returning.map(({ id }) => id)).size).toBe(3)
    const { before, ...outcome } = await failLast(insert)
    expect(outcome).toMatchObject({ code: 'CONSTRAINT_VIOLATION', undone: !trigger, after: before })
  })

  test('a view of a table without transactions is not written', async () => {
    const database = await databaseWith(
      engine,
      `create table a (id int primary key) engine = MyISAM; create view inner_view as select id from a;
       create view v as select id from inner_view; create table b (id int primary key, n int default 3);
       create view w as select id, n from b`,
    )
    const { mutate } = await serve(database, { v: { id: 'int' }, w: { id: 'int', n: 'int' } })
    await expect(mutate('insert_v_one(object: {id: 1}) { id }')).rejects.toMatchObject({ code: 'NOT_UNDOABLE' })
    expect(await mutate('insert_w_one(object: {id: 1}) { n }')).toEqual({ insert_w_one: { n: 3 } })
  })
})

describe.each(available('postgres', 'mysql', 'mysql8', 'sqlite'))('where the source changes a key, on %s', (engine) => {
  const triggerOn = (event) =>
    ({
      postgres: `${plpgsql('shift', 'new.id = new.id + 100; return new')}
        create trigger shift before ${event} on t for each row execute function shift()`,
      sqlite: `create trigger shift after ${event} on t begin update t set id = id + 100 where id = new.id; end`,
    })[engine] ?? `create trigger shift before ${event} on t for each row set new.id = new.id + 100`

  async function expectRefused(definitions, mutations) {
    const database = await databaseWith(engine, definitions)
    const { mutate } = await serve(database, { t: { id: generatedId, n: 'int' } }, { commit: 'auto' })
    const before = await dump(database)
    for (const [mutation, code] of mutations) await expect(mutate(mutation), mutation).rejects.toMatchObject({ code })
    expect(await dump(database)).toEqual(before)
  }

  const rows = 'create table t (id int primary key, n int); insert into t values (1, 1), (2, 2)'
  const updates = ['id', 'id n'].map((fields) => [
    `update_t_by_pk(pk_columns: {id: 1}, _set: {n: 5}) { ${fields} }`,
    'NO_FRAGMENT',
  ])

  test('an insert is not answered with the row that had the given key', () =>
    expectRefused(`${rows}; ${triggerOn('insert')}`, [
      ['insert_t_one(object: {id: 1, n: 5}) { id n }', 'CONSTRAINT_VIOLATION'],
      ['insert_t_one(object: {id: 3, n: 5}) { id n }', 'NO_FRAGMENT'],
    ]))

  test('an update is not answered with another row, or as if there were none', () =>
    expectRefused(`${rows}; ${triggerOn('update')}`, [
      ['update_t_by_pk(pk_columns: {id: 1}, _set: {id: 2}) { id n }', 'CONSTRAINT_VIOLATION'],
      ...updates,
    ]))

  test('nor is an update of a column that the key is computed from', () =>
    expectRefused(
      'create table t (n int, id int generated always as (n * 1) stored, unique (id)); insert into t (n) values (1)',
      updates,
    ))
})

describe.each(available('postgres', 'mysql', 'mysql8'))('with rights to some columns only, on %s', (engine) => {
  test('writes work, and commit last', async () => {
    const database = await createDatabaseWithUser(engine)
    const own = engine === 'postgres' ? 'create on schema public' : 'references, trigger on USER.*'
    await database.sql(`create table t (id int primary key, n int default 4, secret int default 7); insert into t values (1, 1, 1);
      grant select (id, n), insert (id, n), update (n), delete on t to USER; grant ${own} to USER`)
    if (engine !== 'postgres') {
      await database.sql('grant all on entente_markers to USER; grant all on entente_ticket to USER')
    }
    const { mutateBoth, failLast } = await serve(database, { t: { id: 'int', n: 'int' } })
    expect(await mutateBoth('insert_t_one(object: {id: 2}) { n }')).toMatchObject({ insert_t_one: { n: 4 } })
    expect(await mutateBoth('update_t(where: {n: {_gt: 0}}, _inc: {n: 1}) { affected_rows }')).toMatchObject({
      update_t: { affected_rows: 2 },
    })
    const { before, ...outcome } = await failLast('delete_t_by_pk(id: 1) { id }')
    expect(outcome).toMatchObject({ code: 'CONSTRAINT_VIOLATION', undone: false, after: before })
  })
})

describe('on SQLite', () => {
  const served = (database, fields, columns?) => ({
    sources: { main: { url: database.url } },
    entities: { t: { key: ['id'], fields: { id: 'int', ...fields }, from: { source: 'main', table: 't', columns } } },
  })

  test('a time may be a Julian day, text or seconds', async () => {
    const database = await databaseWith(
      'sqlite',
      `create table t (id int primary key, at datetime, seconds integer); create index by_time on t (at);
       insert into t values (1, julianday('2024-03-05 12:00:00'), 2460375), (2, julianday('2024-03-05 09:30:00.25'), 0),
         (3, '2024-03-05 10:00:00', 0), (4, unixepoch('2024-03-05 11:00:00'), 0)`,
    )
    const { data } = await open(served(database, { at: 'timestamp', seconds: 'timestamp' }))
    const { t } = await data('{ t(where: {at: {_gte: "2024-03-05T09:00:00"}}, order_by: {at: asc}) { at } }')
    expect(t.map(({ at }) => at.slice(11))).toEqual(['09:30:00.25', '10:00:00', '11:00:00', '12:00:00'])
    expect(await data('{ t(where: {at: {_eq: "2024-03-05T12:00:00"}}) { seconds } }')).toEqual({
      t: [{ seconds: '1970-01-29T11:26:15' }],
    })
  })

  test('check accepts a count of milliseconds in a column that is declared as a time', async () => {
    const database = await databaseWith(
      'sqlite',
      'create table t (id int primary key, at datetime); insert into t values (1, 1709640000000)',
    )
    const config = served(database, { at: 'timestamp' }, { id: 'id', at: { format: 'unix_ms' } })
    expect(briefly(await reportOn(config))).toEqual([])
    expect(await (await open(config)).find('t')).toEqual([{ id: 1, at: '2024-03-05T12:00:00' }])
  })

  test('a view is written through its INSTEAD OF triggers', async () => {
    const database = await databaseWith(
      'sqlite',
      `create table base (id int primary key, n int); create view t as select id, n from base;
       create trigger i instead of insert on t begin insert into base values (new.id, new.n); end;
       create trigger u instead of update on t begin update base set n = new.n where id = old.id; end;
       create trigger d instead of delete on t begin delete from base where id = old.id; end`,
    )
    const { data } = await open(served(database, { n: 'int' }))
    const answer = await data(`mutation { a: insert_t(objects: [{id: 1, n: 1}, {id: 2, n: 2}]) { affected_rows }
      b: update_t_by_pk(pk_columns: {id: 1}, _inc: {n: 5}) { n } c: delete_t_by_pk(id: 2) { n } }`)
    expect(answer).toEqual({ a: { affected_rows: 2 }, b: { n: 6 }, c: { n: 2 } })
    expect(await database.sql('select * from base')).toEqual([{ id: 1, n: 6 }])
  })

  test.each([
    ['view', 'create view t as select id, "x" as n from base', '{ t { id } }'],
    [
      'trigger',
      'create table t (id int primary key, n text); create trigger g after insert on t begin update t set n = "x"; end',
      'mutation { insert_t_one(object: {id: 1}) { id } }',
    ],
  ])('a string in double quotes in a %s is named as the cause', async (_, definitions, request) => {
    const database = await databaseWith('sqlite', `create table base (id int); ${definitions}`)
    const { data } = await open(served(database, { n: 'string?' }))
    await expect(data(request)).rejects.toMatchObject({
      code: 'BAD_CONFIG',
      message: expect.stringContaining('has a string in double quotes'),
    })
  })

  test('a file that is replaced or deleted is not used any longer', async () => {
    const file = (id) =>
      databaseWith(
        'sqlite',
        `pragma journal_mode = delete; create table t (id int primary key); insert into t values (${id})`,
      )
    const [first, second] = [await file(1), await file(2)]
    const federation = await open(served(first, {}))
    expect(await federation.find('t')).toEqual([{ id: 1 }])
    renameSync(second.path, first.path)
    expect(await federation.find('t')).toEqual([{ id: 2 }])
    expect(await federation.internals.engine.health()).toMatchObject([{ up: true }])
    rmSync(first.path)
    await expect(federation.data('mutation { insert_t_one(object: {id: 3}) { id } }')).rejects.toMatchObject({
      code: 'SOURCE_UNAVAILABLE',
    })
    expect(await federation.internals.engine.health()).toMatchObject([{ up: false }])
  })

  test('unnest is refused when the federation is opened', async () => {
    const config = served(await createDatabase('sqlite'), {})
    config.entities.t.from = { source: 'main', table: 't', unnest: 'items' }
    await expect(open(config)).rejects.toMatchObject({ code: 'BAD_CONFIG', message: expect.stringContaining('unnest') })
  })
})
