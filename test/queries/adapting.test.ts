import { beforeAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { openReading } from './support/reading.ts'
import { createDatabases, createTable, range, sourcesOf } from './support/tables.ts'

describe.runIf(has('postgres'))('a join', () => {
  const fields = { id: 'int', other_id: 'int', tag: 'string' }
  let config
  let reading
  beforeAll(async () => {
    const databases = await createDatabases({ big: 'postgres', small: 'sqlite' })
    const row = (id) => ({
      id,
      other_id: 1 + (id % 2000),
      tag: id <= 3 ? 'rare' : id % 50 === 0 ? `tag ${id}` : 'common',
    })
    await createTable(databases.big, 'big', fields, range(25_000, row), ['other_id'])
    await createTable(databases.small, 'small', fields, range(2000, row))
    const entity = (table, other) => ({
      key: ['id'],
      fields,
      from: { source: table, table },
      relations: { other: { one: other, on: { other_id: 'id' } } },
    })
    const big = entity('big', 'small')
    big.relations.twin = { one: 'twin', on: { id: 'id' } }
    const twin = { key: ['id'], fields, from: { source: 'twin', table: 'big' } }
    config = {
      sources: sourcesOf({ ...databases, twin: databases.big }),
      entities: { big, twin, small: entity('small', 'big') },
    }
    reading = await openReading(config)
  })

  /** Statistics tell how many tags there are, and not that nearly all rows have one of them. */
  async function rareThenCommon(body, { analyze } = reading) {
    const request = `query($tag: String) { ${body} }`
    return [await analyze(request, { tag: 'rare' }), await analyze(request, { tag: 'common' })]
  }

  const counts = (answers) => answers.map(({ data }) => data.rows.aggregate.count)
  const unmatched =
    'rows: big_aggregate(where: { tag: { _eq: $tag }, _not: { other: { id: { _gt: 2 } } } }) { aggregate { count } }'

  test('stops sending keys when there are far more than expected, and reads the inner side whole', async () => {
    const [rare, common] = await rareThenCommon(unmatched)
    expect(counts([rare, common])).toEqual([1, 12])
    expect(rare.sources.small.rows).toBe(2)
    expect(rare.text).not.toContain('switched')
    expect(common.text).toContain('switched')
  })

  test('goes on sending keys if the inner side does not fit in memory', async () => {
    const cramped = await openReading({ ...config, limits: { memoryBytes: 1_500_000 } })
    const [rare, common] = await rareThenCommon(
      'rows: big_aggregate(where: { tag: { _eq: $tag }, _not: { twin: { tag: { _eq: $tag } } } }) { aggregate { count } }',
      cramped,
    )
    expect(counts([rare, common])).toEqual([0, 0])
    expect(common.text).toContain('too large to be read whole')
  })

  test('stops sending the inner side’s keys outward when there are far more than expected', async () => {
    const [rare, common] = await rareThenCommon(
      'rows: small_aggregate(where: { other: { tag: { _eq: $tag } } }) { aggregate { count } }',
    )
    expect(counts([rare, common])).toEqual([3, 1957])
    expect(rare.sources.small.rows).toBe(1)
    expect(common.text).toContain('switched')
    expect(common.sources.big.rows).toBeLessThan(5000)
  })

  test('reads all the children of very many parents', async () => {
    const [rare, common] = await rareThenCommon('big(where: { tag: { _eq: $tag } }) { other_id other { id } }')
    expect(rare.sources.small.rows).toBe(3)
    expect(common.data.big.filter(({ other_id, other }) => other.id === other_id)).toHaveLength(24_497)
    expect(common.text).toContain('switched')
  })

  test('is planned again when a variable makes one side much smaller', async () => {
    const request =
      'query($last: Int) { big_aggregate(where: { id: { _lte: $last }, other: { id: { _gt: 2 } } }) { aggregate { count } } }'
    await reading.data(request, { last: 25_000 })
    const { data, sources } = await reading.analyze(request, { last: 3 })
    expect([data.big_aggregate.aggregate.count, sources.small.rows]).toEqual([2, 2])
  })
})
