import fc from 'fast-check'
import { expect, test } from 'vitest'
import { mayMeet } from '../../src/catalog/build/overlap.ts'
import { loadCatalog } from '../../src/catalog/load.ts'
import { readWhere } from '../../src/catalog/where.ts'
import { rowTest } from '../../src/values/filter.ts'
import { refusal, table, withItem } from './support.ts'

const fields = { n: 'int?', s: 'string?' }
const item = (await loadCatalog(withItem({ fields }))).entities.get('item')
const times = (count, make) => Array.from({ length: count }, (_, at) => make(at))
const filtered = (wheres) => wheres.map((where) => ({ filter: readWhere(item, where) }))

const layouts = {
  ranges: times(2000, (at) => ({ n: { _gte: 10 * at, _lt: 10 * at + 10 } })),
  'values and the rest': [...times(2000, (at) => ({ n: { _eq: at } })), { n: { _nin: times(2000, Number) } }],
  'lists that interleave': times(2000, (at) => ({ n: { _in: [at, at + 2000] } })),
  prefixes: times(2000, (at) => ({ s: { _like: `${at}-%` } })),
  'a grid of two fields': times(2000, (at) => ({ n: { _eq: at % 40 }, s: { _eq: `r${Math.floor(at / 40)}` } })),
}

test.each(Object.keys(layouts))('of 2,000 fragments by %s, no two need to be tried together', (name) => {
  expect([...mayMeet(filtered(layouts[name]))]).toEqual([])
})

test('one overlap among 2,000 fragments is found', async () => {
  const union = [...layouts.ranges, { n: { _in: [-1, 12_345] } }].map((where) => table('t', { where }))
  expect(await refusal(withItem({ fields, from: { union } }))).toContain(
    'union[2000].where: the fragments north.t#1235 and north.t#2001 overlap: a row with n = 12345 fits both',
  )
})

test('filters that one row satisfies always share a group', () => {
  const comparisonOf = (value, ...more) =>
    fc.oneof(
      fc.tuple(fc.constantFrom('_eq', '_neq', '_gt', '_gte', '_lt', '_lte'), value),
      fc.tuple(fc.constantFrom('_in', '_nin'), fc.array(value, { maxLength: 3 })),
      fc.tuple(fc.constant('_is_null'), fc.boolean()),
      ...more,
    )
  const pattern = fc.tuple(fc.constantFrom('_like', '_nlike', '_ilike'), fc.constantFrom('a%', 'ab', '%b', 'B_'))
  const { where } = fc.letrec((tie) => ({
    where: fc.oneof(
      { maxDepth: 2 },
      comparisonOf(fc.constantFrom(0, 2, 4)).map(([op, value]) => ({ n: { [op]: value } })),
      comparisonOf(fc.constantFrom('a', 'ab', 'b'), pattern).map(([op, value]) => ({ s: { [op]: value } })),
      fc.record({ _and: fc.array(tie('where'), { maxLength: 3 }) }),
      fc.record({ _or: fc.array(tie('where'), { maxLength: 3 }) }),
    ),
  }))
  const rows = [null, -1, 0, 1, 2, 3, 4, 5].flatMap((n) =>
    [null, '', 'a', 'aa', 'ab', 'b', 'ba'].map((s) => ({ n, s })),
  )
  const sharesGroup = (wheres) => {
    const items = filtered(wheres)
    const groups = [...mayMeet(items)]
    return rows.every((row) => {
      const fitting = items.filter(({ filter }) => rowTest(filter)(row))
      return fitting.length < 2 || groups.some((group) => fitting.every((each) => group.includes(each)))
    })
  }
  fc.assert(fc.property(fc.array(where, { minLength: 2, maxLength: 5 }), sharesGroup), { numRuns: 500, seed: 1 })
})
