import { describe, expect, test } from 'vitest'
import { entry } from '../../src/runtime/collections.ts'
import { questions } from './support/questions.ts'
import { openReading, stepsOf } from './support/reading.ts'
import { createShop, layouts } from './support/shop.ts'
import { createDatabases } from './support/tables.ts'

const shops = new Map()

const openShop = (layout) =>
  entry(shops, layout, async () => {
    const databases = await createDatabases({ a: 'sqlite', b: 'sqlite', c: 'sqlite', d: 'sqlite' })
    return openReading(await createShop(databases, layout))
  })

/** A statement's wording is its adapter's affair, so only the clauses that it has are recorded. */
function outline(plan) {
  const clauses = /\b(?:left join|inner join|not exists|exists|where|group by|partition by|order by|limit)\b/g
  return plan.replace(
    /^([│ ]+)select (.*)$/gm,
    (_, indent, sql) => `${indent}[${sql.match(clauses)?.join(', ') ?? 'all'}]`,
  )
}

test.each(Object.keys(layouts))('plans for the shop, %s', async (layout) => {
  const shop = await openShop(layouts[layout])
  // On a busy machine, a first plan can be made before the statistics have come.
  for (const [request] of Object.values(questions)) await shop.plan(request)
  const plans = []
  for (const [name, [request]] of Object.entries(questions))
    plans.push(`# ${name}\n${outline(await shop.plan(request))}\n`)
  await expect(plans.join('\n')).toMatchFileSnapshot(`golden/${layout}.txt`)
})

test('a page fetches its other vertical part for its own rows only', async () => {
  const shop = await openShop(layouts.fragmented)
  const { sources } = await shop.analyze('{ customer(order_by: { name: asc }, limit: 3) { name tier } }')
  expect(sources.a).toEqual({ statements: 1, rows: 3 })
})

describe('an explanation', () => {
  test('shows each statement, its expected and real rows, its time, and the fragments that were skipped', async () => {
    const shop = await openShop(layouts.fragmented)
    const { plan, sources, text } = await shop.analyze('{ sale(where: { id: { _lte: 3 } }) { id } }')
    expect(stepsOf(plan).filter(({ source }) => source)).toEqual([
      expect.objectContaining({
        source: 'a',
        statement: expect.stringMatching(/^select .* from .*sale/),
        estimatedRows: expect.any(Number),
        rows: 3,
        ms: expect.any(Number),
      }),
    ])
    expect(sources).toEqual({ a: { statements: 1, rows: 3 } })
    expect(text).toContain('skipped sale_d: it contradicts the filter')
    expect(text).toContain('a: 1 statement, 3 rows')
  })

  test('counts as many statements for many parents as for few', async () => {
    const shop = await openShop(layouts.apart)
    const request = 'query($n: Int) { customer(limit: $n) { sales(limit: 2) { product { name } } region { name } } }'
    for (const n of [2, 400]) {
      const { sources } = await shop.analyze(request, { n })
      expect(Object.values(sources).map(({ statements }) => statements)).toEqual([1, 1, 1, 1])
    }
  })
})
