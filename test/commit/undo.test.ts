import { beforeAll, describe, expect, it } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { withLog } from '../support/federation.ts'
import { canStart, startServer } from '../support/servers.ts'
import { createTable, storedIn } from '../support/tables.ts'
import { allKinds, createBank, eventually, hasKinds, kinds, newAccount, openWatched } from './support/banks.ts'
import { doomedAt } from './support/doomed.ts'
import { exhaustive } from './support/mixes.ts'
import { startVictim } from './support/processes.ts'

const refused = 'CONSTRAINT_VIOLATION'

/** Runs the fields, checks that they changed what `dump` shows, and that the undo then puts all of it back. */
async function expectExactUndo({ undo }, dump, fields) {
  const before = await dump()
  let meanwhile = before
  expect(await undo(fields, async () => (meanwhile = await dump()))).toBe(refused)
  expect(meanwhile).not.toEqual(before)
  expect(await dump()).toEqual(before)
}

const accountsAt = ({ db }) => ({
  account: {
    fields: { id: 'int', balance: 'int', note: 'string?' },
    columns: { id: db ? '_id' : 'id', balance: 'balance', note: 'note' },
  },
})

const dumpOf = ({ db, sql }) =>
  db ? db.collection('account').find({}, { raw: true }).sort('_id').toArray() : sql('select * from account order by id')

const add = (id, amount, alias = `add${id}`) =>
  `${alias}: update_account_by_pk(pk_columns: {id: ${id}}, _inc: {balance: ${amount}}) { id }`

describe.each(allKinds.filter((kind) => kind !== 'mysql' && kind !== 'postgres'))('undo at %s', (kind) => {
  let bank = null
  let doomed = null
  beforeAll(async () => {
    bank = await createBank(kind)
    doomed = await doomedAt(bank, accountsAt(bank))
  })
  const account = () => newAccount([bank])

  async function manyWrites() {
    const [often, again] = [await account(), await account()]
    return `${Array.from({ length: 12 }, (_, index) => add(often, 1, `inc${index}`)).join(' ')}
      fresh: insert_account_one(object: {id: 9000, balance: 1}) { id } ${add(9000, 5)}
      delete_account_by_pk(id: ${again}) { id }
      again: insert_account_one(object: {id: ${again}, balance: 7, note: "new"}) { id }`
  }

  it('restores rows that were written many times, inserted and updated, deleted and inserted', async () => {
    await expectExactUndo(doomed, () => dumpOf(bank), await manyWrites())
  })

  it.runIf(exhaustive || kind === 'myisam')('restores them after kill -9 in the middle of the undo', async () => {
    const config = withLog({ ...doomed.config, transactions: {} })
    const text = doomed.mutationOf(await manyWrites())
    const before = await dumpOf(bank)
    const victim = await startVictim(config)
    const refuseAt = `before ${doomed.last.name}.commit #1`
    expect(await victim.ask({ id: 1, text, refuseAt, haltAt: 'after first.swap #9' })).toMatchObject({ halted: true })
    await victim.kill()
    expect(await dumpOf(bank)).not.toEqual(before)
    const { coordinator } = await openWatched(config)
    await eventually(async () => (await coordinator.recover()).transactions).toEqual([])
    expect(await dumpOf(bank)).toEqual(before)
  })

  it('restores a changed key, and the row that an upsert updated', async () => {
    const [moved, upserted] = [await account(), await account()]
    await expectExactUndo(
      doomed,
      () => dumpOf(bank),
      `update_account_by_pk(pk_columns: {id: ${moved}}, _set: {id: 9001}) { id }
       insert_account(objects: [{id: ${upserted}, balance: 1}, {id: ${moved}, balance: 2}],
         on_conflict: {constraint: account_pkey, update_columns: [balance]}) { affected_rows }`,
    )
  })

  it('passes a unique value on from row to row in the order of an upsert, and back', async () => {
    const rows = [1, 2, 3].map((id) => [id, id])
    const key = bank.db ? '_id' : 'id'
    await createTable(bank, 'seat', { [key]: 'integer primary key', place: 'integer unique' }, rows)
    await bank.db?.collection('seat').createIndex({ place: 1 }, { unique: true })
    if (kind === 'myisam') await bank.sql('alter table seat engine = MyISAM')
    const { undo } = await doomedAt(bank, {
      seat: { fields: { id: 'int', place: 'int' }, columns: { id: key, place: 'place' } },
    })
    const seats = () => storedIn(bank, 'seat', key, 'place')
    const upsert = `insert_seat(objects: [{id: 2, place: 4}, {id: 3, place: 2}, {id: 1, place: 3}],
      on_conflict: {constraint: seat_pkey, update_columns: [place]}) { affected_rows }`
    let meanwhile = []
    expect(await undo(upsert, async () => (meanwhile = await seats()))).toBe(refused)
    expect(meanwhile).toEqual(['1|3', '2|4', '3|2'])
    expect(await seats()).toEqual(['1|1', '2|2', '3|3'])
  })

  /** Two rows are debited, and a local application then changes the balance of one and the note of the other. */
  async function park(balance = 55) {
    const [same, other] = [await account(), await account()]
    const local = async () => {
      await bank.set(same, 'balance', balance)
      await bank.set(other, 'note', 'local')
    }
    expect(await doomed.undo(add(same, -10) + add(other, -10), local)).toBe('UNDO_CONFLICT')
    const { transactions } = await doomed.coordinator.list()
    expect(transactions).toMatchObject([{ state: 'parked', choices: ['keep', 'restore'] }])
    return { same, other, id: transactions[0].id }
  }

  it('keeps what a local application wrote since, and shows an operator both versions', async () => {
    const { same, other, id } = await park()
    expect(await bank.row(same)).toEqual({ balance: 55, note: null })
    expect(await bank.row(other)).toEqual({ balance: 100, note: 'local' })
    const balance = (digits) => ({ balance: expect.stringContaining(digits) })
    expect((await doomed.coordinator.show(id)).conflicts).toMatchObject([
      {
        source: 'first',
        table: { table: 'account' },
        before: balance('100'),
        written: balance('90'),
        found: balance('55'),
      },
    ])
    expect(await doomed.federation.data(`{ account_by_pk(id: ${same}) { balance } }`)).toEqual({
      account_by_pk: { balance: 55 },
    })
    await expect(doomed.coordinator.resolve(id, 'commit')).rejects.toThrow('choose keep or restore')
    await doomed.coordinator.resolve(id, 'keep')
    expect(await bank.row(same)).toEqual({ balance: 55, note: null })
    expect((await doomed.coordinator.list()).transactions).toEqual([])
  })

  it("restores the old value on an operator's word, in the written columns alone", async () => {
    const { same, id } = await park()
    await bank.set(same, 'note', 'later')
    await doomed.coordinator.resolve(id, 'restore')
    expect(await bank.row(same)).toEqual({ balance: 100, note: 'later' })
    expect(doomed.coordinator.counters.parked).toBe(0)
  })

  it('does not take a local credit that equals the debit for an undo', async () => {
    await doomed.coordinator.resolve((await park(100)).id, 'keep')
  })
})

describe.each(['postgresNoPrepare', 'mysql', 'sqlite'].filter((engine) => has(engine)))(
  'foreign keys at %s',
  (engine) => {
    let database = null
    let doomed = null
    beforeAll(async () => {
      database = await createDatabase(engine)
      await database.sql(`
      create table node (id integer primary key, parent integer, code integer unique,
        foreign key (parent) references node (id));
      create table owned (id integer primary key, node integer, label text,
        foreign key (node) references node (id) on delete cascade on update cascade);
      create table linked (id integer primary key, node integer,
        foreign key (node) references node (id) on delete set null on update cascade);
      insert into node values (1, null, 1), (2, 1, 2), (3, 2, 3), (4, null, 4), (5, null, 5), (6, null, 6);
      insert into owned values (1, 4, 'a'), (2, 4, 'b'), (3, 6, 'c');
      insert into linked values (1, 4), (2, 1)`)
      doomed = await doomedAt(database, { node: { fields: { id: 'int', parent: 'int?', code: 'int?' } } })
    })
    const dump = () =>
      Promise.all(['node', 'owned', 'linked'].map((table) => database.sql(`select * from ${table} order by id`)))
    const remove = (id) => `remove${id}: delete_node_by_pk(id: ${id}) { id }`

    it.each([
      [
        'a chain that was inserted',
        'insert_node(objects: [{id: 10}, {id: 11, parent: 10}, {id: 12, parent: 11}]) { affected_rows }',
      ],
      ['a chain that was deleted', [3, 2, 1].map(remove).join(' ')],
      ['the rows that a cascade deleted or nulled', remove(4)],
      ['the rows that followed a changed key', 'update_node_by_pk(pk_columns: {id: 4}, _set: {id: 40}) { id }'],
    ])('undo takes back %s', (_, fields) => expectExactUndo(doomed, dump, fields))

    async function expectParked(fields, local) {
      let afterLocal = null
      const meanwhile = async () => {
        await database.sql(local)
        afterLocal = await dump()
      }
      expect(await doomed.undo(fields, meanwhile)).toBe('UNDO_CONFLICT')
      expect(await dump()).toEqual(afterLocal)
      await doomed.coordinator.resolve((await doomed.coordinator.list()).transactions[0].id, 'keep')
    }

    it('undo does not cascade into a row that a local application added', () =>
      expectParked('insert_node_one(object: {id: 20}) { id }', "insert into owned values (20, 20, 'local')"))

    it('undo parks a row whose unique value a local application has taken', () =>
      expectParked(remove(5), 'insert into node values (50, null, 5)'))

    it('undo loses no dependent row when its parent cannot go back', () =>
      expectParked(
        'update_node_by_pk(pk_columns: {id: 6}, _set: {id: 60, code: 60}) { id }',
        'update node set code = 61 where id = 60',
      ))
  },
)

describe.runIf(has('postgresNoPrepare'))('undo at PostgreSQL', () => {
  it('restores every type exactly, mapped or not', async () => {
    const database = await createDatabase('postgresNoPrepare')
    await database.sql(`
      create table odd (id integer generated always as identity primary key, at timestamptz, doc json, n numeric,
        f float8, list text[], raw bytea, twice integer generated always as (id * 2) stored);
      insert into odd (at, doc, n, f, list, raw) values
        ('2024-03-31 02:30:00.000901+00', 'null', 'NaN', 0.1::float8 + 0.2, '{a,NULL}', '\\x00ff'),
        ('infinity', null, 1.500, '-0', '{}', ''), (null, '{"b": 1,  "a": 9007199254740993}', null, null, null, null)`)
    const doomed = await doomedAt(database, { odd: { fields: { id: 'int' } } })
    const dump = () => database.sql('select odd::text from odd order by id')
    await expectExactUndo(doomed, dump, 'delete_odd(where: {}) { affected_rows }')
  })

  it('parks a transaction whose undo breaks a deferred constraint', async () => {
    const database = await createDatabase('postgresNoPrepare')
    await database.sql(`create table parent (id integer primary key);
      create table child (parent integer references parent deferrable initially deferred)`)
    const { undo } = await doomedAt(database, { parent: { fields: { id: 'int' } } })
    const local = () => database.sql('insert into child values (1)')
    expect(await undo('insert_parent_one(object: {id: 1}) { id }', local)).toBe('UNDO_CONFLICT')
    expect(await database.sql('select id from parent')).toEqual([{ id: 1 }])
  })
})

describe.each(['mysqlCompensated', 'myisam'].filter((kind) => hasKinds(kind)))('values at %s', (kind) => {
  const { tableOptions = '' } = kinds[kind]
  let database = null
  let doomed = null
  beforeAll(async () => {
    database = await createDatabase('mysql')
    const stamped = `(id integer primary key, n integer, other integer,
      stamp timestamp(6) not null default current_timestamp(6) on update current_timestamp(6)) ${tableOptions}`
    await database.sql(`set sql_mode = '';
      create table shown ${stamped}; create table hidden ${stamped};
      insert into shown values (1, 0, 0, '2020-01-01 00:00:00.000901'), (2, 0, 0, '2020-01-01');
      insert into hidden select * from shown;
      create table odd (id integer primary key, day date, flag tinyint(1), at datetime(6), doc json, f float) ${tableOptions};
      insert into odd values (1, '0000-00-00', 12, '2024-03-31 02:30:00.000901', 'null', 0.1), (2, null, -1, null, null, null)`)
    doomed = await doomedAt(database, {
      shown: { fields: { id: 'int', n: 'int', stamp: 'timestamptz' } },
      hidden: { fields: { id: 'int', n: 'int' } },
      odd: { fields: { id: 'int', day: 'date?', flag: 'boolean', at: 'timestamp?', doc: 'json?' } },
    })
  })
  const dumpOfTable = (table) => () => database.sql(`select * from ${table} order by id`)
  const bump = (table, id, alias) => `${alias}: update_${table}_by_pk(pk_columns: {id: ${id}}, _inc: {n: 1}) { id }`

  it.each(['shown', 'hidden'])('undo brings back a time stamp that is %s', (table) =>
    expectExactUndo(doomed, dumpOfTable(table), bump(table, 1, 'once') + bump(table, 1, 'twice')),
  )

  it("undo keeps the time stamp of a local application's write to another column", async () => {
    const local = () => database.sql("update hidden set other = 1, stamp = '2030-01-01' where id = 2")
    expect(await doomed.undo(bump('hidden', 2, 'once'), local)).toBe(refused)
    expect((await dumpOfTable('hidden')())[1]).toMatchObject({ n: 0, other: 1, stamp: expect.stringMatching(/^2030/) })
  })

  it.each([
    ['an update', 'update_odd(where: {}, _set: {day: "2024-01-01", flag: false, at: "2024-01-01T00:00:00", doc: [1]})'],
    ['a delete', 'delete_odd(where: {})'],
  ])('undo of %s restores a zero date, a flag of 12, microseconds and both nulls', (_, field) => {
    const dump = () => database.sql('select id, day, flag, at, hex(doc), f + 0e0 from odd order by id')
    return expectExactUndo(doomed, dump, `${field} { affected_rows }`)
  })
})

describe.runIf(canStart('mysql'))('a MySQL server that counts in fives', () => {
  it('answers an insert with the stored ids, and undo removes just those', async () => {
    const server = await startServer('mysql', { flags: ['--auto-increment-increment=5'] })
    for (const engine of ['InnoDB', 'MyISAM']) {
      const database = await createDatabase('mysql', server.url)
      await database.sql(`create table seq (id integer primary key auto_increment, n integer) engine = ${engine}`)
      const doomed = await doomedAt(database, { seq: { fields: { id: { type: 'int', generated: true }, n: 'int' } } })
      const insert = 'insert_seq(objects: [{n: 1}, {n: 2}, {n: 3}]) { returning { id n } }'
      const dump = () => database.sql('select id, n from seq order by id')
      expect((await doomed.federation.data(doomed.mutationOf(insert))).insert_seq.returning).toEqual(await dump())
      expect((await dump()).map(({ id }) => id)).toEqual([1, 6, 11])
      await database.sql('insert into seq values (17, 0), (18, 0)')
      await expectExactUndo(doomed, dump, insert)
    }
  })
})
