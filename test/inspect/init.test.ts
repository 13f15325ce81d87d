import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { openFederation } from 'entente-db'
import { beforeAll, describe, expect, test } from 'vitest'
import { loadCatalog } from '../../src/catalog/load.ts'
import { UrlWriter } from '../../src/inspect/init/urls.ts'
import { run } from '../support/command.ts'
import { atEnd, createDatabase, has, scratchFolder } from '../support/databases.ts'
import { createDatabases } from '../support/tables.ts'
import { briefly, reportOn } from './support.ts'

describe.runIf(has('postgres', 'mysql', 'mongo'))('on databases that were not made for it', () => {
  const folder = scratchFolder()
  const path = join(folder, 'federation.config.ts')
  let args, result, text, federation

  const data = async (query) => {
    const { data, errors } = await federation.graphql(query)
    expect(errors).toBeUndefined()
    return data
  }

  beforeAll(async () => {
    const { pg, my, lite, docs, sources } = await createDatabases({
      pg: 'postgres',
      my: 'mysql',
      lite: 'sqlite',
      docs: 'mongo',
    })
    await pg.sql(`
      create type mood as enum ('sad', 'glad');
      create table customer (id serial primary key, name text not null, state text, boss_id int references customer);
      create table profile (customer_id int primary key references customer, bio text);
      create table invoice (id int primary key, customer_id int not null references customer, total numeric(8, 2));
      create table parcel (id int primary key, sender int references customer, recipient_id int references customer);
      create table exotic (id uuid primary key, p point, i interval, a int[], m mood, r int4range, t time, ip inet, x xml);
      create table "Order Details" ("line #" int primary key, "a b" text, a_b text, "año" int, "2nd" int, "__proto__" int,
                                    "_or" int, "名前" text, "it's\n*/ \\" text, "constructor" text);
      create table audit (at timestamp, what text);
      create table badge (code text not null unique, label text);
      create view big as select id, total from invoice where total > 5;
      create schema old; create table old.customer (id int primary key);
      create table branch (id int primary key, region text not null, city text);
      create table rate (currency text primary key, amount int, note text);
      insert into customer (name, state, boss_id) values ('Ada', 'HGO', null), ('Bo', 'HGO', 1), ('Cy', 'GRO', 1);
      insert into profile values (1, 'first');
      insert into invoice values (1, 1, 9.5), (2, 1, 3);
      insert into parcel values (1, 1, 2);
      insert into exotic values (gen_random_uuid(), '(1,2)', '1 day', '{1,2}', 'glad', '[1,3)', '10:00', '10.0.0.1', '<a/>');
      insert into "Order Details" values (1, 'blank', 'bar', 2024, 2, 3, 4, 'name', 'odd', 'made');
      insert into audit values ('2024-01-01', 'x'), ('2024-01-02', 'x');
      insert into branch values (1, 'N', 'Tula'), (2, 'N', 'Apan');
      insert into rate values ('MXN', 1, null), ('USD', 17, null)`)
    await my.sql(`
      create table branch (id int primary key, region varchar(9) not null, city varchar(9));
      create table rates (currency char(3) primary key, amount int, note text);
      create table \`date\` (id bigint unsigned primary key, s set('a', 'b'), y year, b bit(1), g point, t time, j json);
      create table gone (id int primary key); create view broken as select * from gone; drop table gone;
      create table clientes (numero int primary key, nombre varchar(9));
      insert into clientes values (7, 'Ada'), (8, 'Bo'), (9, 'Cy');
      insert into branch values (3, 'S', 'Taxco'), (4, 'W', 'Colima');
      insert into rates values ('USD', 17, null), ('MXN', 1, null);
      insert into \`date\` values (18446744073709551615, 'a,b', 2024, 1, point(1, 2), '-10:00', '{"a": 1}')`)
    await lite.sql(`
      create table Shelves (aisle int, bay int, primary key (aisle, bay));
      create table boxes (id integer primary key, Aisle int, Bay int, packed_ms integer, loose, photo, open boolean, "" int, foreign key (aisle, bay) references SHELVES);
      create table stray (id integer primary key, lost_id int references nowhere);
      create table customers (id integer primary key, height real, weight real, shoe int);
      insert into customers values (1, 1.7, 60, 39), (2, 1.8, 80, 44);
      insert into Shelves values (1, 2); insert into boxes values (1, 1, 2, 1700000000000, 'any', x'ff', 't', 0)`)
    await docs.db
      .collection('notes')
      .insertMany([
        { note: {}, parts: [], customer_id: 1, state: 'open' },
        { note: 'text', parts: 'none', customer_id: 2, state: 'open' },
        ...Array.from({ length: 1500 }, () => ({ note: 4, customer_id: 2, state: 'done' })),
        { note: 5, parts: [{ sku: 1 }], late: true, address: { 'zip code': '42000' } },
      ])
    await docs.db.createCollection('empty')
    args = Object.entries(sources).map(([name, { url }]) => `${name}=${url}`)
    result = await run(folder, ['init', ...args])
    text = readFileSync(path, 'utf8').replace(/\n *\/\/ (?! |Likely)/g, ' ')
    federation = await openFederation(path)
    atEnd(() => federation.close())
  })

  test('the file passes the check, and every field of every entity reads', async () => {
    expect(result).toMatchObject({ code: 0, stderr: '' })
    expect(briefly(await reportOn(path, { examples: 1 }))).toEqual([])
    for (const { name, fields } of federation.internals.engine.catalog.entities.values()) {
      await data(`{ ${name}(limit: 2) { ${[...fields.keys()].join(' ')} } }`)
    }
  })

  test('foreign keys become relations in both directions', async () => {
    const { customer, boxes } = await data(`{
      customer: customer_by_pk(id: 1) {
        invoices(limit: 1) { total customer { name } } profile { bio } customers_by_boss(limit: 1) { boss { id } }
        parcels_by_sender { recipient { name } sender_customer { name } } parcels_by_recipient { id }
      }
      boxes { Shelf { boxes { id } } } }`)
    expect(customer).toEqual({
      invoices: [{ total: '9.50', customer: { name: 'Ada' } }],
      profile: { bio: 'first' },
      customers_by_boss: [{ boss: { id: 1 } }],
      parcels_by_sender: [{ recipient: { name: 'Bo' }, sender_customer: { name: 'Ada' } }],
      parcels_by_recipient: [],
    })
    expect(boxes).toEqual([{ Shelf: { boxes: [{ id: 1 }] } }])
  })

  test('odd names are made legal, and can be written', async () => {
    const fields = 'line a_b a_b_2 ano _2nd proto or column_8 it_s constructor'
    const { row } = await data(
      `mutation { row: update_Order_Details_by_pk(pk_columns: {line: 1}, _inc: {ano: 1}) { ${fields} } }`,
    )
    expect(Object.values(row)).toEqual([1, 'bar', 'blank', 2025, 2, 3, 4, 'name', 'odd', 'made'])
    expect(await data('{ old_customer { id } pg_branch(limit: 1) { id } my_branch(limit: 1) { id } }')).toEqual({
      old_customer: [],
      pg_branch: [{ id: 1 }],
      my_branch: [{ id: 3 }],
    })
  })

  test('unknown types read as text, and a column gets a type that holds its values', async () => {
    expect(await data('{ exotic { p i a m r t ip x } date { id s t } boxes { packed_ms loose photo open } }')).toEqual({
      exotic: [{ p: '(1,2)', i: '1 day', a: '{1,2}', m: 'glad', r: '[1,3)', t: '10:00:00', ip: '10.0.0.1', x: '<a/>' }],
      date: [{ id: '18446744073709551615', s: 'a,b', t: '-10:00:00' }],
      boxes: [{ packed_ms: '1700000000000', loose: 'any', photo: '\\xff', open: 't' }],
    })
  })

  test('no field of a collection is lost to an empty first value, or by coming late', async () => {
    const rows = await federation.find('notes', { order_by: { _id: 'asc' } })
    expect([rows[0], rows[1], rows.at(-1)]).toMatchObject([
      { note: {}, parts: [], late: null },
      { note: 'text', parts: 'none' },
      { note: 5, parts: [{ sku: 1 }], late: true, address_zip_code: '42000' },
    ])
  })

  test('what has no key, or cannot be read, is reported; a unique column serves as a key', async () => {
    expect(result.stdout).toContain('pg.audit is left out: this table has no key; (at) is unique in the 2 sampled rows')
    expect(result.stdout).toContain('lite.boxes has a column with no name')
    expect(result.stdout).toContain('pg.big is left out: this view has no key')
    expect(result.stdout).toContain('my.broken is left out, since it cannot be read')
    expect(await data('{ badge_by_pk(code: "x") { label } }')).toEqual({ badge_by_pk: null })
    const edited = join(folder, 'edited.ts')
    writeFileSync(
      edited,
      readFileSync(path, 'utf8').replace(/\/\/ big: \{.*?\/\/ \},/s, (block) => block.replaceAll('// ', '')),
    )
    expect((await loadCatalog(edited)).entities.get('big').key).toMatchObject([{ name: 'id' }])
  })

  test('fragments, links, synonyms and homonyms are proposed with their evidence', () => {
    expect(text.match(/Likely [^;]*?(?=;| share)/g).sort()).toEqual([
      'Likely copies: pg.rate and my.rates',
      'Likely homonyms: pg.customer.state and docs.notes.state',
      'Likely horizontal fragments: pg.branch and my.branch',
      'Likely link: docs.notes.customer_id refers to lite.customers.id',
      'Likely link: docs.notes.customer_id refers to pg.customer.id',
      'Likely synonyms: pg.customer.name and my.clientes.nombre',
      'Likely vertical fragments: pg.customer and lite.customers',
    ])
    expect(text).toContain('the names agree, and 2 of 2 sampled values are there')
    expect(text).toContain("{ source: 'my', table: 'branch', where: { region: { _nin: ['N'] } } }")
    expect(text).toContain("customer: { one: 'customer', on: { customer_id: 'id' } },")
  })

  test.each(['yaml', 'json'])('a %s file says the same', async (extension) => {
    const { stdout } = await run(folder, ['init', ...args, '-o', `other.${extension}`, '--json'])
    const outline = ({ entities }) =>
      [...entities.values()].map(({ name, fields, relations, from }) => [
        name,
        fields,
        [...relations.keys()],
        [...from.mappings.values()].map(({ columns }) => columns),
      ])
    expect(outline(await loadCatalog(join(folder, JSON.parse(stdout).file)))).toEqual(
      outline(federation.internals.engine.catalog),
    )
  })
})

test.runIf(has('mysql'))('a password goes to .env, and nowhere else', async () => {
  const { sql, name, url } = await createDatabase('mysql')
  const password = 'p@ss/w#rd$1 "x'
  await sql(`create table t (id int primary key); insert into t values (1)`)
  for (const user of [`${name}@'%'`, `${name}@localhost`]) {
    await sql(`create user ${user} identified by ?; grant select on ${name}.* to ${user}`, [password])
    atEnd(() => sql(`drop user ${user}`))
  }
  const folder = scratchFolder()
  const { code, stdout, stderr } = await run(folder, [
    'init',
    `my-shop=MySQL://${name}:${password}@${new URL(url).host}/${name}?allowPublicKeyRetrieval=true`,
  ])
  const text = readFileSync(join(folder, 'federation.config.ts'), 'utf8')
  expect([code, stderr]).toEqual([0, ''])
  expect(text).toContain(':${MY_SHOP_PASSWORD}@')
  expect(text + stdout).not.toMatch(/p@ss|p%40ss/)
  expect(statSync(join(folder, '.env')).mode & 0o077).toBe(0)
  expect((await run(folder, ['query', '{ t { id } }', '--json'])).stdout).toBe('{"data":{"t":[{"id":1}]}}\n')
})

test.each([
  ['postgres://app:a%40b@db/x', 'postgres://app:${DB_PASSWORD_2}@db/x', ['a%40b']],
  ['postgres://app:taken@db/x', 'postgres://app:${DB_PASSWORD}@db/x', []],
  ['postgres://db:5432/x?user=a@b&password=c#d', 'postgres://db:5432/x?user=a@b&password=${DB_PASSWORD_2}', ['c%23d']],
  ['mongodb://app:a@b@${HOST}/x', 'mongodb://app:${DB_PASSWORD_2}@${HOST}/x', ['a%40b']],
  ['mysql://app:${MINE}@db/x', 'mysql://app:${MINE}@db/x', []],
  ['${URL}', '${URL}', []],
])('the URL %s is written as %s', (given, written, secrets) => {
  const writer = new UrlWriter({ DB_PASSWORD: 'taken' }, '.')
  expect([writer.template('db', given), [...writer.secrets.values()]]).toEqual([written, secrets])
})

test('a file in another folder finds its database, and nothing is written over or after a failure', async () => {
  const { sql, path } = await createDatabase('sqlite')
  await sql('create table t (id integer primary key)')
  const folder = dirname(path)
  const init = (...more) => run(folder, ['init', `a=sqlite:${basename(path)}`, ...more])
  expect((await init('-o', 'conf/f.mjs')).code).toBe(0)
  expect((await reportOn(join(folder, 'conf/f.mjs'))).findings).toEqual([])
  const refused = await Promise.all([
    init('-o', 'conf/f.mjs'),
    init('b=sqlite:absent.db'),
    init('mysql://u:secret@db/x'),
  ])
  expect(refused.map(({ code, stderr }) => [code, stderr])).toEqual([
    [1, expect.stringContaining('--force')],
    [1, expect.stringMatching(/^SOURCE_UNAVAILABLE: .*absent\.db/)],
    [2, 'error: argument 2 is not NAME=URL, as in shop=postgres://localhost/shop\n'],
  ])
  expect(existsSync(join(folder, 'federation.config.ts'))).toBe(false)
})
