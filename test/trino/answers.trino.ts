import { beforeAll, describe, expect, test, vi } from 'vitest'
import { viewOf } from '../../src/trino/views.ts'
import { open } from '../support/federation.ts'
import { createShop, questions } from './shop.ts'
import { ask, onTrino, TRINO_TOKEN, TRINO_URL } from './support.ts'

let shop
let config
let federation
beforeAll(async () => {
  shop = await createShop()
  config = await onTrino(shop.config, shop.databases)
  federation = await open(config)
}, 300_000)

test.each(Object.entries(questions))('%s', async (_, body) => {
  const local = await federation.data(`{ ${body} }`)
  expect(Object.values(local)).not.toContainEqual([])
  expect(await federation.data(`query @distributed { ${body} }`)).toEqual(local)
})

test('a role sees its own rows', async () => {
  const caller = { role: 'clerk', claims: { state: 'MEX' } }
  expect(await federation.graphql('query @distributed { customer { name } }', {}, { caller })).toEqual({
    data: { customer: [{ name: 'ana' }] },
  })
})

test.each(['count', 'exact', 'stage', 'at', 'day'])('a stored %s that does not fit fails the query', async (field) => {
  await expect(federation.data(`query @distributed { broken { ${field} } }`)).rejects.toMatchObject({
    code: 'BAD_SOURCE_VALUE',
    message: expect.stringContaining(`table broken, column ${field}`),
  })
})

test('a view shows an entity to any SQL tool', async () => {
  const { catalog, sources } = federation.internals.engine
  const { name } = shop.databases.local
  await ask(`create catalog ${name} using memory`)
  for (const entity of ['customer', 'reading']) {
    const view = await viewOf(catalog, sources, catalog.entities.get(entity))
    await ask(view.replace('CREATE VIEW ', `CREATE VIEW ${name}.default.`))
  }
  expect(await ask(`select name, balance, stage from ${name}.default.customer where id in (2, 3) order by id`)).toEqual(
    [
      ['ana', '3.50', 'active'],
      ['Ida', '90071992547409.93', null],
    ],
  )
  expect(await ask(`select "at", ours from ${name}.default.reading where id = 1`)).toEqual([
    ['2024-10-27 00:30:00.000000 UTC', 41],
  ])
  await ask(`drop catalog ${name}`)
})

test('a hang-up ends the query on Trino', async () => {
  const lock = await shop.databases.north.session()
  await lock.sql('begin; lock table invoice')
  const stop = new AbortController()
  const mark = Date.now()
  const text = `query @distributed { invoice(where: { id: { _neq: ${mark} } }) { id } }`
  const states = () =>
    ask(
      `select state, error_code from system.runtime.queries where query like '%${mark}%' and query not like '%runtime%'`,
    )
  const answer = federation.graphql(text, {}, { signal: stop.signal })
  await vi.waitFor(async () => expect(await states()).toEqual([[expect.stringMatching(/PLANNING|RUNNING/), null]]), {
    timeout: 25_000,
    interval: 500,
  })
  stop.abort()
  expect((await answer).errors[0].extensions.code).toBe('TIMEOUT')
  await vi.waitFor(async () => expect(await states()).toEqual([['FAILED', 'USER_CANCELED']]), {
    timeout: 25_000,
    interval: 500,
  })
  await lock.sql('rollback')
})

describe('over TLS', () => {
  const countAs = async (change) => {
    const trino = Object.assign(new URL(TRINO_URL), change).href
    const other = await open({ ...config, analytics: { ...config.analytics, trino } })
    return other.data('query @distributed { invoice_aggregate { aggregate { count } } }')
  }

  test('a token does as well as a password', async () => {
    expect(await countAs({ username: '', password: TRINO_TOKEN })).toEqual({
      invoice_aggregate: { aggregate: { count: 4 } },
    })
  })

  test.each([
    ['a wrong password', { password: 'hunter2' }],
    ['no password', { password: '' }],
    ['a wrong token', { username: '', password: `${TRINO_TOKEN}x` }],
  ])('%s is refused', async (_, change) => {
    await expect(countAs(change)).rejects.toMatchObject({
      code: 'SOURCE_ERROR',
      message: expect.stringMatching(/^Trino at https:\/\/127.0.0.1:\d+ answers 401 Unauthorized: check the user/),
    })
  })

  test('a certificate for another name is not trusted', async () => {
    await expect(countAs({ hostname: 'localhost' })).rejects.toMatchObject({
      code: 'SOURCE_UNAVAILABLE',
      message: expect.stringContaining('does not match certificate'),
    })
  })
})
