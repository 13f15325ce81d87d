import { expect, test } from 'vitest'
import { refusal, table, withItem } from './support.ts'

const column = (type, options) =>
  withItem({ fields: { v: type }, from: table('t', { columns: { id: 'id', v: options } }) })
const split = (fields, ...wheres) =>
  withItem({ fields, from: { union: wheres.map((where, index) => table(`t${index}`, { where })) } })
const related = (relation, more = {}) =>
  withItem({ fields: { parent_id: 'int', flag: 'boolean' }, relations: { parent: relation }, ...more })
const parent = { one: 'item', on: { parent_id: 'id' } }
const circular = { union: [] }
circular.union.push(circular)

// biome-ignore format: a mistake a line
const mistakes = [
  [{ sourcs: {}, entities: {} }, 'sourcs: unknown key "sourcs"; did you mean "sources"?'],
  [{ sources: {} }, 'entities: is missing'],
  [[], 'expected an object, not a list'],
  [JSON.parse('{"sources": {"__proto__": {}}}'), 'sources.__proto__: cannot be used as a key'],
  [withItem({}, { sources: { north: { url: 'x:', pool: '3' } } }), 'sources.north.pool: expected a number, not text'],
  [withItem({}, { sources: { north: { url: './north.db' } } }), 'sources.north.url: a URL starts with its scheme'],
  [withItem({}, { sources: { north: { url: '${NO_SUCH_URL}' } } }), 'the variable NO_SUCH_URL is not set'],
  [withItem({}, { sources: { north: { url: 'sqlite:a', ordering: 'ticket', bookkeeping: false } } }), 'a ticket is a row'],
  [withItem({}, { limits: { dept: 3 } }), 'limits.dept: unknown key "dept"; did you mean "depth"?'],
  [withItem({}, { limits: { queryMs: 2 ** 31 } }), 'limits.queryMs: must be at most 2147483647'],
  [withItem({}, { transactions: { scheduler: 'lock' } }), 'unknown scheduler "lock"; did you mean "locking"?'],
  [withItem({}, { auth: {} }), 'auth: lets nobody in'],
  [withItem({}, { auth: { adminSecret: '${NO_SUCH_SECRET:-}' } }), 'auth.adminSecret: must not be empty'],
  [withItem({}, { auth: { adminSecret: undefined, anonymousRole: 'guest' } }), 'auth.adminSecret: is undefined'],
  [withItem({}, { auth: { jwt: { issuer: 'us' } } }), 'auth.jwt: needs either "secret" or "jwksUrl"'],
  [withItem({}, { analytics: { trino: 'http://trino', catalogs: { nort: 'n' } } }), 'did you mean "north"?'],
  [withItem({}, { procedures: { p: { returns: 'int', run: 'x' } } }), 'procedures.p.run: expected a function'],

  [withItem({ fields: { v: 'strng' } }), 'entities.item.fields.v: unknown type "strng"; did you mean "string"?'],
  [withItem({ fields: { v: { type: 'int', nulable: true } } }), 'v.nulable: unknown key "nulable"; did you mean "nullable"?'],
  [withItem({ fields: { v: 3 } }), 'fields.v: expected text or an object, not a number'],
  [withItem({ fields: { 'my name': 'int' } }), 'fields["my name"]: a name has letters'],
  [withItem({ fields: { v: { type: 'int', default: 'a' } } }), 'v.default: v: "a" is not an int'],
  [withItem({ fields: { v: { type: 'numeric', scale: 1, default: '0.25' } } }), 'has more than 1 decimals'],
  [withItem({ fields: { id: 'int?' } }), 'is part of the key, so it cannot be nullable'],
  [withItem({ key: ['idd'] }), 'entities.item.key[0]: unknown field "idd"; did you mean "id"?'],

  [withItem({ from: { source: 'nort', table: 't' } }), 'from.source: unknown source "nort"; did you mean "north"?'],
  [withItem({ from: { union: [{ join: [{ source: 'north', tabel: 't' }] }] } }), 'from.union[0].join[0].tabel: unknown key "tabel"; did you mean "table"?'],
  [withItem({ from: { union: [] } }), 'from.union: must not be empty'],
  [withItem({ from: circular }), 'contains itself'],
  [withItem({ from: table('t', { union: [table('u')] }) }), 'from.source: cannot go with "union"'],
  [withItem({ from: table('t', { fixed: { id: 1 } }) }), 'a field shows this column'],
  [withItem({ from: table('t', { where: { idd: { _eq: 1 } } }) }), 'from.where: item: unknown field "idd"; did you mean "id"?'],
  [withItem({ from: table('t', { where: { id: { _gt: 1, _lt: 2 } } }) }), 'no row can be here'],
  [withItem({ from: { union: [table('a', { name: 'x' }), table('b', { name: 'x' })] } }), 'another fragment is named "x"'],
  [withItem({ fields: { v: 'int' }, from: table('t', { columns: ['id'] }) }), 'entities.item.from: no part supplies "v"'],
  [withItem({ fields: { v: 'int' }, from: { join: [table('a'), table('b', { columns: ['v'] })] } }), 'this one lacks "id"'],
  [withItem({ fields: { v: 'int?' }, from: { union: [table('a'), table('b', { columns: ['id'] })] } }), 'north.b does not supply "v"'],

  [split({}, { id: { _lte: 5 } }, { id: { _gte: 5 } }), 'north.t0 and north.t1 overlap: a row with id = 5 fits both'],
  [split({ v: 'numeric' }, { v: { _lt: 5 } }, { v: { _gt: 4 } }), 'overlap'],
  [split({ v: 'string' }, { v: { _neq: 'a' } }, { v: { _neq: 'b' } }), 'overlap'],
  [split({ v: 'string' }, { v: { _like: 'a%' } }, { v: { _like: 'ab%' } }), 'v = "ab" fits both'],
  [split({ v: 'date' }, { v: { _lt: '2024-01-03' } }, { v: { _gt: '2024-01-01' } }), 'v = "2024-01-02" fits both'],
  [split({ v: 'int?' }, { v: { _is_null: true } }, { id: { _eq: 1 } }), 'id = 1, v = null'],

  [column('int', { colum: 'c' }), 'columns.v.colum: unknown key "colum"; did you mean "column"?'],
  [column('string', { factor: 2 }), '"factor" and "offset" need a number'],
  [column('int', { factor: '0.00' }), 'v.factor: must not be 0'],
  [column('int', { factor: '1,5' }), '"1,5" is not a decimal number'],
  [column('int', { factor: 2, codes: { a: 1 } }), 'v.codes: cannot go with "factor"'],
  [column('int', { codes: { a: 'one' } }), 'v.codes.a: v: "one" is not an int'],
  [column('date', { format: 'DD/MM/YY' }), '"YY" has no meaning'],
  [column('date', { format: 'DD/mm/YYYY' }), 'must have each unit once'],
  [column('timestamptz', { zone: 'Europe/Berln' }), 'is not an IANA zone'],
  [column('timestamp', { zone: 'UTC' }), 'must be a timestamptz'],
  [column('string', { part: 0 }), 'needs a "separator"'],
  [column('string', { constant: 'a', column: 'c' }), 'cannot go with "constant"'],
  [column('int', { lookup: { source: 'sout', table: 't', local: 'a', global: 'b' } }), 'lookup.source: unknown source "sout"'],

  [related({ ...parent, one: 'itm' }), 'parent.one: unknown entity "itm"; did you mean "item"?'],
  [related({ one: 'item', on: { parent_id: 'idd' } }), 'unknown field of item "idd"'],
  [related({ one: 'item', on: { flag: 'id' } }), 'the type boolean never equals item.id'],
  [related({ on: parent.on }), 'needs either "one" or "many"'],
  [related({ ...parent, onDelete: 'cascade' }), 'needs "enforce: true"'],
  [related({ ...parent, enforce: true, onDelete: 'set_null' }), 'parent_id is not nullable'],
  [related({ one: 'item', on: { id: 'parent_id' }, enforce: true }), 'must reach the key of item'],
  [related(parent, { from: table('t', { name: 'all', follows: { relation: 'parent', fragment: 'al' } }) }), 'did you mean "all"?'],
  [related(parent, { from: table('t', { name: 'all', follows: { relation: 'parent', fragment: 'all' } }) }), 'would follow itself'],

  [withItem({ rules: { r: { deferred: true } } }), 'rules.r: needs just one of'],
  [withItem({ rules: { r: { check: { id: { _gtee: 1 } } } } }), 'unknown operator "_gtee"; did you mean "_gte"?'],
  [withItem({ rules: { r: { unique: ['idd'] } } }), 'rules.r.unique[0]: unknown field'],
  [withItem({ access: { clerk: { selct: {} } } }), 'did you mean "select"?'],
  [withItem({ access: { clerk: { select: { where: undefined } } } }), 'clerk.select.where: is undefined'],
  [withItem({ access: { clerk: { select: { where: { id: {} } } } } }), 'an empty comparison'],
  [withItem({ access: { clerk: { select: { where: { id: { _eq: { $claims: 'id' } } } } } } }), 'clerk.select.where: item.id._eq'],
]

test.each(mistakes.map(([config, message]) => ({ config, message })))(
  'refuses with $message',
  async ({ config, message }) => {
    expect(await refusal(config)).toContain(message)
  },
)

test('no message shows a password or a secret', async () => {
  for (const rest of [
    { sources: { north: { url: ['postgres://app:hunter2@host/db'] } } },
    { sources: { north: 'postgres://app:hunter2@host/db' } },
    { sources: { north: { url: '//app:hunter2@host/db' } } },
    { auth: { jwt: 'hunter2' } },
  ]) {
    expect(await refusal(withItem({}, rest))).not.toContain('hunter2')
  }
})
