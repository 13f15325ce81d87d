/** An undo restores exactly, or is not attempted. */
import { describe, expect, test, vi } from 'vitest'
import { atEnd, has } from '../support/databases.ts'
import { available, createDatabaseWithUser, databaseWith, serve } from './support.ts'

const remove = 'delete_t_by_pk(id: 1) { id }'
const table = (more = '') => `create table t (id int primary key, n int${more && `, ${more}`})`
const child = (rest) =>
  `create table child (id int primary key, parent int, foreign key (parent) references t (id) ${rest})`
const withoutChecks = (text) => `set foreign_key_checks = 0; ${text}; set foreign_key_checks = 1`
const orphan = (rest = '') =>
  `create table p (id int primary key); ${table(`foreign key (n) references p (id) ${rest}`)}; insert into t values (1, 9)`

const increment = 'update_t_by_pk(pk_columns: {id: 1}, _inc: {n: 1}) { id }'
const generated = 'g int generated always as (n + 1) stored'

/** Each is [title, definitions, mutation, what the refusal says]. Without the last, the write must be undone. */
const everywhere = [
  [
    'a new key that cascades to rows which others refer to',
    `${table()}; ${child('on update cascade')}; insert into t values (1, 1); insert into child values (1, 1);
     create table grandchild (id int primary key, foreign key (id) references child (id)); insert into grandchild values (1)`,
    'update_t_by_pk(pk_columns: {id: 1}, _set: {id: 7}) { id }',
    'an undo cannot follow',
  ],
  [
    'a null that cascades further',
    `${table()}; ${child('on delete set null, unique (parent)')}; insert into t values (1, 1); insert into child values (1, 1);
     create table grandchild (id int primary key, parent int, foreign key (parent) references child (parent) on update cascade);
     insert into grandchild values (1, 1)`,
    remove,
    'an undo cannot follow',
  ],
  [
    'a cascade from a generated column',
    `${table(`${generated}, unique (g)`)}; insert into t (id, n) values (1, 1);
     create table child (id int primary key, g int, foreign key (g) references t (g) on update set null);
     insert into child values (1, 2)`,
    increment,
    'cascades from a generated',
  ],
  [
    'unique values that move along a chain',
    `${table('unique (n)')}; insert into t values (1, 1), (2, 2), (3, 3)`,
    'update_t(where: {}, _inc: {n: -1}) { affected_rows }',
  ],
  [
    'rows that cascade to each other',
    `${table('foreign key (n) references t (id) on delete cascade')}; insert into t values (1, null), (2, 1), (3, 2)`,
    'delete_t(where: {}) { affected_rows }',
  ],
  [
    'a new row that takes the unique value of a deleted one',
    `${table('unique (n)')}; ${child('')}; insert into t values (1, 1)`,
    `${remove} insert_t_one(object: {id: 2, n: 1}) { id }`,
  ],
  [
    'new rows that a key of two columns could refer to',
    `${table('unique (id, n)')}; create table child (a int, b int, foreign key (a, b) references t (id, n))`,
    'insert_t(objects: [{id: 1, n: 1}, {id: 2}]) { affected_rows }',
  ],
  [
    'a new row that is then changed',
    `${table()}; ${child('on delete cascade')}`,
    'insert_t_one(object: {id: 1}) { id } update_t_by_pk(pk_columns: {id: 1}, _set: {id: 2}) { id }',
  ],
]

const mysqlFamily = [
  [
    'a cascade from a column that every update stamps',
    `${table('at datetime on update current_timestamp, unique (at)')}; insert into t values (1, 1, '2020-01-01');
     create table child (id int primary key, at datetime, foreign key (at) references t (at) on update set null);
     insert into child values (1, '2020-01-01')`,
    increment,
    'cascades from a generated or ON UPDATE',
  ],
  [
    'a key that every update stamps',
    `create table t (id int, n int, at datetime on update current_timestamp, primary key (id, at));
     insert into t values (1, 1, '2020-01-01')`,
    increment,
    'its key has',
  ],
  [
    'text that Unicode cannot spell',
    `${table('a varchar(4) character set cp932, b varchar(4) character set cp1250, z double')};
     insert into t values (1, 1, x'8790', x'81', -0e0)`,
    remove,
  ],
  ['an invalid enum', `${table(`e enum('a')`)}; insert ignore into t values (1, 1, 'x')`, remove, 'would not accept'],
  ['an orphan', withoutChecks(orphan()), remove, 'would not accept'],
  [
    'a new row that adopts orphans',
    withoutChecks(`${table()}; ${child('on delete cascade')}; insert into child values (1, 5)`),
    'insert_t_one(object: {id: 5}) { id }',
    'cascade to rows that were there before',
  ],
]

const cases = {
  postgres: [
    [
      'a primary key that is generated',
      `create table t (id int unique, n int, ${generated} primary key); insert into t values (1, 1)`,
      increment,
      'its key has',
    ],
    [
      'values of a deferred unique column that are exchanged',
      `${table('unique (n) deferrable initially deferred')}; insert into t values (1, 1), (2, 2)`,
      `a: update_t_by_pk(pk_columns: {id: 1}, _set: {n: 2}) { id } b: update_t_by_pk(pk_columns: {id: 2}, _set: {n: 1}) { id }`,
    ],
    [
      'a row that comes before the one that it refers to',
      table('foreign key (n) references t deferrable initially deferred'),
      'a: insert_t_one(object: {id: 1, n: 2}) { id } b: insert_t_one(object: {id: 2}) { id }',
    ],
    [
      'a row that changes partition',
      `${table()} partition by range (id); create table low partition of t for values from (0) to (5);
       create table high partition of t default; insert into t values (1, 1)`,
      'update_t_by_pk(pk_columns: {id: 1}, _set: {id: 8}) { id }',
    ],
    [
      'a row of a child table',
      `${table()}; create table truck (axles int) inherits (t); insert into truck values (1, 1, 6)`,
      remove,
      'inherit',
    ],
    [
      'a key to one partition',
      `${table()} partition by range (id); create table rest partition of t default; insert into t values (1, 1);
       create table child (id int primary key references rest on delete cascade); insert into child values (1)`,
      remove,
      'partitions',
    ],
    ...['child', 'child_rest'].map((referrer) => [
      `a row of a partition, with a cascade from its whole table to ${referrer}`,
      `create table whole (id int primary key, n int) partition by range (id); create table t partition of whole default;
       create table child (id int primary key, parent int) partition by range (id);
       create table child_rest partition of child default;
       alter table ${referrer} add foreign key (parent) references whole on delete cascade;
       insert into t values (1, 1); insert into child values (1, 1)`,
      remove,
    ]),
    ...[
      ['a default', table('number int default take_number()')],
      ['a check', table('check (take_number() > 0)')],
      ['the default of a domain', `create domain numbered as int default take_number(); ${table('number numbered')}`],
      [
        'the check of a domain in an array',
        `create domain counted as int check (take_number() > 0); ${table(`list counted[] default '{1}'::int[]`)}`,
      ],
    ].map(([caller, definitions]) => [
      `${caller} that writes another table`,
      `create table counter (n int); insert into counter values (0);
       create function take_number() returns int language sql as 'update counter set n = n + 1 returning n'; ${definitions}`,
      'insert_t_one(object: {id: 1}) { id }',
      'the volatile function take_number',
    ]),
    [
      'a default whose functions cannot write',
      `create function one() returns int language sql stable as 'select 1';
       ${table('m int default one(), u uuid default gen_random_uuid()')}`,
      'insert_t_one(object: {id: 1}) { id }',
    ],
    [
      'a row that is older than a check',
      `${table()}; insert into t values (1, -1); alter table t add check (n > 0) not valid`,
      'update_t_by_pk(pk_columns: {id: 1}, _set: {n: 1}) { id }',
      'would not accept',
    ],
    [
      'a value that is older than the check of its domain',
      `create domain size as int; ${table('s size')}; insert into t values (1, 1, -1); alter domain size add check (value > 0) not valid`,
      remove,
      'would not accept',
    ],
    [
      'an orphan under a deferred key',
      `create table p (id int primary key); ${table()}; insert into t values (1, 9);
       alter table t add foreign key (n) references p deferrable initially deferred not valid`,
      remove,
      'would not accept',
    ],
    [
      'a new row that adopts orphans',
      `${table()}; create table child (parent int); insert into child values (5);
       alter table child add foreign key (parent) references t not valid`,
      'insert_t_one(object: {id: 5}) { id }',
      'refer to a new row',
    ],
    [
      'a cascade that is switched off',
      `${table()}; ${child('on delete cascade')}; insert into t values (1, 1); insert into child values (1, 1);
       alter table t disable trigger all`,
      remove,
      'disabled',
    ],
    [
      'a cascade into a table with a rule',
      `${table()}; ${child('on delete cascade')}; insert into t values (1, 1); insert into child values (1, 1);
       create table trail (id int); create rule trail as on delete to child do also insert into trail values (old.id)`,
      remove,
      'cascades to child, and it has a rule',
    ],
  ],
  mysql: [
    ...mysqlFamily,
    ['half of a surrogate pair', `${table('c varchar(4)')}; insert into t values (1, 1, x'eda080')`, remove],
    [
      'a row that was let past a check',
      `${table('check (n > 0)')}; set check_constraint_checks = 0; insert into t values (1, -1)`,
      remove,
      'would not accept',
    ],
    [
      'a table with history',
      `${table()} with system versioning; insert into t values (1, 1)`,
      remove,
      'system-versioned',
    ],
  ],
  mysql8: [
    ...mysqlFamily,
    [
      'a date within a document',
      `${table('j json')}; insert into t values (1, 1, json_object('day', date '2024-03-05'))`,
      remove,
      'exactly',
    ],
  ],
  sqlite: [
    [
      'text that is not well-formed, and a negative zero',
      `${table('a text, z')}; insert into t values (1, 1, cast(x'61ff62' as text), -0.0)`,
      remove,
    ],
    ['an orphan', `pragma foreign_keys = off; ${orphan()}`, remove, 'would not accept'],
    [
      'an orphan under a deferred key',
      `pragma foreign_keys = off; ${orphan('deferrable initially deferred')}`,
      remove,
      'would not accept',
    ],
    [
      'a row that was let past a check',
      `pragma ignore_check_constraints = on; ${table('check (n > 0)')}; insert into t values (1, -1)`,
      remove,
      'would not accept',
    ],
    [
      'a cascade that ignores case',
      `${table('code text collate nocase unique')}; insert into t values (1, 1, 'a');
       create table child (id int primary key, code text references t (code) on delete cascade); insert into child values (1, 'A')`,
      remove,
      'compare by other rules',
    ],
    [
      'a cascade that reaches a number stored as text',
      `create table t (id integer primary key, n int); insert into t values (1, 1);
       create table child (id int primary key, parent references t on delete cascade); insert into child values (1, '1')`,
      remove,
      'compare by other rules',
    ],
    [
      'a cascade to rows whose primary key is null',
      `${table()}; ${child('on delete cascade')}; alter table child add note; insert into t values (1, 1);
       insert into child values (null, 1, 'a'), (null, 1, 'b')`,
      remove,
      'a null in its primary key',
    ],
    [
      'a new row that adopts orphans',
      `pragma foreign_keys = off; ${table()}; create table child (parent references t); insert into child values ('5')`,
      'insert_t_one(object: {id: 5}) { id }',
      'refer to a new row',
    ],
    [
      'a new row that adopts orphans under a deferred key',
      `pragma foreign_keys = off; ${table()}; ${child('deferrable initially deferred')}; insert into child values (1, 5)`,
      'insert_t_one(object: {id: 5}) { id }',
      'refer to a new row',
    ],
    [
      'a new row beside those that a deferred key refers to',
      `${table()}; ${child('deferrable initially deferred')}; insert into t values (1, 1); insert into child values (1, 1)`,
      `${remove} a: insert_t(objects: [{id: 1}, {id: 5}]) { affected_rows }`,
    ],
  ],
}

const t = { id: 'int', n: 'int?' }

async function expectExactOrRefused(database, mutation, refusal) {
  const { before, ...outcome } = await (await serve(database, { t })).failLast(mutation)
  expect(outcome).toMatchObject({
    code: 'CONSTRAINT_VIOLATION',
    message: expect.stringContaining('gate'),
    undone: !refusal,
  })
  expect(outcome.after).toEqual(before)
  if (!refusal) return
  const refused = await (await serve(database, { t }, { gate: { trigger: true } })).failLast(mutation)
  expect(refused).toMatchObject({ code: 'NOT_UNDOABLE', message: expect.stringContaining(refusal) })
  expect(refused.after).toEqual(before)
}

describe.each(available(...Object.keys(cases)))('on %s', (engine) => {
  test.each([...everywhere, ...cases[engine]])('%s', async (_, definitions, mutation, refusal = undefined) => {
    await expectExactOrRefused(await databaseWith(engine, definitions), mutation, refusal)
  })
})

test.runIf(has('postgres', 'postgresNoPrepare'))('a user who may delete a row, and not insert one', async () => {
  const database = await createDatabaseWithUser('postgres')
  await database.sql(`${table()}; insert into t values (1, 1);
    grant select, update, delete on t to USER; grant create on schema public to USER`)
  await expectExactOrRefused(database, remove, 'a privilege that is missing')
})

test.runIf(has('postgres', 'postgresNoPrepare'))('a user who may insert a row, and not delete one', async () => {
  const database = await createDatabaseWithUser('postgres')
  await database.sql(`${table()}; ${child('')};
    grant select, insert, update on t to USER; grant create on schema public to USER`)
  await expectExactOrRefused(database, 'insert_t_one(object: {id: 1}) { id }', 'a privilege that is missing')
})

test.each(available('postgres', 'sqlite'))('new rows with new children are undone, on %s', async (engine) => {
  const database = await databaseWith(engine, `${table()}; ${child('')}`)
  const { failLast } = await serve(database, { t, child: { id: 'int', parent: 'int' } })
  const { before, ...outcome } = await failLast(
    'insert_t_one(object: {id: 1}) { id } insert_child_one(object: {id: 7, parent: 1}) { id }',
  )
  expect(outcome).toMatchObject({ undone: true, after: before })
})

test.runIf(has('postgres', 'postgresNoPrepare'))('an insert does not read a child table for each row', async () => {
  const database = await databaseWith(
    'postgres',
    `${table()}; ${child('on delete cascade')}; create table stock (id int primary key, n int); insert into stock values (1, 1)`,
  )
  const { mutateBoth, federation } = await serve(database, { t, stock: t })
  const objects = Array.from({ length: 50 }, (_, id) => `{id: ${id}}`)
  await mutateBoth(
    `update_stock_by_pk(pk_columns: {id: 1}, _inc: {n: 1}) { id } insert_t(objects: [${objects}]) { affected_rows }`,
  )
  // A session reports its statistics when it ends, at the latest.
  await federation.close()
  const statistic = async (name, of) =>
    Number((await database.sql(`select ${name} as n from pg_stat_user_tables where relname = '${of}'`))[0].n)
  await vi.waitFor(async () => expect(await statistic('n_tup_ins', 't')).toBe(50), 20_000)
  expect(await statistic('seq_scan', 'child')).toBeLessThan(5)
})

test.each(available('mysql', 'mysql8'))('an invisible column that the user may not read, on %s', async (engine) => {
  const database = await createDatabaseWithUser(engine)
  await database.sql(`${table('secret int invisible')}; insert into t (id, n, secret) values (1, 1, 7);
    grant select (id, n), insert (id, n), update (n), delete on t to USER; grant create, trigger on USER.* to USER;
    grant all on entente_markers to USER; grant all on entente_ticket to USER`)
  await expectExactOrRefused(database, remove, 'may not read all its columns')
})

test.runIf(has('mysql8', 'postgresNoPrepare'))('a table without transactions keeps its generated key', async () => {
  const database = await databaseWith(
    'mysql8',
    `create table t (id int, n int, ${generated} primary key) engine = MyISAM; insert into t (id, n) values (1, 1)`,
  )
  const { code, before, after } = await (await serve(database, { t })).failLast(increment)
  expect([code, after]).toEqual(['NOT_UNDOABLE', before])
})

test.runIf(has('mysql', 'postgresNoPrepare')).each([
  ['an invalid enum', `e enum('a')`, `insert ignore into t values (1, 1, 'x')`],
  ['a broken check', 'check (n > 0)', 'set check_constraint_checks = 0; insert into t values (1, -1)'],
])('a table without transactions is not written where it holds %s', async (_, more, rows) => {
  const database = await databaseWith('mysql', `${table(more)} engine = MyISAM; ${rows}`)
  const { code, before, after } = await (await serve(database, { t })).failLast(remove)
  expect([code, after]).toEqual(['NOT_UNDOABLE', before])
})

describe.each(available('mysql', 'mysql8'))('a cascade into a database that the user cannot see, on %s', (engine) => {
  test.each([
    ['with', 'grant process on *.* to USER', 'cannot see'],
    ['without', 'select 1', engine === 'mysql' ? 'PROCESS' : 'cannot see'],
  ])('%s the PROCESS privilege', async (_, grant, refusal) => {
    const database = await createDatabaseWithUser(engine)
    await database.sql(`${table()}; insert into t values (1, 1); grant all on USER.* to USER; ${grant};
      create database USER_other; create table USER_other.child (id int primary key,
        foreign key (id) references USER.t (id) on delete cascade); insert into USER_other.child values (1)`)
    atEnd(() => database.sql('drop database USER_other'))
    await expectExactOrRefused(database, remove, refusal)
    expect(await database.sql('select id from USER_other.child')).toEqual([{ id: 1 }])
  })
})
