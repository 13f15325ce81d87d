import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { compareText } from '../../src/values/compare.ts'
import { readInput } from '../../src/values/convert.ts'
import { addDecimals, compareDecimals, parseDecimal } from '../../src/values/decimal.ts'
import { and, literal, not, or, rowTest } from '../../src/values/filter.ts'
import { canonicalJson, parseJson } from '../../src/values/json.ts'
import { matcherOf } from '../../src/values/pattern.ts'
import { satisfiable } from '../../src/values/satisfy.ts'

const holds = (...parts) => fc.assert(fc.property(...parts), { seed: 7, numRuns: 500 })

test('decimals add and compare as scaled integers do', () => {
  const units = fc.bigInt(-(10n ** 25n), 10n ** 25n)
  const decimal = (value) => parseDecimal(`${value}e-6`)
  holds(units, units, (a, b) => {
    expect(addDecimals(decimal(a), decimal(b))).toBe(decimal(a + b))
    expect(Math.sign(compareDecimals(decimal(a), decimal(b)))).toBe(Math.sign(Number(a - b)))
  })
})

test('text sorts as its UTF-8 bytes do', () => {
  const text = fc.string({ unit: fc.constantFrom('a', 'Z', ' ', 'é', '\uff5e', '\ue000', '😀', '😁'), maxLength: 4 })
  holds(text, text, (a, b) => Math.sign(compareText(a, b)) === Buffer.compare(Buffer.from(a), Buffer.from(b)))
})

test('a like pattern matches as the equal regular expression does', () => {
  const made = (...units) => fc.string({ unit: fc.constantFrom(...units), maxLength: 6 })
  holds(made('a', '😀', '%', '_'), made('a', 'b', '😀', '\n'), (pattern, text) => {
    const expression = new RegExp(`^${pattern.replaceAll('%', '.*').replaceAll('_', '.')}$`, 'su')
    return matcherOf('like', pattern)(text) === expression.test(text)
  })
})

test('JSON keeps every digit, and has one spelling', () => {
  const text = '{"b": [9007199254740993, 0.10, 1e2], "a": "12345678901234567890\\\\"}'
  expect(canonicalJson(parseJson(text))).toBe('{"a":"12345678901234567890\\\\","b":[9007199254740993,0.1,100]}')
})

describe('input', () => {
  test.each([
    ['numeric', '+012.500', '12.5'],
    ['numeric', '-0.00', '0'],
    ['bigint', 2n ** 63n - 1n, '9223372036854775807'],
    ['timestamptz', '2024-03-31 02:30:00.000900+02', '2024-03-31T00:30:00.0009+00:00'],
    ['bytes', '\\x01FF', '\\x01ff'],
  ])('a %s of %s is made canonical', (type, input, value) => expect(readInput(type, input, 'x')).toBe(value))

  test.each([
    ['int', 2 ** 31],
    ['bigint', 2n ** 63n],
    ['bigint', 2 ** 53 + 2],
    ['numeric', 0.1 + 0.2],
    ['numeric', '1e9999'],
    ['float', Number.NaN],
    ['date', '2023-02-29'],
    ['timestamp', '2024-01-01T00:00:00.0000001'],
    ['string', '\ud83d'],
  ])('a %s of %s is refused', (type, input) => {
    expect(() => readInput(type, input, 'x')).toThrow(expect.objectContaining({ code: 'BAD_INPUT' }))
  })
})

describe('filters', () => {
  const ref = fc.constantFrom({ name: 'a', type: 'int' }, { name: 'b', type: 'int' })
  const small = fc.integer({ min: 0, max: 3 })
  const negated = fc.boolean()
  const { filter } = fc.letrec((tie) => ({
    filter: fc.oneof(
      { maxDepth: 3 },
      fc.record({
        kind: fc.constant('compare'),
        ref,
        op: fc.constantFrom('eq', 'neq', 'lt', 'gte'),
        operand: small.map(literal),
      }),
      fc.record({ kind: fc.constant('in'), ref, negated, operand: fc.array(small, { maxLength: 2 }).map(literal) }),
      fc.record({ kind: fc.constant('null'), ref, negated }),
      fc.array(tie('filter'), { maxLength: 3 }).map(and),
      fc.array(tie('filter'), { maxLength: 3 }).map(or),
      tie('filter').map(not),
    ),
  }))
  const cells = [null, -1, 0, 1, 2, 3, 4]
  const rows = cells.flatMap((a) => cells.map((b) => ({ a, b })))

  test('a row satisfies a filter or its negation, never both, and neither only through a null', () => {
    holds(filter, (one) =>
      rows.every((row) => {
        const verdicts = [one, not(one)].filter((each) => rowTest(each)(row)).length
        return verdicts === 1 || (verdicts === 0 && Object.values(row).includes(null))
      }),
    )
  })

  test('no row satisfies a filter that is proved unsatisfiable', () => {
    let proofs = 0
    holds(filter, filter, (left, right) => {
      const both = and([left, right])
      if (satisfiable(both)) return true
      proofs++
      return !rows.some(rowTest(both))
    })
    expect(proofs).toBeGreaterThan(50)
  })
})
