import { readFileSync } from 'node:fs'
import { describe, expect, it, vi } from 'vitest'
import { errorCodes } from '../../src/runtime/errors.ts'
import { defaultLimits } from '../../src/runtime/limits.ts'
import { matcherOf } from '../../src/values/pattern.ts'
import { openShop, send, shopRows } from '../graphql/shop.ts'
import { has } from '../support/databases.ts'

const times = (count, make) => Array.from({ length: count }, (_, at) => make(at))
const nested = (count, open, core, close) => open.repeat(count) + core + close.repeat(count)
const byFilter = 'query ($where: line_bool_exp) { line(where: $where) { id } }'

const isLine = (id) => ({ id: { _eq: id } })

function expectLimit({ code, errors }, name) {
  expect([code, errors?.[0].message]).toEqual(['LIMIT_EXCEEDED', expect.stringContaining(`limits.${name}`)])
}

describe('past a default limit', async () => {
  const long = { id: 9, invoice_id: 1, item: `${'a'.repeat(5000)}!`, qty: 1 }
  const { post, url } = await openShop({ spread: true, rows: { ...shopRows, line: [...shopRows.line, long] } })
  const withVariables = (json) => send(url, { body: `{"query":${JSON.stringify(byFilter)},"variables":${json}}` })

  const doubling = times(
    40,
    (at) =>
      `fragment F${at} on invoice { customer { invoices { ...F${at + 1} } } lines { invoice { ...F${at + 1} } } }`,
  )
  const chain = times(9000, (at) => `fragment F${at} on line { ...F${at + 1} }`)
  const aliased = (field) => times(900, (at) => `a${at}: ${field}`).join(' ')

  it.each([
    ['bodyBytes', 'a body', () => post(`{ __typename } #${'x'.repeat(defaultLimits.bodyBytes)}`)],
    [
      'bodyBytes',
      'a body of no stated length',
      () => post(`#${'x'.repeat(defaultLimits.bodyBytes)}`, {}, { 'transfer-encoding': 'chunked' }),
    ],
    ['depth', 'a selection', () => post(`{ line { ${nested(33, 'invoice { lines { ', 'id', ' } }')} } }`)],
    ['depth', 'a selection that no parser could take', () => post(nested(500_000, '{a', '', '}'))],
    ['depth', 'a filter', () => post(`{ line(where: ${nested(100_000, '{_not:', '{}', '}')}) { id } }`)],
    ['depth', 'a list', () => post(`{ line(limit: ${nested(500_000, '[', '', ']')}) { id } }`)],
    ['depth', 'a variable', () => withVariables(`{"where":${nested(500_000, '{"_not":', '{}', '}')}}`)],
    [
      'depth',
      'a chain of fragments',
      () => post(`{ line { ...F0 } } ${chain.join(' ')} fragment F9000 on line { id }`),
    ],
    [
      'depth',
      'fragments that double',
      () => post(`{ invoice { ...F0 } } ${doubling.join(' ')} fragment F40 on invoice { id }`),
    ],
    [
      'fields',
      'fewer fragments that double',
      () => post(`{ invoice { ...F20 } } ${doubling.slice(20).join(' ')} fragment F40 on invoice { id }`),
    ],
    ['fields', 'one field many times', () => post(`{ line { ${'id '.repeat(20_000)} } }`)],
    ['fields', 'arguments', () => post(`{ line(${times(300_000, (at) => `a${at}: 1`)}) { id } }`)],
    ['fields', 'variables', () => post(`query (${times(200_000, (at) => `$a${at}: Int`)}) { __typename }`)],
    ['fields', 'members', () => post(`{ line(where: { ${times(300_000, (at) => `a${at}: {}`)} }) { id } }`)],
    ['depth', 'parentheses', () => withVariables('('.repeat(1_000_000))],
    ['conditions', 'an _or in a variable', () => post(byFilter, { where: { _or: times(20_000, isLine) } })],
    [
      'conditions',
      'an _or in the text, before its names are checked',
      () => post(`{ line(where: { _or: [${times(20_000, (at) => `{ unknown: { _eq: ${at} } }`)}] }) { id } }`),
    ],
    ['aliases', 'aliases', () => post(`{ ${times(1001, (at) => `a${at}: __typename`)} }`)],
    ['listLength', 'a list in a variable', () => post(byFilter, { where: { id: { _in: times(100_001, Number) } } })],
    [
      'listLength',
      'a list in the text',
      () => post(`{ line(where: { id: { _in: [${'1 '.repeat(100_001)}] } }) { id } }`),
    ],
    [
      'listLength',
      'a long variable used many times',
      () =>
        post(`query ($w: line_bool_exp) { ${aliased('line(where: $w) { id }')} }`, {
          w: { _and: times(100_000, () => ({})) },
        }),
    ],
    [
      'tokens',
      'a long fragment used many times',
      () =>
        post(
          `{ ${aliased('invoice { ...F }')} } fragment F on invoice { lines(order_by: [${'{} '.repeat(50_000)}]) { id } }`,
        ),
    ],
    ['tokens', 'a text', () => post(`{ line ${'@a '.repeat(600_000)} }`)],
    [
      'patterns',
      'patterns',
      () => post(byFilter, { where: { _or: times(50_000, (at) => ({ item: { _regex: `a{900}${at}` } })) } }),
    ],
  ])('%s refuses %s, and the server goes on', async (name, _, request) => {
    expectLimit(await request(), name)
    expect((await post('{ line_by_pk(id: 1) { qty } }')).data).toEqual({ line_by_pk: { qty: 2 } })
  })

  it.each([
    ['repeats too much', `(${'a'.repeat(900)}){1000}`],
    ['repeats too much', '((a{100}|[(]){10}[)]){10}'],
    ['Unicode classes', '\\pL'.repeat(100)],
    ['wide ranges', `(?i)${'[B-\\x{1E942}]'.repeat(50)}`],
  ])('a regular expression that is slow to compile is refused: %s', async (why, _regex) => {
    const { code, errors } = await post(byFilter, { where: { item: { _regex } } })
    expect([code, errors[0].message]).toEqual(['LIMIT_EXCEEDED', expect.stringContaining(why)])
  })

  it.each(['a', '1'])('a name or a number of millions of characters is refused unread: %s', async (character) => {
    const { code, errors } = await post(`{ line(limit: ${character.repeat(15_000_000)}) { id } }`)
    expect([code, errors[0].message]).toEqual(['LIMIT_EXCEEDED', expect.stringContaining('4000 characters')])
  })

  it('but not at it', async () => {
    expect((await post(byFilter, { where: { id: { _in: times(100_000, Number) } } })).data.line).toHaveLength(5)
    expect((await withVariables(`{"where":${nested(62, '{"_not":', '{}', '}')}}`)).data.line).toHaveLength(5)
    expect(Object.keys((await post(`{ ${times(1000, (at) => `a${at}: __typename`)} }`)).data)).toHaveLength(1000)
    const email = '(?i)^[\\pL0-9._%+-]{1,64}@[а-яa-z0-9.-]{1,255}\\.[[:alpha:]]{2,63}$|^nut$'
    expect((await post(byFilter, { where: { item: { _regex: email } } })).data.line).toEqual([{ id: 2 }])
    const escapes = `12345678${'\n'.repeat(7_000_000)}\\`
    expect((await post('{ __typename }', { escapes })).json).toEqual({ data: { __typename: 'query_root' } })
  })

  it.each([
    { _regex: '^(a+)+$' },
    { _regex: '(a|aa)*b$' },
    { _like: `${'%a'.repeat(200)}b` },
    { _ilike: `${'%_'.repeat(200)}b` },
  ])('a pattern that would make a backtracking matcher spin is answered: %#', async (item) => {
    expect((await post(byFilter, { where: { item } })).json).toEqual({ data: { line: [] } })
  })
})

it('a pattern is given up before it holds up the process', () => {
  const matches = matcherOf('like', `%${'a'.repeat(900)}b`)
  expect(() => matches('a'.repeat(1_000_000))).toThrow('too complex')
  const text = 'a'.repeat(5000)
  expect(() => times(1_000_000, () => matches(text))).toThrow('takes too long')
  expect(matches(`${text}b`)).toBe(true)
})

it('comparisons are counted for each filter', async () => {
  const { post } = await openShop({ limits: { conditions: 2 } })
  const update = 'mutation ($updates: [line_updates!]!) { update_line_many(updates: $updates) { affected_rows } }'
  const updates = (count) => times(3, () => ({ where: { _or: times(count, isLine) }, _inc: { qty: 1 } }))
  expect((await post(update, { updates: updates(2) })).data.update_line_many).toHaveLength(3)
  expectLimit(await post(update, { updates: updates(3) }), 'conditions')
})

describe('an answer', async () => {
  const { post } = await openShop({ limits: { answerRows: 6, memoryBytes: 10_000 } })

  it('has no more rows than answerRows, nested ones included', async () => {
    expect((await post('{ customer { id } }')).data.customer).toHaveLength(5)
    expectLimit(await post('{ customer { invoices { id } } }'), 'answerRows')
  })

  it('cannot be blown up past memoryBytes by aliases', async () => {
    const names = (count) => times(count, (at) => `a${at}: name`)
    expect((await post(`{ customer { ${names(50)} } }`)).data.customer).toHaveLength(5)
    expectLimit(await post(`{ customer { ${names(300)} } }`), 'memoryBytes')
    expectLimit(await post(`{ customer_by_pk(id: 13) { ${names(900)} } }`), 'memoryBytes')
  })
})

it.runIf(has('postgres'))('a query and a transaction that wait for a local lock run out of time', async () => {
  const { post, databases } = await openShop({ spread: true, limits: { queryMs: 300, transactionMs: 300 } })
  await databases.north.sql('begin; lock table clientes')
  expect((await post('{ customer { id } }')).code).toBe('TIMEOUT')
  expect((await post('mutation { delete_customer(where: {}) { affected_rows } }')).code).toBe('TIMEOUT')
  await databases.north.sql('rollback')
  expect(await databases.south.sql('select id from customer')).toHaveLength(3)
})

describe('overload', async () => {
  const held = []
  const hold = { args: {}, returns: 'boolean', run: () => new Promise((resolve) => held.push(() => resolve(true))) }
  const { post, url, origin } = await openShop({ procedures: { hold }, limits: { concurrency: 1, queueLength: 2 } })

  async function occupy() {
    const running = post('mutation { hold }')
    await vi.waitUntil(() => held.length > 0, 10_000)
    return async () => {
      held.pop()()
      expect((await running).data).toEqual({ hold: true })
    }
  }

  it('is shed once the queue is full, and those who wait are served', async () => {
    const release = await occupy()
    const requests = times(3, () => post('{ __typename }'))
    const shed = await Promise.race(requests)
    expectLimit(shed, 'queueLength')
    expect([shed.status, shed.headers['retry-after'], shed.errors[0].extensions.retryable]).toEqual([503, '1', true])
    expect((await send(`${origin}/healthz`)).status).toBe(200)
    await release()
    expect((await Promise.all(requests)).map(({ status }) => status).sort()).toEqual([200, 200, 503])
  })

  it('does not run a write whose client has left the queue', async () => {
    const release = await occupy()
    const leaving = new AbortController()
    const body = JSON.stringify({ query: 'mutation { delete_line(where: {}) { affected_rows } }' })
    const writes = times(3, () => send(url, { body, signal: leaving.signal }).catch(() => {}))
    await Promise.race(writes)
    leaving.abort()
    await send(`${origin}/readyz`)
    await release()
    expect((await post('{ line { id } }')).data.line).toHaveLength(4)
  })
})

it('the manual lists every limit and every code', () => {
  const missing = (page, names) => {
    const text = readFileSync(new URL(`../../docs/${page}`, import.meta.url), 'utf8')
    return names.filter((name) => !text.includes(`| \`${name}\` |`))
  }
  expect(missing('security.md', Object.keys(defaultLimits))).toEqual([])
  expect(missing('errors.md', errorCodes)).toEqual([])
})
