import { once } from 'node:events'
import { createServer } from 'node:http'
import express from 'express'
import Fastify from 'fastify'
import { auditServer } from 'graphql-http'
import { describe, expect, it, vi } from 'vitest'
import { serve } from '../../src/server/serve.ts'
import { atEnd } from '../support/databases.ts'
import { startProxy } from '../support/proxy.ts'
import { openServed, openShop, send, shopConfig } from './shop.ts'

const shop = await openShop()
const { url, origin, post, handler } = shop
const query = '{ customer_by_pk(id: 11) { name } }'
const body = JSON.stringify({ query })
const ford = { customer_by_pk: { name: 'Ford' } }

describe('the protocol', () => {
  it('passes the graphql-http audit, before and after its requests are cached', async () => {
    for (const _ of ['first', 'again']) {
      const results = await auditServer({ url })
      expect(results.length).toBeGreaterThan(50)
      expect(results.filter(({ status }) => status !== 'ok').map(({ name, reason }) => `${name}: ${reason}`)).toEqual(
        [],
      )
    }
  })

  it.each(['*/*', 'application/json', 'application/graphql-response+json', 'application/json, text/event-stream'])(
    'answers a cached request as it did the first time, for %s',
    async (accept) => {
      for (const variables of [{ id: 11 }, { id: 'eleven' }]) {
        const text = `query ($id: Int!) { customer_by_pk(id: $id) { name } } # ${accept} ${variables.id}`
        const ask = async () => {
          const response = await post(text, variables, { accept, 'x-request-id': 'same' })
          return { ...response, headers: { ...response.headers, date: undefined } }
        }
        const first = await ask()
        expect(first.code).toBe(variables.id === 11 ? undefined : 'BAD_INPUT')
        expect(await ask()).toEqual(first)
      }
    },
  )

  it('takes a query by GET, but no mutation', async () => {
    expect((await send(`${url}?${new URLSearchParams({ query })}`)).data).toEqual(ford)
    const refused = await send(
      `${url}?${new URLSearchParams({ query: 'mutation { delete_line(where: {}) { affected_rows } }' })}`,
    )
    expect([refused.status, refused.headers.allow]).toEqual([405, 'POST'])
    expect((await shop.data('{ line { id } }')).line).toHaveLength(4)
  })

  it('takes a bare query, a byte order mark and an operation name', async () => {
    expect((await send(url, { body: query, headers: { 'content-type': 'application/graphql' } })).data).toEqual(ford)
    expect((await send(url, { body: `\uFEFF${body}` })).data).toEqual(ford)
    const two = JSON.stringify({ query: `query A { __typename } query B ${query}`, operationName: 'B' })
    expect((await send(url, { body: two })).data).toEqual(ford)
  })

  it.each([
    ['a body that is not JSON', 400, { body: '{"query":' }],
    ['a body that is not UTF-8', 400, { body: Buffer.from('{"query":"\xff"}', 'latin1') }],
    ['a body that is null', 400, { body: 'null' }],
    ['a batch', 400, { body: `[${body}]` }],
    ['an unknown parameter', 400, { body: JSON.stringify({ query, variabels: {} }) }],
    ['another method', 405, { body, method: 'PUT' }],
    ['an Accept without JSON', 406, { body, headers: { accept: 'text/event-stream' } }],
    ['a form', 415, { body: 'query={__typename}', headers: { 'content-type': 'application/x-www-form-urlencoded' } }],
    ['a compressed body', 415, { body, headers: { 'content-encoding': 'gzip' } }],
  ])('refuses %s with a coded error', async (_, status, request) => {
    expect(await send(url, request)).toMatchObject({ status, code: 'BAD_INPUT' })
  })

  it("repeats a client's request id only if it is harmless", async () => {
    const idFor = async (given) => (await post(query, undefined, { 'x-request-id': given })).headers['x-request-id']
    expect(await idFor('order-17')).toBe('order-17')
    expect(await idFor('"} <b>')).toMatch(/^[\w-]+$/)
  })

  it('gives a browser GraphiQL, which may load nothing from elsewhere', async () => {
    const { status, headers, text } = await send(url, { headers: { accept: 'text/html' } })
    expect([status, headers['content-type']]).toEqual([200, 'text/html; charset=utf-8'])
    expect(headers['content-security-policy']).toMatch(/^default-src 'self'[^*]*frame-ancestors 'none'/)
    expect(text.includes('renderYogaGraphiQL')).toBe(true)
    expect(/<(?:script|link)[^>]{0,80}(?:src|href)="http/.test(text)).toBe(false)
  })
})

describe('the handler mounts', () => {
  async function listen(listener) {
    const server = createServer(listener).listen(0, '127.0.0.1')
    await once(server, 'listening')
    atEnd(() => server.close().closeAllConnections())
    return `http://127.0.0.1:${server.address().port}`
  }

  it('in node:http', async () => {
    const base = await listen(handler)
    expect((await send(`${base}/graphql`, { body })).data).toEqual(ford)
    expect((await send(`${base}/elsewhere`)).status).toBe(404)
  })

  it.each([
    ['/graphql', (app) => app.use(handler)],
    ['/graphql', (app) => app.use('/graphql', handler)],
    ['/api/graphql', (app) => app.use('/api', handler)],
    ['/data', (app) => app.all('/data', handler)],
    ['/graphql', (app) => app.use(express.json()).use(handler)],
    ['/graphql', (app) => app.use(express.raw({ type: '*/*' })).use(handler)],
  ])('in Express at %s, by %s', async (path, mount) => {
    const app = express()
    mount(app)
    const base = await listen(app.get('/', (_, response) => response.send('home')))
    expect((await send(base + path, { body })).data).toEqual(ford)
    expect((await send(base)).text).toBe('home')
  })

  it('in Fastify', async () => {
    const app = Fastify()
    app.all('/graphql', handler)
    app.all('/raw/graphql', (request, reply) => handler(request.raw, reply.hijack().raw))
    atEnd(() => app.close())
    const base = await app.listen({ port: 0, host: '127.0.0.1' })
    expect((await send(`${base}/graphql`, { body })).data).toEqual(ford)
    expect((await send(`${base}/graphql?${new URLSearchParams({ query })}`)).data).toEqual(ford)
    expect((await send(`${base}/raw/graphql`, { body })).errors[0].message).toContain('the body was read before')
  })

  it('and refuses a long number that the framework has rounded', async () => {
    const base = await listen(express().use(express.json()).use(handler))
    const text = 'query ($n: numeric) { customer(where: { balance: { _eq: $n } }) { id } }'
    const { code } = await send(`${base}/graphql`, { body: `{"query":"${text}","variables":{"n":9007199254740993}}` })
    expect(code).toBe('BAD_INPUT')
  })
})

describe('the server', () => {
  it('says that it is alive and ready', async () => {
    expect(await send(`${origin}/healthz`)).toMatchObject({ status: 200, json: { status: 'ok' } })
    expect(await send(`${origin}/readyz`)).toMatchObject({ status: 200, json: { status: 'ok' } })
  })

  it.runIf(process.env.POSTGRES_URL)(
    'stays ready while a source is down, and answers what does not need it',
    async () => {
      const { config } = await shopConfig({ spread: true })
      const proxy = await startProxy(config.sources.north.url)
      config.sources.north.url = proxy.url
      const served = await openServed(config)
      proxy.cut()
      const { status, json } = await send(`${served.origin}/readyz`)
      expect([status, json.status]).toEqual([200, 'degraded'])
      expect(json.sources.filter(({ up }) => !up)).toMatchObject([{ source: 'north' }])
      expect((await served.post('{ invoice { id } }')).data.invoice).toHaveLength(5)
      expect((await served.post('{ customer { id } }')).errors).toMatchObject([
        { message: expect.stringContaining('north'), extensions: { code: 'SOURCE_UNAVAILABLE', retryable: true } },
      ])
    },
  )

  it('names a port that is taken', async () => {
    await expect(serve(handler, { port: Number(new URL(origin).port) })).rejects.toThrow('the port is in use')
  })

  it('lets a running request end before it closes', async () => {
    const arrived = []
    const server = await serve((...exchange) => arrived.push(exchange), { port: 0 })
    const response = send(`${server.url}/graphql`, { body })
    await vi.waitUntil(() => arrived.length > 0, 10_000)
    const closed = server.close()
    await handler(...arrived[0])
    expect((await response).data).toEqual(ford)
    await closed
    await expect(send(`${server.url}/healthz`)).rejects.toThrow()
  })
})
