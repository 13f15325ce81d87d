/** A small federation with every form of placement and every converter, and with things that Trino cannot read. */
import { Long } from 'mongodb'
import { createDatabase } from '../support/databases.ts'

const awkward = `it's "x" \\ %_ $& -- ; \u2028 İ 🌲\n`

export async function createShop() {
  const [north, south, crm, local] = await Promise.all(
    ['postgres', 'mysql', 'mongo', 'sqlite'].map((engine) => createDatabase(engine)),
  )
  await north.sql(`
    create table "Clientes" (no int primary key, nombre text, centavos bigint, kind text);
    insert into "Clientes" values (1, 'Ana', 1050, 'c'), (3, 'Ida', 9007199254740993, 'c'), (9, 'a supplier', 0, 's');
    create table invoice (id bigint primary key, customer_id int, total numeric(15, 2), issued int);
    insert into invoice values (1, 1, 0.10, 20240229), (2, 1, 0.20, 20240301), (3, 2, 7, 20231231), (4, null, 1, 20240101);
    create table colour (id int primary key, name text);
    insert into colour values (1, 'red');
    create table reading (id int primary key, code char(4), exact numeric, single real, notes jsonb, place text, first text,
      last text, at timestamp, day text, epoch bigint, theirs text);
    insert into reading values
      (1, 'ab', 1.000000000001, 0.1, '{"b": [1.50, null], "a": 9007199254740993}', 'x/y', 'Ana', null, '2024-10-27 02:30', '5 mar 2024', -1, 'k1'),
      (2, 'N/A', null, null, null, 'x', null, null, null, null, null, null);
    create table walk (theirs text primary key, ours int);
    insert into walk values ('k1', 41);
    create table broken (id int primary key, count text, exact numeric, stage text, at timestamp, day text);
    insert into broken values (1, 'secret', 0.0000000000001, '?', '2024-03-31 02:30', '31/02/2024')`)
  await north.sql('insert into "Clientes" values (5, $1, 0, $2)', [awkward, 'c'])
  await south.sql(`
    create table customer (id int primary key, name varchar(60), state varchar(3), balance decimal(15, 2));
    insert into customer values (2, 'ana', 'MEX', 3.5), (4, 'ANA ', 'PUE', -1);
    create table stamp (id int primary key, at timestamp(6) null, big bigint unsigned, flag tinyint(1), size enum('s', 'L'), lasting time);
    set time_zone = '+00:00';
    insert into stamp values (1, '2024-03-31 02:30:00.000009', 18446744073709551615, 2, 's', null), (2, null, 0, 0, 'L', null)`)
  await crm.db.collection('contacts').insertMany([
    {
      account: 1,
      mail: { Home: 'ana@example.com' },
      calls: [
        { no: 1, seconds: 7 },
        { no: 2, seconds: 7.5 },
      ],
    },
    { account: Long.fromInt(2), stage: 'A', calls: [] },
  ])
  await local.sql("create table colour (id integer primary key, name text); insert into colour values (1, 'red')")

  const colour = (source) => ({ source, table: 'colour' })
  const colours = (from) => ({ key: ['id'], fields: { id: 'int', name: 'string' }, from })
  const entities = {
    customer: {
      key: ['id'],
      fields: {
        id: 'int',
        name: 'string',
        state: 'string',
        balance: { type: 'numeric', scale: 2 },
        email: 'string?',
        stage: 'string?',
      },
      from: {
        join: [
          {
            union: [
              {
                name: 'hgo',
                source: 'north',
                table: 'Clientes',
                where: { state: { _eq: 'HGO' } },
                fixed: { kind: 'c' },
                columns: {
                  id: 'no',
                  name: 'nombre',
                  state: { constant: 'HGO' },
                  balance: { column: 'centavos', factor: '0.01' },
                },
              },
              {
                name: 'rest',
                source: 'south',
                table: 'customer',
                where: { state: { _neq: 'HGO' } },
                columns: ['id', 'name', 'state', 'balance'],
              },
            ],
          },
          {
            source: 'crm',
            table: 'contacts',
            columns: { id: 'account', email: 'mail.Home', stage: { codes: { L: 'lead', A: 'active' } } },
          },
        ],
      },
      relations: { invoices: { many: 'invoice', on: { id: 'customer_id' } } },
      access: { clerk: { select: { fields: ['id', 'name'], where: { state: { _eq: { $claim: 'state' } } } } } },
    },
    invoice: {
      key: ['id'],
      fields: { id: 'bigint', customer_id: 'int?', total: { type: 'numeric', scale: 2 }, issued: 'date' },
      from: {
        source: 'north',
        table: 'invoice',
        columns: { id: 'id', customer_id: 'customer_id', total: 'total', issued: { format: 'YYYYMMDD' } },
      },
      relations: { customer: { one: 'customer', on: { customer_id: 'id' } } },
    },
    call: {
      key: ['account', 'no'],
      fields: { account: 'int', no: 'int', seconds: 'float' },
      from: {
        source: 'crm',
        table: 'contacts',
        unnest: 'calls',
        columns: { account: 'account', no: 'calls.no', seconds: 'calls.seconds' },
      },
    },
    reading: {
      key: ['id'],
      fields: {
        id: 'int',
        code: 'string?',
        exact: 'numeric?',
        single: 'float?',
        notes: 'json?',
        room: 'string',
        name: 'string?',
        at: 'timestamptz?',
        day: 'date?',
        epoch: 'timestamp?',
        ours: 'int?',
      },
      from: {
        source: 'north',
        table: 'reading',
        columns: {
          id: 'id',
          exact: 'exact',
          single: 'single',
          notes: 'notes',
          code: { trim: true, nulls: ['N/A'] },
          room: { column: 'place', separator: '/', part: 1, default: 'hall' },
          name: { columns: ['first', 'last'], separator: ' ' },
          at: { zone: 'Europe/Berlin' },
          day: { format: 'D MMM YYYY' },
          epoch: { format: 'unix_ms' },
          ours: { column: 'theirs', lookup: { source: 'north', table: 'walk', local: 'theirs', global: 'ours' } },
        },
      },
    },
    stamp: {
      key: ['id'],
      fields: { id: 'int', at: 'timestamptz?', big: 'numeric', flag: 'boolean', word: 'string?', size: 'string' },
      from: {
        source: 'south',
        table: 'stamp',
        columns: {
          id: 'id',
          at: 'at',
          big: 'big',
          flag: 'flag',
          size: 'size',
          word: { column: 'flag', nulls: [2], codes: { true: 'on', false: 'off' } },
        },
      },
    },
    broken: {
      key: ['id'],
      fields: { id: 'int', count: 'int', exact: 'numeric', stage: 'string', at: 'timestamptz', day: 'date' },
      from: {
        source: 'north',
        table: 'broken',
        columns: {
          id: 'id',
          count: 'count',
          exact: 'exact',
          stage: { codes: { L: 'lead' } },
          at: { zone: 'Europe/Berlin' },
          day: { format: 'DD/MM/YYYY' },
        },
      },
      access: { clerk: { select: { fields: ['id', 'count'] } } },
    },
    copied: colours({ replicas: [colour('local'), colour('north')] }),
    merged: colours({ merge: [{ source: 'south', table: 'customer' }, colour('north')] }),
    timed: colours({ source: 'south', table: 'stamp', columns: { id: 'id', name: 'lasting' } }),
    filed: colours(colour('local')),
    shouted: colours({ ...colour('north'), columns: { id: 'id', name: { read: (name) => name.toUpperCase() } } }),
  }
  const databases = { north, south, crm, local }
  const sources = Object.fromEntries(Object.entries(databases).map(([name, { url }]) => [name, { url }]))
  return { databases, config: { sources, entities } }
}

/** Each is the body of a query whose answer has one order. */
export const questions = {
  'fragments, a page and a list for each row':
    'customer(order_by: { balance: desc }, limit: 3, offset: 1) { id name balance email stage invoices(order_by: { issued: desc }, limit: 1) { total issued } }',
  'a fragment that the filter rules out':
    'customer(where: { state: { _eq: "MEX" }, name: { _in: ["ana", "Ana"] } }) { id }',
  'awkward text': `customer(where: { name: { _eq: ${JSON.stringify(awkward)} } }) { name }`,
  patterns:
    'customer(where: { _or: [{ name: { _ilike: "i%a" } }, { name: { _regex: "^A\\\\w+ $" } }] }, order_by: { id: asc }) { id }',
  'groups across sources':
    'invoice_groups(order_by: [{ key: { customer: { state: asc } } }]) { key { customer { state } } aggregate { count sum { total id } avg { total } } }',
  'rows without related rows':
    'customer_aggregate(where: { _not: { invoices: { total: { _gt: "1" } } } }) { aggregate { count(columns: [name, state], distinct: true) } }',
  'numbers far longer than their column':
    'reading(where: { exact: { _lt: "1e30", _gt: "1e-30", _nin: ["1e30"] } }) { id }',
  'a summary for each row':
    'customer(order_by: [{ invoices_aggregate: { count: desc } }, { id: asc }]) { invoices_aggregate { aggregate { count avg { total } max { issued } } } }',
  converters: 'reading(order_by: { id: asc }) { code exact single notes room name at day epoch ours }',
  "MySQL's types": 'stamp(order_by: { size: asc }) { at big flag size word }',
  "an array's elements": 'call(order_by: { no: asc }) { account no seconds }',
  'merged records, and the copy that Trino can reach': 'merged(order_by: { id: asc }) { name } copied { name }',
}
