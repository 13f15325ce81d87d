/** The owners alter their tables while Entente serves them. */
import { rmSync } from 'node:fs'
import { describe, expect, test, vi } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { listening, open, withLog } from '../support/federation.ts'
import { available, databaseWith, familyOf, serve } from './support.ts'

const soon = (check) => vi.waitFor(check, { timeout: 15_000, interval: 100 })

const retype = (engine, table, column, type) =>
  familyOf(engine) === 'postgres'
    ? `alter table ${table} alter ${column} type ${type}`
    : `alter table ${table} modify ${column} ${type}`

describe.each(available('postgres', 'mysql', 'mysql8', 'sqlite'))('on %s', (engine) => {
  const accounts = () =>
    databaseWith(
      engine,
      `create table account (id int primary key, n int, spare int);
       insert into account values (1, 0, 7), (2, 0, 7), (3, 0, 7)`,
    )
  const remove = (id) => `delete_account_by_pk(id: ${id}) { id }`

  test('an undo restores a new column and a new child table, and does without a dropped column', async () => {
    const database = await accounts()
    const { failLast } = await serve(database, { account: { id: 'int', n: 'int' } })
    await failLast(remove(1))
    for (const change of [
      `alter table account add note varchar(9); update account set note = 'kept'`,
      `create table card (id int primary key, account int, foreign key (account) references account (id) on delete cascade);
       insert into card values (1, 1), (2, 1)`,
      `create table stamp (id int primary key, card int, foreign key (card) references card (id) on delete set null);
       insert into stamp values (1, 2)`,
      'alter table card add colour int; update card set colour = 5',
      'alter table account drop column spare',
    ]) {
      await database.sql(change)
      const { before, ...outcome } = await failLast(remove(1))
      expect(outcome, change).toMatchObject({ code: 'CONSTRAINT_VIOLATION', undone: true })
      expect(outcome.after, change).toEqual(before)
    }
  })

  test('a new trigger keeps its source from committing first', async () => {
    const database = await accounts()
    const { failLast } = await serve(database, { account: { id: 'int', n: 'int' } })
    expect(await failLast(remove(1))).toMatchObject({ undone: true })
    await database.sql('create table trail (id int)')
    await database.sql(
      familyOf(engine) === 'postgres'
        ? `create function trail() returns trigger language plpgsql as 'begin insert into trail values (old.id); return null; end';
           create trigger trail after delete on account for each row execute function trail()`
        : 'create trigger trail after delete on account for each row begin insert into trail values (old.id); end; select 1',
    )
    const { before, after, undone } = await failLast(remove(1))
    expect([after, undone]).toEqual([before, false])
  })

  test('an insert gets a default that was just added', async () => {
    const database = await accounts()
    const { mutate } = await serve(database, { account: { id: 'int', n: 'int?' } })
    await mutate('insert_account_one(object: {id: 4}) { n }')
    await database.sql(
      engine === 'sqlite'
        ? 'drop table account; create table account (id int primary key, n int default 9)'
        : 'alter table account alter n set default 9',
    )
    expect(await mutate('insert_account(objects: [{id: 5}, {id: 6, n: 1}]) { returning { n } }')).toEqual({
      insert_account: { returning: [{ n: 9 }, { n: 1 }] },
    })
  })

  test('a renamed column degrades its entity alone, visibly, until it is back', async () => {
    const database = await accounts()
    const lines = []
    const log = (fields, message) => lines.push({ message, ...fields })
    const logger = { debug() {}, info: log, warn: log, error: log }
    const { federation, query } = await serve(database, { account: { id: 'int', n: 'int' } }, { logger })
    await query('{ account { n } }')
    const get = await listening(federation)
    const ready = async () => (await get('/readyz')).json()
    expect(await ready()).toMatchObject({ status: 'ok' })

    await database.sql('alter table account rename column n to m')
    const problem = { entity: 'account', source: 'main', table: 'account', error: expect.stringContaining('"n"') }
    await soon(() => expect(lines).toContainEqual({ message: 'an entity does not fit its table', ...problem }))
    expect(await ready()).toMatchObject({ status: 'degraded', entities: [problem] })
    const metrics = await (await get('/metrics')).text()
    expect(metrics).toContain('entente_entity_degraded{entity="account"} 1')
    expect(metrics).toContain('entente_entity_degraded{entity="gate"} 0')
    await expect(query('{ account { n } }')).rejects.toMatchObject({ code: 'BAD_CONFIG' })
    expect((await query('{ gate { id } }')).gate).toHaveLength(2)

    await database.sql('alter table account rename column m to n')
    expect((await query('{ account { n } }')).account).toHaveLength(3)
    expect(await ready()).toMatchObject({ status: 'ok' })

    await database.sql('drop table account')
    await soon(async () =>
      expect(await ready()).toMatchObject({ status: 'degraded', entities: [{ entity: 'account' }] }),
    )
  })

  describe.runIf(engine !== 'sqlite')('with a changed type', () => {
    const prices = () =>
      databaseWith(
        engine,
        `create table price (id int primary key, amount decimal(8, 2), label varchar(4));
         insert into price values (1, 10, 'a'), (2, 10, 'b')`,
      )
    const price = { id: 'bigint', amount: 'numeric', label: 'string' }

    test.each(['auto', 'compensate'])('a write is not rounded to the new scale, with commit: %s', async (commit) => {
      const database = await prices()
      const { mutate, mutateBoth } = await serve(database, { price }, { commit })
      const add = (amount) => `update_price_by_pk(pk_columns: {id: 1}, _inc: {amount: "${amount}"}) { id }`
      await mutate(add('1'))
      await database.sql(retype(engine, 'price', 'amount', 'decimal(8, 1)'))
      await expect(mutateBoth(add('0.05'))).rejects.toMatchObject({ code: 'BAD_INPUT' })
      expect(await database.sql('select amount from price where id = 1')).toEqual([{ amount: '11.0' }])
    })

    test('writes use the wider columns at once', async () => {
      const database = await prices()
      const { mutate } = await serve(database, { price })
      const relabel = (id, label) =>
        mutate(`update_price_by_pk(pk_columns: {id: "${id}"}, _set: {label: "${label}"}) { label }`)
      await relabel(1, 'c')
      await database.sql(retype(engine, 'price', 'label', 'varchar(20)'))
      expect(await relabel(1, 'a longer one')).toEqual({ update_price_by_pk: { label: 'a longer one' } })
      await database.sql(`${retype(engine, 'price', 'id', 'bigint')}; update price set id = 5000000000 where id = 2`)
      expect(await relabel(5000000000, 'far')).toEqual({ update_price_by_pk: { label: 'far' } })
    })

    test('queries come to find the values that only the wider columns hold', async () => {
      const database = await prices()
      const { query } = await serve(database, { price })
      const find = () =>
        query('{ price_by_pk(id: "5000000000") { label } price(where: {amount: {_eq: "1.2345"}}) { label } }')
      expect(await find()).toEqual({ price_by_pk: null, price: [] })
      await database.sql(`${retype(engine, 'price', 'id', 'bigint')}; ${retype(engine, 'price', 'amount', 'decimal(10, 4)')};
        insert into price values (5000000000, 1.2345, 'new')`)
      await soon(async () => expect(await find()).toEqual({ price_by_pk: { label: 'new' }, price: [{ label: 'new' }] }))
    })
  })
})

test.runIf(has('mysql', 'postgresNoPrepare'))(
  'a table that has lost its transactions is undone, not rolled back',
  async () => {
    const database = await databaseWith(
      'mysql',
      'create table t (id int primary key, n int); insert into t values (1, 0)',
    )
    const { mutate, failLast } = await serve(database, { t: { id: 'int', n: 'int' } }, { commit: 'auto' })
    const add = 'update_t_by_pk(pk_columns: {id: 1}, _inc: {n: 1}) { id }'
    await mutate(add)
    await database.sql('alter table t engine = MyISAM')
    const { before, after, undone } = await failLast(add)
    expect([after, undone]).toEqual([before, true])
  },
)

test.runIf(has('postgres', 'postgresNoPrepare'))("a default's function that comes to write is noticed", async () => {
  const database = await databaseWith(
    'postgres',
    `create table counter (n int); insert into counter values (0);
     create function take_number() returns int language sql stable as 'select 1';
     create table t (id int primary key, n int default take_number())`,
  )
  const { failLast } = await serve(database, { t: { id: 'int', n: 'int' } })
  const insert = 'insert_t_one(object: {id: 1}) { id }'
  expect(await failLast(insert)).toMatchObject({ undone: true })
  await database.sql(
    `create or replace function take_number() returns int language sql as 'update counter set n = n + 1 returning n'`,
  )
  const { before, after, undone } = await failLast(insert)
  expect([after, undone]).toEqual([before, false])
})

test.runIf(has('postgres', 'postgresNoPrepare')).each([
  ['partition', 'partition by range (id); create table part partition of t default'],
  ['child table', '; create table part () inherits (t)'],
])('a new trigger on one %s is noticed at once', async (_, rest) => {
  const database = await databaseWith(
    'postgres',
    `create table t (id int primary key, n int) ${rest}; insert into part values (1, 0);
     create function twice() returns trigger language plpgsql as 'begin new.n = new.n * 2; return new; end'`,
  )
  const t = { fields: { id: 'int', n: 'int' }, rules: { small: { check: { n: { _lt: 10 } } } } }
  const { mutate } = await serve(database, { t }, { commit: 'auto' })
  const update = () => mutate('update_t_by_pk(pk_columns: {id: 1}, _set: {n: 6}) { id }')
  for (let times = 0; times < 3; times++) await update()
  await database.sql('create trigger twice before update on part for each row execute function twice()')
  await expect(update()).rejects.toMatchObject({ code: 'RULE_VIOLATION' })
})

test.runIf(has('postgres'))('a transaction that takes a ticket notices a change made since its snapshot', async () => {
  const { sql, url } = await createDatabase('postgres')
  await sql(`create table a (id int primary key); create table b (id int primary key, n numeric(8, 2));
    insert into b values (1, 10)`)
  const entity = (table, fields) => ({ key: ['id'], fields: { id: 'int', ...fields }, from: { source: 'main', table } })
  const federation = await open({
    sources: { main: { url, ordering: 'ticket' } },
    entities: { a: entity('a', {}), b: entity('b', { n: 'numeric' }) },
  })
  await federation.find('b')
  const changes = ['alter table b alter n set default 5']
  const row = await federation.transaction(async (tx) => {
    await tx.insert('a', [{ id: 1 }])
    for (const change of changes.splice(0)) await sql(change)
    await tx.insert('b', [{ id: 2, n: '1' }])
    return tx.get('b', { id: 2 })
  })
  expect(row).toEqual({ id: 2, n: '1' })
  expect(federation.internals.engine.sources.known('main', { table: 'b' }).columns[1].default).toBe('5')
})

test('/readyz and the metrics tell of a decision log that was deleted', async () => {
  const { url } = await databaseWith('sqlite', 'create table t (id int primary key)')
  const t = { key: ['id'], fields: { id: 'int' }, from: { source: 'main', table: 't' } }
  const config = withLog({ sources: { main: { url } }, entities: { t } })
  const get = await listening(await open(config))
  expect(await (await get('/metrics')).text()).toContain('entente_log_writable 1')
  rmSync(config.transactions.log.slice('sqlite:'.length))
  await soon(async () =>
    expect(await (await get('/readyz')).json()).toMatchObject({
      status: 'degraded',
      log: expect.stringContaining('removed'),
    }),
  )
  expect(await (await get('/metrics')).text()).toContain('entente_log_writable 0')
})

test.runIf(has('postgres'))(
  'a PostgreSQL connection that has checked a table notices its next change at once',
  async () => {
    const database = await databaseWith(
      'postgres',
      `create table item (id int primary key, n numeric(8, 2) default 1);
     create function twice() returns trigger language plpgsql as 'begin new.n = new.n * 2; return new; end'`,
    )
    const fields = { id: 'int', n: { type: 'numeric', scale: 2 } }
    const federation = await open({
      sources: { shop: { url: database.url, pool: 1 } },
      entities: { item: { key: ['id'], fields, from: { source: 'shop', table: 'item' } } },
    })
    let id = 0
    const insert = async (more = '') =>
      (await federation.data(`mutation { row: insert_item_one(object: {id: ${++id} ${more}}) { n } }`)).row.n
    for (const [change, expected] of [
      ['analyze item', 1],
      ['alter table item alter n set default 3', 3],
      ['create trigger twice before insert on item for each row execute function twice()', 6],
      ['alter table item rename to old; create table item (id int primary key, n numeric(8, 2) default 4)', 4],
    ]) {
      for (let times = 0; times < 3; times++) await insert()
      await database.sql(change)
      expect(Number(await insert()), change).toBe(expected)
    }
    await insert()
    await database.sql('alter table item alter n type numeric(8, 1)')
    await expect(insert(', n: "0.05"')).rejects.toMatchObject({ code: 'BAD_INPUT' })
  },
)
