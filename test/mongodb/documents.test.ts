import { BSON, Decimal128, Double, Int32, Long, ObjectId } from 'mongodb'
import { describe, expect, test } from 'vitest'
import { likeExpression } from '../../adapters/mongodb/query/pattern.ts'
import { equals, literal, not } from '../../src/values/filter.ts'
import { BadValue } from '../../src/values/types.ts'
import { has } from '../support/databases.ts'
import { begin, setUp, tableOf, write } from './support.ts'

const refusal = (code) => ({ code })

describe.runIf(has('mongo'))('reading documents', () => {
  test('a missing field is null, and neither is unequal to anything', async () => {
    const documents = [{ _id: 1, bed: 'a' }, { _id: 2, bed: null }, { _id: 3 }, { _id: 4, bed: 'b' }]
    const { columns, read } = await setUp('mongo', documents, { _id: 'int', bed: 'string' })
    expect(await read({ where: equals(columns.bed, null), output: [columns._id] })).toEqual([[2], [3]])
    expect(await read({ where: not(equals(columns.bed, 'a')) })).toEqual([[4, 'b']])
    const groups = await read({ groupBy: [columns.bed], output: [columns.bed, { fn: 'count' }] })
    expect(new Map(groups).get(null)).toBe('2')
  })

  test('an array is one bad value, not a choice of values', async () => {
    const { columns, read } = await setUp('mongo', [{ _id: 1, v: ['a', 'z'] }], { v: 'string' })
    expect(await read({ where: equals(columns.v, 'a') })).toEqual([])
    expect(await read()).toEqual([[new BadValue('["a","z"]', 'is not a single string value')]])
  })

  test('an ObjectId and a text of hex digits are each found and updated by the id that is shown', async () => {
    const [one, other] = ['a'.repeat(24), 'b'.repeat(24)]
    const items = await setUp('mongo', [{ _id: new ObjectId(one) }, { _id: other }], { _id: 'string', n: 'int' })
    for (const _id of [one, other]) {
      await write(items.source, items.update({ _id }, 'n', 'set', 1))
      expect(await items.read({ where: equals(items.columns._id, _id) })).toEqual([[_id, 1]])
    }
    expect((await items.stored()).map(({ _id }) => _id)).toEqual([other, new ObjectId(one)])
  })

  test('the columns cover fields that only later documents have, and paths', async () => {
    const { table } = await setUp(
      'mongo',
      [
        { note: {}, parts: [], price: 1 },
        { note: 'text', price: 2.5, address: { city: 'Tula' } },
        { note: 3, added: new Date(0) },
      ],
      {},
    )
    expect(Object.fromEntries(table.info.columns.map(({ name, type }) => [name, type]))).toEqual({
      _id: 'string',
      note: 'json',
      parts: 'json',
      price: 'float',
      'address.city': 'string',
      added: 'timestamptz',
    })
  })

  test('decimals and doubles that are shown alike are equal, and sum exactly', async () => {
    const amounts = [0.1, Decimal128.fromString('0.10'), 0.2, 0.30000000000000004]
    const { columns, read } = await setUp(
      'mongo',
      amounts.map((v) => ({ v })),
      { v: 'numeric' },
    )
    expect(await read({ where: equals(columns.v, '0.1') })).toEqual([['0.1'], ['0.1']])
    expect(await read({ groupBy: [], output: [{ fn: 'sum', column: columns.v }] })).toEqual([['0.70000000000000004']])
  })

  test('sums that a long or a decimal cannot hold are exact', async () => {
    const decimals = (...texts) => texts.map((text) => Decimal128.fromString(text))
    const cases = [
      ['bigint', [Long.MAX_VALUE, Long.fromInt(2)], '9223372036854775809'],
      ['numeric', decimals('1E+33', '0.01', '-1E+33'), '0.01'],
      ['numeric', decimals('9'.repeat(34), '0.5'), `${'9'.repeat(34)}.5`],
    ]
    for (const [type, values, sum] of cases) {
      const { columns, read } = await setUp(
        'mongo',
        values.map((v) => ({ v })),
        { v: type },
      )
      expect(await read({ groupBy: [], output: [{ fn: 'sum', column: columns.v }] })).toEqual([[sum]])
    }
  })

  test('a text that the server gives up searching is not taken for a mismatch', async () => {
    const { collection } = await setUp('mongo', [], {})
    await collection.insertOne({ v: `${'a'.repeat(12_000_000)}b` })
    expect(await collection.countDocuments({ v: { $regex: likeExpression('%b%', false, true) } })).toBe(1)
  })

  test('long texts, which the server lets through, are matched by the adapter', async () => {
    const texts = [`${'a'.repeat(70_000)}b`, 'a'.repeat(70_000), 'ab', 'a']
    const { columns, read } = await setUp(
      'mongo',
      texts.map((v, _id) => ({ _id, v })),
      { _id: 'int', v: 'string' },
    )
    const like = { kind: 'match', ref: columns.v, syntax: 'like', negated: false, operand: literal('%b%') }
    expect(await read({ where: like, output: [columns._id] })).toEqual([[0], [2]])
    expect(await read({ where: not(like), groupBy: [], output: [{ fn: 'count' }] })).toEqual([['2']])
  })

  test('a field whose name starts with $ is read as a field', async () => {
    const { read } = await setUp('mongo', [{ _id: 1, $price: 5, price: 6 }], { $price: 'int' })
    expect(await read()).toEqual([[5]])
  })

  test('views and capped collections are read, also with locks and snapshots, and are not written', async () => {
    const { db, source } = await setUp('mongo', [{ _id: 1 }], {}, { options: { capped: true, size: 4096 } })
    await db.collection('plain').insertOne({ _id: 1 })
    await db.createCollection('shown', { viewOn: 'plain', pipeline: [] })
    for (const name of ['items', 'shown']) {
      const table = await tableOf(source, name, { _id: 'int' })
      const branch = await begin(source)
      expect(await branch.read(table.select({ lock: { mode: 'update', wait: true } }), [])).toEqual([[1]])
      await branch.commit()
      expect(await (await source.snapshot()).read(table.select(), [])).toEqual([[1]])
      await expect(write(source, table.delete({ _id: 1 }))).rejects.toMatchObject(refusal('READ_ONLY'))
    }
  })
})

for (const engine of ['mongo', 'mongoStandalone']) {
  describe.runIf(has(engine))(`writing documents to ${engine}`, () => {
    test('a write keeps the types and the order of all fields, and its undo restores the very bytes', async () => {
      const document = new Map([
        ['_id', 1],
        ['n', Long.fromInt(5)],
        ['9', new Double(2)],
        ['1', { $oid: 'no id', when: /a/i }],
        ['price', Decimal128.fromString('1.50')],
      ])
      const items = await setUp(engine, [], { _id: 'int', n: 'int' })
      await items.db.command({ insert: 'items', documents: [document] })
      const bytes = async () => Buffer.from(await items.collection.findOne({}, { raw: true }))
      const changes = []
      const journal = { intend: async () => {}, record: (recorded) => changes.push(...recorded) }
      await write(items.source, items.update({ _id: 1 }, 'n', 'add', 1), journal)
      expect(await bytes()).toEqual(Buffer.from(BSON.serialize(new Map(document).set('n', Long.fromInt(6)))))
      const [{ before, after }] = JSON.parse(JSON.stringify(changes))
      const undo = await begin(items.source)
      expect(await undo.swap(items.table.info, after, before)).toBe(true)
      await undo.commit()
      expect(Object.entries(BSON.deserialize(await bytes(), { promoteValues: false }))).toEqual(
        Object.entries(BSON.deserialize(BSON.serialize(document), { promoteValues: false })),
      )
    })

    test('a new document takes the types of those before it, and gets an id', async () => {
      const types = { n: 'int', 'owner.id': 'string', note: 'string' }
      const first = { n: Long.fromInt(1), owner: { id: new ObjectId() }, note: 'a' }
      const items = await setUp(engine, [first, { ...first, note: undefined }].map(withoutUndefined), types)
      const owner = 'c'.repeat(24)
      await write(items.source, items.insert([2, owner, null]))
      expect(await items.collection.findOne({ n: 2 }, { promoteValues: false })).toStrictEqual({
        _id: expect.any(ObjectId),
        n: Long.fromInt(2),
        owner: { id: new ObjectId(owner) },
      })
    })

    test('text and JSON that look like operators or paths stay data', async () => {
      const items = await setUp(engine, [{ _id: '$n', n: 'x' }], { _id: 'string', n: 'string', j: 'json' })
      const json = '{"$gt":"","$set":{"n":"$_id"},"__proto__":{"a":1},"_bsontype":"Long"}'
      await write(items.source, items.update({ _id: '$n' }, 'j', 'set', json))
      await write(items.source, items.update({ j: json }, 'n', 'set', '$_id'))
      expect(await items.read({ where: equals(items.columns.n, '$_id') })).toEqual([['$n', '$_id', json]])
      expect((await write(items.source, items.delete({ j: '{"$ne":null}' }))).count).toBe(0)
    })

    test('the elements of an array are rows that can be added, changed and removed', async () => {
      const orders = [
        {
          _id: 1,
          lines: [
            { sku: 'a', qty: 1, gift: true },
            { sku: 'b', qty: 2 },
          ],
        },
        { _id: 2 },
      ]
      const types = { _id: 'int', 'lines.sku': 'string', 'lines.qty': 'int' }
      const lines = await setUp(engine, orders, types, { unnest: 'lines' })
      expect((await write(lines.source, lines.insert([2, 'a', 5], [1, 'c', 3]))).rows).toEqual([
        [2, 'a', 5],
        [1, 'c', 3],
      ])
      expect((await write(lines.source, lines.update({ 'lines.sku': 'a' }, 'lines.qty', 'add', 10))).count).toBe(2)
      expect((await write(lines.source, lines.delete({ _id: 1, 'lines.sku': 'b' }))).count).toBe(1)
      await expect(write(lines.source, lines.insert([3, 'a', 1]))).rejects.toMatchObject(
        refusal('CONSTRAINT_VIOLATION'),
      )
      await expect(write(lines.source, lines.update({ _id: 1 }, '_id', 'set', 2))).rejects.toMatchObject(
        refusal('BAD_INPUT'),
      )
      expect(await lines.collection.find().toArray()).toEqual([
        {
          _id: 1,
          lines: [
            { sku: 'a', qty: 11, gift: true },
            { sku: 'c', qty: 3 },
          ],
        },
        { _id: 2, lines: [{ sku: 'a', qty: 15 }] },
      ])
    })

    test('what MongoDB cannot hold or add to is refused with its cause, and nothing changes', async () => {
      const options = { validator: { n: { $not: { $lt: 0 } } } }
      const types = { _id: 'int', n: 'int', text: 'string', at: 'timestamp', word: 'int' }
      const items = await setUp(engine, [{ _id: 1, n: 1, word: 'one' }], types, { options })
      const refused = [
        ['at', 'set', '2024-01-01T00:00:00.0001', 'BAD_INPUT', /millisecond/],
        ['text', 'set', 'x'.repeat(18 * 2 ** 20), 'LIMIT_EXCEEDED', /16 MiB/],
        ['n', 'add', 2 ** 31 - 1, 'BAD_INPUT', /not an int/],
        ['word', 'add', 1, 'BAD_INPUT', /items.word/],
        ['n', 'set', -1, 'CONSTRAINT_VIOLATION', /validation/],
      ]
      for (const [path, op, value, code, message] of refused) {
        const outcome = write(items.source, items.update({ _id: 1 }, path, op, value))
        await expect(outcome).rejects.toMatchObject({ code, message: expect.stringMatching(message) })
      }
      expect(await items.stored()).toEqual([{ _id: new Int32(1), n: new Int32(1), word: 'one' }])
    })

    test('a list too long for one command still finds its rows', async () => {
      const items = await setUp(engine, [{ _id: 'a' }, { _id: 'b' }], { _id: 'string' })
      const list = ['a', ...Array.from({ length: 9000 }, (_, at) => String(at).padEnd(2000, 'x'))]
      const where = { kind: 'in', ref: items.columns._id, negated: false, operand: literal(list) }
      expect(await items.read({ where })).toEqual([['a']])
    })
  })
}

const withoutUndefined = (object) => Object.fromEntries(Object.entries(object).filter(([, v]) => v !== undefined))
