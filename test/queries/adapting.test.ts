import { beforeAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { openReading } from './support/reading.ts'
import { createDatabases, createTable, range, sourcesOf } from './support/tables.ts'

describe.runIf(has('postgres'))('a plan made for few rows that meets many', () => {
  const fields = { id: 'int', other_id: 'int' }
  let databases
  let reading
  beforeAll(async () => {
    databases = await createDatabases({ big: 'postgres', small: 'sqlite' })
    await createTable(
      databases.big,
      'big',
      fields,
      range(25_000, (id) => ({ id, other_id: 1 + (id % 2000) })),
      ['other_id'],
    )
    await createTable(
      databases.small,
      'small',
      fields,
      range(2000, (id) => ({ id, other_id: id })),
    )
    const entity = (table, other, on) => ({
      key: ['id'],
      fields,
      from: { source: table, table },
      relations: { other: { one: other, on } },
    })
    const on = { other_id: 'id' }
    reading = await openReading({
      sources: sourcesOf(databases),
      entities: { big: entity('big', 'small', on), small: entity('small', 'big', on) },
    })
  })

  /** Runs one request for a narrow range, which makes the plan, and then for a wide one. */
  async function narrowThenWide(body) {
    const request = `query($last: Int) { ${body} }`
    await reading.data(request, { last: 3 })
    return [await reading.analyze(request, { last: 3 }), await reading.analyze(request, { last: 30_000 })]
  }

  test('stops sending keys to the inner side, and reads it whole', async () => {
    const [narrow, wide] = await narrowThenWide(
      'big_aggregate(where: { id: { _lte: $last }, _not: { other: { id: { _gt: 2 } } } }) { aggregate { count } }',
    )
    expect([narrow, wide].map(({ data }) => data.big_aggregate.aggregate.count)).toEqual([1, 25])
    expect(narrow.sources.small.rows).toBe(2)
    expect(narrow.text).not.toContain('switched')
    expect(wide.text).toContain('switched')
  })

  test('stops sending the inner side’s keys outward', async () => {
    const [narrow, wide] = await narrowThenWide(
      'small_aggregate(where: { other: { id: { _lte: $last } } }) { aggregate { count } }',
    )
    expect([narrow, wide].map(({ data }) => data.small_aggregate.aggregate.count)).toEqual([3, 2000])
    expect(narrow.sources.small.rows).toBe(1)
    expect(wide.text).toContain('switched')
    expect(wide.sources.big.rows).toBeLessThan(5000)
  })

  test('reads all the children of very many parents', async () => {
    const [narrow, wide] = await narrowThenWide('big(where: { id: { _lte: $last } }) { other_id other { id } }')
    expect(narrow.sources.small.rows).toBe(3)
    expect(wide.data.big.filter(({ other_id, other }) => other.id === other_id)).toHaveLength(25_000)
    expect(wide.text).toContain('switched')
  })
})
