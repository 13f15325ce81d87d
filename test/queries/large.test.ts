/** `LARGE_ROWS=2000000 SHOW_FIGURES=1` runs these at full size, and prints what was measured. */
import { beforeAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { bytesMoved, openReading } from './support/reading.ts'
import { createDatabases, createTable, range, sourcesOf } from './support/tables.ts'

const count = Number(process.env.LARGE_ROWS ?? 60_000)
const timeout = Math.max(60_000, count / 10)
const half = count / 2
const amountOf = (id) => (id * 7919) % 1_000_003

describe.runIf(has('postgres', 'mysql'))(`${count} rows in two fragments`, { timeout }, () => {
  let config
  let reading
  let proxies
  let total = 0
  beforeAll(async () => {
    const databases = await createDatabases({ low: 'postgres', high: 'mysql', people: 'postgres', places: 'mysql' })
    const { low, high, people, places } = databases
    const table = 'table sale (id int primary key, customer_id int not null, amount int not null)'
    const values = 'seq, 1 + seq % 1000, seq * 7919 % 1000003'
    const digits = `(${range(10, (n) => `select ${n % 10} as digit`).join(' union all ')})`
    const powers = [...String(half)].map((_, power) => power)
    const upperHalf = `select * from (select ${half + 1} + ${powers.map((power) => `d${power}.digit * ${10 ** power}`).join(' + ')}
      as seq from ${powers.map((power) => `${digits} as d${power}`)}) as candidates where seq <= ${count}`
    await Promise.all([
      low.sql(
        `create unlogged ${table}; insert into sale select ${values} from generate_series(1::bigint, ${half}) seq; analyze sale`,
      ),
      high.sql(`create ${table}; insert into sale select ${values} from (${upperHalf}) as numbers; analyze table sale`),
      createTable(
        people,
        'customer',
        { id: 'int', region_id: 'int' },
        range(1000, (id) => ({ id, region_id: 1 + (id % 5) })),
      ),
      createTable(
        places,
        'region',
        { id: 'int', name: 'string' },
        range(5, (id) => ({ id, name: `region ${id}` })),
      ),
    ])
    for (let id = 1; id <= count; id++) total += amountOf(id)
    proxies = {}
    for (const [name, { url }] of Object.entries(databases)) proxies[name] = await startProxy(url)
    const fragment = (source, id) => ({ source, table: 'sale', where: { id } })
    config = {
      sources: sourcesOf(proxies),
      limits: { queryMs: timeout },
      entities: {
        sale: {
          key: ['id'],
          fields: { id: 'int', customer_id: 'int', amount: 'int' },
          from: { union: [fragment('low', { _lte: half }), fragment('high', { _gt: half })] },
          relations: { customer: { one: 'customer', on: { customer_id: 'id' } } },
        },
        customer: {
          key: ['id'],
          fields: { id: 'int', region_id: 'int' },
          from: { source: 'people', table: 'customer' },
          relations: { region: { one: 'region', on: { region_id: 'id' } } },
        },
        region: { key: ['id'], fields: { id: 'int', name: 'string' }, from: { source: 'places', table: 'region' } },
      },
    }
    reading = await openReading(config)
  }, timeout)

  /** The plan is made first, since that reads the tables' descriptions and statistics. */
  async function measure(request, { plan, respond } = reading) {
    await plan(request)
    let response
    const startedAt = performance.now()
    const bytes = await bytesMoved(Object.values(proxies), async () => {
      response = await respond(request)
    })
    const mebibytes = Math.round(process.resourceUsage().maxRSS / 1024)
    if (process.env.SHOW_FIGURES)
      console.log({ request, bytes, mebibytes, ms: Math.round(performance.now() - startedAt) })
    if (process.env.LARGE_ROWS) expect(mebibytes).toBeLessThan(300)
    return { ...response, bytes }
  }

  const byRegion = '{ sale_groups { key { customer { region { name } } } aggregate { count } } }'
  const countsOf = ({ sale_groups }) => sale_groups.map(({ aggregate }) => aggregate.count)

  test('a top 10 moves under 4 kB', async () => {
    const { data, bytes } = await measure('{ sale(order_by: { amount: desc }, limit: 10) { id amount } }')
    const least = data.sale[9].amount
    let greater = 0
    for (let id = 1; id <= count; id++) if (amountOf(id) > least) greater++
    expect(data.sale.filter(({ id, amount }) => amount === amountOf(id) && amount > least)).toHaveLength(greater)
    expect(bytes).toBeLessThan(4_000)
  })

  test('a sum moves under 3 kB', async () => {
    const { data, bytes } = await measure('{ sale_aggregate { aggregate { sum { amount } } } }')
    expect(data.sale_aggregate.aggregate.sum.amount).toBe(String(total))
    expect(bytes).toBeLessThan(3_000)
  })

  test('a count grouped by a field two relations away moves under 200 kB', async () => {
    const { data, bytes } = await measure(byRegion)
    expect(countsOf(data)).toEqual(range(5, () => count / 5))
    expect(bytes).toBeLessThan(200_000)
  })

  test('the same count lets every row pass through, where the sources may not group', async () => {
    const limits = { ...config.limits, ...(!process.env.LARGE_ROWS && { memoryBytes: 4_000_000 }) }
    const { data } = await measure(
      byRegion,
      await openReading({ ...config, limits }, { disabledPasses: ['push-aggregates'] }),
    )
    expect(countsOf(data)).toEqual(range(5, () => count / 5))
  })

  test('a list of all the rows is refused once it outgrows the budget', async () => {
    const small = process.env.LARGE_ROWS
      ? reading
      : await openReading({ ...config, limits: { memoryBytes: 4_000_000 } })
    const { errors } = await measure('{ sale { id amount } }', small)
    expect(errors[0].extensions.code).toBe('LIMIT_EXCEEDED')
  })
})
