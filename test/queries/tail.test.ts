import { beforeAll, describe, expect, test } from 'vitest'
import { createDatabase, has } from '../support/databases.ts'
import { openReading } from './support/reading.ts'

describe.runIf(has('postgres'))('a page of a large table, in an order that no index has', () => {
  let database
  let reading
  beforeAll(async () => {
    database = await createDatabase('postgres')
    await database.sql(`create table sale (id int primary key, total numeric(12,2), day date not null, size int not null);
      insert into sale select n, case when n % 5000 > 0 then (n * 7919 % 3000) / 4.0 end, date '2000-01-01' + n / 4, n / 2000
        from generate_series(1, 20000) n;
      analyze sale`)
    const fields = { id: 'int', total: 'numeric?', day: 'date', size: 'int' }
    reading = await openReading({
      sources: { shop: { url: database.url } },
      entities: { sale: { key: ['id'], fields, from: { source: 'shop', table: 'sale' } } },
    })
  })

  /** Checks the page against plain SQL, and tells how it was found. */
  async function wayTo(page, sql) {
    const { data, text } = await reading.analyze(`{ sale(${page}) { id } }`)
    expect(data.sale).toEqual(await database.sql(`select id from sale ${sql}`))
    if (!text.includes('try the first rows')) return 'sorting all'
    return text.includes('switched') ? 'second try' : 'first try'
  }

  test.each([
    ['total: desc', 'total desc'],
    ['total: desc_nulls_last', 'total desc nulls last'],
    ['total: asc', 'total'],
    ['total: asc_nulls_first', 'total nulls first'],
    ['day: desc', 'day desc'],
  ])('is sought among the extreme values, by %s', async (order, sql) => {
    const way = await wayTo(`order_by: { ${order} }, limit: 30, offset: 2`, `order by ${sql}, id limit 30 offset 2`)
    expect(way).toBe('first try')
  })

  test('is sought again among all rows if the filter leaves too few of those', async () => {
    const way = await wayTo(
      'where: { id: { _lt: 15000 } }, order_by: { day: desc }, limit: 60',
      'where id < 15000 order by day desc, id limit 60',
    )
    expect(way).toBe('second try')
  })

  test('is sought among all rows if it lies far back, or the filter keeps few', async () => {
    const far = await wayTo('order_by: { day: asc }, limit: 5, offset: 5000', 'order by day, id limit 5 offset 5000')
    const few = await wayTo(
      'where: { size: { _eq: 3 } }, order_by: { day: asc }, limit: 5',
      'where size = 3 order by day, id limit 5',
    )
    expect([far, few]).toEqual(['sorting all', 'sorting all'])
  })
})
