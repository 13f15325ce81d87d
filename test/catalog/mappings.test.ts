import { describe, expect, test } from 'vitest'
import { readStored } from '../../src/values/convert.ts'
import { conditionTest, isAlways, literal, param, rowTest } from '../../src/values/filter.ts'
import { BadValue } from '../../src/values/types.ts'
import { mappingOf } from './support.ts'

const bad = Symbol('bad')

/** `reads`: stored value and what it shows. `writes`: value and what is stored. `refuses`: values that cannot be held. */
// biome-ignore format: a table
const cases = {
  cents: {
    type: 'numeric?',
    options: { factor: '0.01' },
    reads: [[1250, '12.5'], [-1, '-0.01'], ['9007199254740993', '90071992547409.93'], [0, '0'], ['x', bad]],
    writes: [['12.5', '1250'], [null, null]],
    served: ['eq', 'neq', 'gt', 'lte', 'in'],
  },
  'a negative factor and an offset': {
    type: 'numeric?',
    options: { factor: -3, offset: '0.5' },
    reads: [[1, '-2.5'], [-2, '6.5'], ['0.3333', '-0.4999'], ['0.3334', '-0.5002'], [0, '0.5']],
    writes: [['-2.5', '1']],
    refuses: ['-0.5', '1.5'],
    served: ['eq', 'neq', 'gt', 'lte', 'in'],
  },
  'dozens as a whole number': {
    type: 'int?',
    options: { factor: 12 },
    reads: [[2, 24], ['0.5', 6], ['0.1', bad], [2147483647, bad]],
    writes: [[6, '0.5']],
    refuses: [1, 7],
    served: ['eq', 'gt', 'in'],
  },
  'a unit as a float': {
    type: 'float?',
    options: { factor: '0.1', offset: 1 },
    reads: [[2, 1.2], ['2.00000000000000000001', 1.2], [-10, 0], [1e22, 1e21]],
    writes: [[1.2, '2']],
    served: ['eq', 'gt', 'lte'],
  },
  codes: {
    type: 'string?',
    options: { codes: { R: 'red', r: 'red', A: 'yellow', Z: 'blue', '?': null } },
    reads: [['R', 'red'], ['r', 'red'], ['A', 'yellow'], ['Z', 'blue'], ['?', null], ['constructor', bad]],
    writes: [['red', 'R'], [null, '?']],
    refuses: ['green', 'R'],
    served: ['eq', 'neq', 'gt', 'in', 'like', 'null'],
  },
  'codes in a column of numbers, with a default': {
    type: 'boolean',
    options: { codes: { 1: true }, default: false },
    column: { type: 'int' },
    reads: [[1, true], [null, false], [2, bad]],
    writes: [[true, 1], [false, null]],
    refuses: [null],
    served: ['eq', 'in'],
  },
  'a day-first date with a null marker': {
    type: 'date?',
    options: { format: 'DD/MM/YYYY', nulls: [''] },
    reads: [['31/03/2024', '2024-03-31'], ['01/12/2023', '2023-12-01'], ['', null], ['31/02/2024', bad], ['1/2/2024', bad]],
    writes: [['2024-02-29', '29/02/2024'], [null, '']],
    served: ['eq', 'in', 'null'],
  },
  'a null marker in a column that takes null': {
    type: 'string?',
    options: { nulls: ['N/A', ''] },
    column: { type: 'string' },
    reads: [['N/A', null], ['', null], ['n/a', 'n/a']],
    writes: [[null, null]],
    refuses: ['', 'N/A'],
    served: ['eq', 'neq', 'gt', 'like', 'null'],
  },
  'markers among numbers': {
    type: 'int?',
    options: { nulls: ['', -1] },
    reads: [['', null], [-1, null], [4, 4], ['four', bad]],
    writes: [[4, 4], [null, -1]],
    refuses: [-1],
    served: ['eq', 'gt', 'in'],
  },
  'a blank for a date in a text column that takes no null': {
    type: 'date?',
    options: { nulls: [''] },
    column: { type: 'string', nullable: false },
    reads: [['', null], ['2024-03-31', '2024-03-31']],
    writes: [[null, '']],
    served: ['null'],
  },
  'a marker among flags': {
    type: 'boolean?',
    options: { nulls: [9] },
    column: { type: 'int' },
    writes: [[true, 1]],
    reads: [[9, null], [1, true], [0, false]],
  },
  'a date as digits in a column of numbers': {
    type: 'date?',
    options: { format: 'DDMMYYYY' },
    column: { type: 'int' },
    reads: [[1022024, '2024-02-01'], [31122023, '2023-12-31'], [-1, bad], [0, bad]],
    writes: [['2024-02-01', '1022024']],
    served: ['eq', 'in'],
  },
  'a format that sorts': {
    type: 'timestamp?',
    options: { format: 'YYYY.MM.DD HH:mm' },
    reads: [['2024.03.31 02:30', '2024-03-31T02:30:00'], ['0001.01.01 00:00', '0001-01-01T00:00:00'], ['2024x03.31 02:30', bad]],
    refuses: ['2024-03-31T02:30:01', '2024-03-31T02:29:59.5'],
    served: ['eq', 'gt', 'lte'],
  },
  'month names and unpadded days': {
    type: 'date?',
    options: { format: 'D-MMM-YYYY' },
    reads: [['5-JAN-2024', '2024-01-05'], ['05-Jan-2024', '2024-01-05'], ['5-Foo-2024', bad]],
    writes: [['2024-12-05', '5-Dec-2024']],
  },
  'seconds since 1970': {
    type: 'timestamptz?',
    options: { format: 'unix' },
    reads: [[1651402800, '2022-05-01T11:00:00+00:00'], ['-0.0009', '1969-12-31T23:59:59.9991+00:00'], ['0.0000001', bad], [1e15, bad]],
    writes: [['1970-01-01T00:00:01.5+00:00', '1.5']],
    served: ['eq', 'gt', 'in'],
  },
  'whole milliseconds since 1970': {
    type: 'timestamp?',
    options: { format: 'unix_ms' },
    column: { type: 'bigint' },
    reads: [[1500, '1970-01-01T00:00:01.5'], [-1, '1969-12-31T23:59:59.999'], [9e15, bad]],
    served: ['eq', 'gt', 'in'],
  },
  'a zone': {
    type: 'timestamptz?',
    options: { zone: 'Europe/Berlin' },
    reads: [
      ['2024-01-01 00:30:00.0009', '2023-12-31T23:30:00.0009+00:00'],
      ['2024-03-31 01:59:59', '2024-03-31T00:59:59+00:00'],
      ['2024-03-31 02:30:00', bad],
      ['2024-03-31 03:00:00', '2024-03-31T01:00:00+00:00'],
      ['2024-10-27 02:45:00', '2024-10-27T00:45:00+00:00'],
      ['2024-10-27 03:00:00', '2024-10-27T02:00:00+00:00'],
      ['1800-01-01 00:53:28', '1800-01-01T00:00:00+00:00'],
    ],
    refuses: ['2024-10-27T01:30:00+00:00', '9999-12-31T23:30:00+00:00'],
    served: ['eq', 'gt', 'lte', 'in'],
  },
  'a format in a zone': {
    type: 'timestamptz?',
    options: { format: 'DD/MM/YYYY HH:mm', zone: 'America/Denver' },
    reads: [['01/07/2024 18:00', '2024-07-02T00:00:00+00:00']],
    served: ['eq'],
  },
  padding: {
    type: 'string?',
    options: { trim: true },
    reads: [['oak  ', 'oak'], ['oak', 'oak'], ['oak\t', 'oak\t'], [' elm ', ' elm'], ['   ', '']],
    refuses: ['oak '],
    served: ['eq', 'in', 'gt', 'null'],
  },
  'padded codes with a blank for null': {
    type: 'int?',
    options: { trim: true, nulls: [''], codes: { A: 2, BB: 1 } },
    reads: [['A  ', 2], ['BB ', 1], ['   ', null], ['B  ', bad]],
    served: ['eq', 'gt'],
  },
  'the first piece of a text': {
    type: 'string?',
    options: { separator: ', ', part: 0 },
    reads: [['Oak, Elm', 'Oak'], ['Oak', 'Oak'], [', Elm', null], ['', null]],
    refuses: ['a, b', ''],
    served: ['eq'],
  },
  'a later piece as a number': {
    type: 'int?',
    options: { separator: '-', part: 1 },
    reads: [['a-007', 7], ['a', null], ['a-x', bad]],
    refuses: [-3],
  },
  'a function on long integers': {
    type: 'timestamp?',
    options: { read: (ms) => new Date(ms), write: (time) => Date.parse(`${time}Z`) },
    column: { type: 'int' },
    reads: [[1651402800000, '2022-05-01T11:00:00']],
  },
  functions: {
    type: 'int?',
    options: { read: (local) => local + 1, write: (global) => Math.abs(global - 1) },
    column: { type: 'int' },
    reads: [[1, 2], [2147483647, bad]],
    writes: [[5, '4']],
    refuses: [-5],
  },
}

function* conditionsOn(ref, values) {
  const operands = (value) => [
    [literal(value), []],
    [param(0), [value]],
  ]
  for (const negated of [false, true]) {
    yield [{ kind: 'null', ref, negated }, []]
    for (const list of [[], values, ...values.map((value) => [value]), values.slice(1)]) {
      for (const [operand, params] of operands(list)) yield [{ kind: 'in', ref, negated, operand }, params]
    }
    for (const [operand, params] of ref.type === 'string' ? ['%e%', 'oak', '%'].flatMap(operands) : []) {
      yield [{ kind: 'match', ref, negated, syntax: 'like', operand }, params]
    }
  }
  for (const op of ['eq', 'neq', 'gt', 'gte', 'lt', 'lte']) {
    for (const [operand, params] of [...values, null].flatMap(operands))
      yield [{ kind: 'compare', ref, op, operand }, params]
  }
}

describe.each(Object.entries(cases))(
  '%s',
  async (_, { type, options, column, reads, writes = [], refuses = [], served = [] }) => {
    const { field, mapping } = await mappingOf(type, options, column)
    const cellOf = (stored) => readStored(mapping.columns[0].type, stored)
    const values = [...reads.map(([, shown]) => shown), ...refuses].filter((value) => value !== bad && value !== null)

    test('reads and writes', () => {
      const shown = reads.map(([stored]) => mapping.read([cellOf(stored)]))
      expect(shown.map((cell) => (cell instanceof BadValue ? bad : cell))).toEqual(
        reads.map(([, expected]) => expected),
      )
      for (const value of shown.filter((cell) => !(cell instanceof BadValue))) {
        expect(mapping.read(mapping.write(value, [null]))).toBe(value)
      }
      for (const [value, stored] of writes) expect(mapping.write(value, [null])).toEqual([stored])
      for (const value of refuses) {
        expect(() => mapping.write(value, [null])).toThrow(expect.objectContaining({ code: 'BAD_INPUT' }))
      }
    })

    test('a translated filter loses no row, and an exact one admits no other', () => {
      const wrong = []
      for (const [condition, params] of conditionsOn(field, values)) {
        const { filter, exact } = mapping.translate(condition)
        for (const cell of [null, ...reads.map(([stored]) => cellOf(stored))]) {
          const wanted = conditionTest(condition, params)(mapping.read([cell]))
          const admitted = rowTest(filter, params)({ c: cell })
          if (wanted !== admitted && (wanted || exact)) wrong.push({ condition, params, cell, wanted })
        }
      }
      expect(wrong).toEqual([])
    })

    if (served.length === 0) return

    test(`${served.join(', ')} narrow the rows at the source`, () => {
      const special = {
        in: { kind: 'in', negated: false },
        null: { kind: 'null', negated: false },
        like: { kind: 'match', syntax: 'like', negated: false },
      }
      const conditionOf = (op) => ({ ...(special[op] ?? { kind: 'compare', op }), ref: field, operand: param(0) })
      expect(served.filter((op) => isAlways(mapping.translate(conditionOf(op)).filter))).toEqual([])
    })
  },
)

test.each([
  ['numeric', { factor: '0.01' }, 'same'],
  ['numeric', { factor: '-1' }, 'reversed'],
  ['date', { format: 'YYYYMMDD' }, 'same'],
  ['date', { format: 'DD/MM/YYYY' }, 'none'],
  ['date', { format: 'YYYY-M-D' }, 'none'],
  ['date?', { format: 'YYYYMMDD', nulls: [''] }, 'none'],
  ['string', { codes: { a: 'z', b: 'y' } }, 'none'],
])('a %s kept as %j sorts as its column does: %s', async (type, options, order) => {
  expect((await mappingOf(type, options)).mapping.order).toBe(order)
})

test('several columns make one field, and the last takes what is left', async () => {
  const { mapping } = await mappingOf('string?', { columns: ['first', 'last'], separator: ' ' })
  expect(
    [
      ['Red', 'Oak'],
      ['Oak', null],
      [null, 'Oak'],
      [null, null],
    ].map(mapping.read),
  ).toEqual(['Red Oak', 'Oak', 'Oak', null])
  expect(mapping.write('Red Oak Tree', [])).toEqual(['Red', 'Oak Tree'])
  expect(mapping.write('Oak', [])).toEqual(['Oak', null])
})

test('writing one piece keeps the others', async () => {
  const { mapping } = await mappingOf('string?', { separator: '/', part: 1 })
  expect(mapping.write('x', ['a/b/c'])).toEqual(['a/x/c'])
  expect(mapping.write(null, ['a/b'])).toEqual(['a'])
  expect(mapping.write('x', [null])).toEqual(['/x'])
})

test('a constant takes only its own value', async () => {
  const { mapping } = await mappingOf('string', { constant: 'HGO' })
  expect([mapping.read([]), mapping.write('HGO', [])]).toEqual(['HGO', []])
  expect(() => mapping.write('GRO', [])).toThrow('item.v: north.items cannot hold "GRO": there it is always "HGO"')
})

test('a "read" alone is read-only, and its failure is a bad value', async () => {
  const { mapping } = await mappingOf('json', { read: JSON.parse })
  expect(mapping.write).toBeUndefined()
  expect(mapping.read(['{"b":1, "a":2}'])).toBe('{"a":2,"b":1}')
  expect(mapping.read(['{'])).toBeInstanceOf(BadValue)
})
