/** A field may hold any type in any document. Whatever the server is asked, the answer must fit a plain read. */
import fc from 'fast-check'
import { Binary, Decimal128, Double, Long, MinKey, ObjectId, Timestamp, UUID } from 'mongodb'
import { beforeAll, describe, expect, test } from 'vitest'
import { assertSelect } from '../../src/conformance/reference.ts'
import { TestTable } from '../../src/conformance/table.ts'
import { always, literal } from '../../src/values/filter.ts'
import { BadValue, isNumeric, typeNames } from '../../src/values/types.ts'
import { createDatabase, has } from '../support/databases.ts'
import { openSource } from './support.ts'

const hex = 'aabbccddeeff001122334455'
const uuid = '0f8fad5b-d9cb-469f-a165-70867728950e'
const decimals = (...texts) => texts.map((text) => Decimal128.fromString(text))

const families = {
  whole: [0, 1, 2, 7, -1, new Double(2), Long.fromInt(7), ...decimals('1.0')],
  large: [Long.fromString('9007199254740993'), 2 ** 53, 2 ** 31, 1e22, Long.MAX_VALUE, 2 ** 63],
  fractions: [0.5, 0.1, 0.30000000000000004, -0, ...decimals('0.1', '0.50', '0.3', '1E+40')],
  digits: ['1', '7', '007', '-0', '7.0', '0.1', '1e+22'],
  texts: ['', 'oak', 'OAK', 'óak', 'oak\n', '$v', '😀', '～', 'true', hex, hex.toUpperCase(), new ObjectId(hex)],
  times: [new Date(0), new Date(86_400_000), new Date(1500), '1970-01-02', '1970-01-01T00:00:00+00:00', 86_400],
  uuids: [new UUID(uuid), uuid, uuid.toUpperCase(), new UUID('f0000000-0000-4000-8000-000000000000')],
  flags: [true, false],
  odd: [Number.NaN, Infinity, ...decimals('NaN'), new Date(-1e15), new Binary(Buffer.from('oak')), new MinKey()],
  nested: [[], [1], [null], ['oak', 7], [[1]], { a: 1 }, /oak/, new Timestamp({ t: 1, i: 1 })],
}

const values = fc
  .subarray(Object.values(families), { minLength: 1, maxLength: 3 })
  .chain((chosen) => fc.array(fc.constantFrom(null, undefined, ...chosen.flat()), { minLength: 6, maxLength: 14 }))

const shapes = {
  field: { path: 'v', store: (v) => ({ v }) },
  path: { path: 'a.v', store: (v, at) => ({ a: [{ v }, { v }, { v }, [{ v }], null][at % 5] }) },
  element: { path: 'a.v', unnest: 'a', store: (v, at) => ({ a: [[{ v }], [{ v }, { v: 1 }], { v }, []][at % 4] }) },
}

const up = (by) => ({ by, descending: false, nullsFirst: false })
const isGood = (cell) => cell !== null && !(cell instanceof BadValue)

function conditions(ref, known) {
  const value = fc.constantFrom(...known)
  const negated = fc.boolean()
  const patterns = fc.constantFrom('%', 'o%', '_', '%a%', '1%', 'OAK', 'true')
  return fc.oneof(
    fc
      .record({ op: fc.constantFrom('eq', 'neq', 'gt', 'gte', 'lt', 'lte'), operand: value.map(literal) })
      .map(as('compare')),
    fc.record({ negated, operand: fc.array(value, { maxLength: 3 }).map(literal) }).map(as('in')),
    fc.record({ negated }).map(as('null')),
    ref.type === 'string'
      ? fc
          .record({ negated, syntax: fc.constantFrom('like', 'ilike'), operand: patterns.map(literal) })
          .map(as('match'))
      : fc.constant(always),
  )
  function as(kind) {
    return (rest) => ({ kind, ref, ...rest })
  }
}

describe.runIf(has('mongoStandalone'))('documents of mixed types', () => {
  const options = {
    seed: Number(process.env.SEED ?? 1),
    numRuns: Number(process.env.MONGO_RUNS ?? 10),
    endOnFailure: true,
  }
  let [db, source] = []

  beforeAll(async () => {
    const database = await createDatabase('mongoStandalone')
    db = database.db
    source = openSource(database.url)
    await db.createCollection('folded', { collation: { locale: 'en', strength: 1 } })
    for (const name of ['plain', 'folded'])
      await db.collection(name).createIndexes([{ key: { v: 1 } }, { key: { 'a.v': 1 } }])
  })

  async function fill(name, documents) {
    await db.collection(name).deleteMany({})
    await db.collection(name).insertMany(documents, { ignoreUndefined: true })
    return source.describe({ table: name })
  }

  /** The table, with the rows that a plain read gives. */
  async function readWhole(info, columns, unnest?) {
    const rows = []
    const table = new TestTable(info, columns, rows)
    table.ref.unnest = unnest
    rows.push(...(await source.read(source.compile({ from: table.ref, where: always, output: table.columns }), [])))
    return table
  }

  test('filters, orders and groups agree with the values that are shown', { timeout: 0 }, async () => {
    const layouts = fc.tuple(fc.constantFrom(...Object.values(shapes)), fc.constantFrom('plain', 'plain', 'folded'))
    const property = fc.asyncProperty(
      values,
      layouts,
      fc.boolean(),
      fc.nat(),
      async (stored, [shape, name], large, seed) => {
        const described = await fill(
          name,
          stored.map((v, at) => ({ _id: at, ...shape.store(v, at) })),
        )
        // A large collection's first rows are found another way, and its sample may have missed any value.
        const info = large ? { ...described, rows: 1e6, shapes: new Map() } : described
        for (const type of typeNames) {
          const table = await readWhole(
            info,
            [
              { name: '_id', type: 'int' },
              { name: shape.path, type },
            ],
            shape.unnest,
          )
          const [key, v] = table.columns
          const known = table.rows.map((row) => row[1]).filter(isGood)
          const check = (select) => assertSelect(source, [table], { from: table.ref, output: [key, v], ...select })
          const filters = known.length > 0 ? fc.sample(conditions(v, known), { seed, numRuns: 4 }) : []
          for (const where of filters) await check({ where })
          for (const where of [always, ...filters.slice(0, 1)]) {
            const order = [{ by: v, descending: seed % 2 === 0, nullsFirst: seed % 4 < 2 }, up(key)]
            // Where a bad value sorts is open, and an index passes over it.
            if (!large || !order[0].descending || !table.rows.some((row) => row[1] instanceof BadValue)) {
              await check({ where, order, limit: literal(3), offset: literal(seed % 3) })
            }
            await check({ where, per: [v], order: [up(key)], limit: literal(1) })
            await check({ where, groupBy: [v], output: [v, { fn: 'count' }] })
            const fns = ['count', 'max', ...(isNumeric(type) && type !== 'float' ? ['sum'] : [])]
            await check({ where, groupBy: [], output: fns.map((fn) => ({ fn, column: v })) })
          }
        }
      },
    )
    await fc.assert(property, options)
  })

  test('joins pair the keys that are shown as equal', { timeout: 0 }, async () => {
    const keys = values.map((list) => list.filter((v) => v != null && !Array.isArray(v) && !(v instanceof RegExp)))
    const property = fc.asyncProperty(values, keys, async (stored, others) => {
      const childInfo = await fill(
        'plain',
        stored.map((v, at) => ({ _id: at, v })),
      )
      const parentInfo = await fill('parents', [{ _id: 1, n: 1 }])
      const ids = [...others, ...stored.slice(0, 3).filter((v) => typeof v === 'string' || typeof v === 'number')]
      for (const [at, _id] of ids.entries()) {
        const n = at % 5 === 4 ? '1' : at % 2
        await db.collection('parents').updateOne({ _id: { $eq: _id } }, { $set: { n } }, { upsert: true })
      }
      for (const type of ['int', 'bigint', 'string']) {
        const children = await readWhole(childInfo, [
          { name: '_id', type: 'int' },
          { name: 'v', type },
        ])
        const parents = await readWhole(parentInfo, [
          { name: '_id', type },
          { name: 'n', type: 'int' },
        ])
        const n = parents.column('n')
        const isOne = { kind: 'compare', ref: n, op: 'eq', operand: literal(1) }
        for (const [kind, within, where] of [
          ['inner', always, always],
          ['left', isOne, always],
          ['left', always, isOne],
        ]) {
          const joins = [{ kind, table: parents.ref, on: [[children.column('v'), parents.key]], where: within }]
          const select = { from: children.ref, joins, where, output: [children.key, n] }
          const summaries = [
            {},
            { order: [up(n), up(children.key)], limit: literal(3) },
            { limit: literal(1000) },
            { groupBy: [n], output: [n, { fn: 'count' }] },
          ]
          for (const summary of summaries) {
            expect(await assertSelect(source, [children, parents], { ...select, ...summary })).toBe(true)
          }
        }
      }
    })
    await fc.assert(property, options)
  })
})
