import { once } from 'node:events'
import { createServer } from 'node:http'
import { exportJWK, exportSPKI, generateKeyPair, UnsecuredJWT } from 'jose'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { silentLogger } from '../../src/runtime/logger.ts'
import { serve } from '../../src/server/serve.ts'
import { adminSecret, asAdmin, bearer, jwtSecret, openServed, openShop, send, shopConfig } from '../graphql/shop.ts'
import { reportOn } from '../inspect/support.ts'
import { atEnd } from '../support/databases.ts'

const access = { line: { clerk: { select: { fields: ['id', 'qty'] } }, guest: { select: { fields: ['id'] } } } }
const query = '{ line_by_pk(id: 1) { qty } }'
const answer = { line_by_pk: { qty: 2 } }
const refused = { status: 401, code: 'UNAUTHENTICATED' }
const wipe = 'mutation { delete_line(where: {}) { affected_rows } }'

afterEach(() => vi.useRealTimers())

it.each([
  ['q'.repeat(31), 1],
  ['q'.repeat(32), 0],
])('the shared secret %s works, with %i warnings that do not show it', async (secret, count) => {
  const warn = vi.fn()
  const { config } = await shopConfig({ access, auth: { jwt: { secret } } })
  const { post } = await openServed(config, { logger: { ...silentLogger, warn } })
  expect((await post(query, {}, await bearer({ role: 'clerk' }, Buffer.from(secret)))).data).toEqual(answer)
  expect(warn.mock.calls.filter(([, message]) => message.includes('auth.jwt.secret is shorter'))).toHaveLength(count)
  expect(JSON.stringify(warn.mock.calls)).not.toContain(secret)
  expect((await reportOn(config)).findings.filter(({ kind }) => kind === 'auth')).toHaveLength(count)
})

describe('with auth', async () => {
  const jwt = { secret: jwtSecret, issuer: 'idp', audience: 'shop' }
  const { post, url, origin } = await openShop({ access, auth: { adminSecret, jwt } })
  const claims = { role: 'clerk', iss: 'idp', aud: 'shop' }
  const now = Math.floor(Date.now() / 1000)

  it('the admin secret and a good token get in', async () => {
    expect((await post(query, {}, asAdmin)).data).toEqual(answer)
    expect((await post(query, {}, await bearer({ ...claims, exp: now + 600 }))).data).toEqual(answer)
  })

  it.each([
    ['nothing', async () => ({})],
    ['a wrong secret', async () => ({ 'x-entente-admin-secret': `${adminSecret}x` })],
    ['an empty secret', async () => ({ 'x-entente-admin-secret': '' })],
    ['a wrong secret beside a good token', async () => ({ 'x-entente-admin-secret': 'x', ...(await bearer(claims)) })],
    ['another scheme', async () => ({ authorization: 'Basic YTpi' })],
    ['a malformed token', async () => ({ authorization: 'Bearer a.b.c' })],
    ['an unsigned token', async () => ({ authorization: `Bearer ${new UnsecuredJWT(claims).encode()}` })],
    ['another key', () => bearer(claims, Buffer.from(`${jwtSecret}x`))],
    ['an expired token', () => bearer({ ...claims, exp: now - 1 })],
    ['a token for later', () => bearer({ ...claims, nbf: now + 600 })],
    ['another issuer', () => bearer({ ...claims, iss: 'other' })],
    ['no audience', () => bearer({ ...claims, aud: undefined })],
    ['no role', () => bearer({ ...claims, role: undefined })],
    ['a null role', () => bearer({ ...claims, role: null })],
  ])('%s is refused, even for a cached request', async (_, headers) => {
    await post(query, {}, asAdmin)
    const response = await post(query, {}, await headers())
    expect(response).toMatchObject(refused)
    expect(response.text).not.toContain(adminSecret)
  })

  it('a token from an issuer whose clock is ahead gets in', async () => {
    const ahead = Math.floor(Date.now() / 1000) + 30
    expect((await post(query, {}, await bearer({ ...claims, nbf: ahead, iat: ahead }))).data).toEqual(answer)
  })

  it('a token that has been accepted still expires', async () => {
    const headers = await bearer({ ...claims, exp: Math.floor(Date.now() / 1000) + 30 })
    expect((await post(query, {}, headers)).data).toEqual(answer)
    vi.setSystemTime(Date.now() + 31_000)
    expect(await post(query, {}, headers)).toMatchObject(refused)
  })

  it.each(['admin', '__proto__', 'constructor'])('the role %s has no rights of its own', async (role) => {
    expect((await post(query, {}, await bearer({ ...claims, role }))).code).toBe('FORBIDDEN')
  })

  it('only the admin sees a plan, or which sources there are', async () => {
    const explain = { 'x-entente-explain': 'analyze' }
    expect((await post(query, {}, { ...explain, ...asAdmin })).extensions.plan).toBeDefined()
    expect((await post(query, {}, { ...explain, ...(await bearer(claims)) })).json).toEqual({ data: answer })
    expect((await send(`${origin}/readyz`)).json).toEqual({ status: 'ok' })
    expect((await send(`${origin}/readyz`, { headers: asAdmin })).json.sources).toEqual([{ source: 'books', up: true }])
  })

  it('a page of another origin may use the credentials that it has', async () => {
    const page = { origin: 'https://app.example' }
    const asked = { ...page, 'access-control-request-headers': 'authorization' }
    const { headers } = await send(url, { method: 'OPTIONS', headers: asked })
    expect(headers).toMatchObject({
      'access-control-allow-origin': '*',
      'access-control-allow-headers': 'authorization',
    })
    expect(headers['access-control-allow-credentials']).toBeUndefined()
    expect((await post(query, {}, { ...page, ...(await bearer(claims)) })).data).toEqual(answer)
    expect(await post(query, {}, page)).toMatchObject(refused)
  })
})

it('the anonymous role is for those who send no credentials, not wrong ones', async () => {
  const { post } = await openShop({ access, auth: { adminSecret, anonymousRole: 'guest' } })
  expect((await post('{ line_by_pk(id: 1) { id } }')).data).toEqual({ line_by_pk: { id: 1 } })
  expect((await post(query)).code).toBe('BAD_INPUT')
  expect((await post(wipe)).code).toBe('FORBIDDEN')
  expect(await post('{ line { id } }', {}, await bearer({ role: 'clerk' }))).toMatchObject(refused)
})

describe('public keys', async () => {
  const [pair, otherPair] = [await generateKeyPair('ES256'), await generateKeyPair('ES256')]
  const signed = (key) => bearer({ role: 'clerk' }, key, { alg: 'ES256', kid: 'k' })

  it('come from a JWKS, whose absence is worth a retry', async () => {
    const keys = [{ ...(await exportJWK(pair.publicKey)), kid: 'k' }]
    let status = 500
    const issuer = createServer((_, response) => response.writeHead(status).end(JSON.stringify({ keys })))
    await once(issuer.listen(0, '127.0.0.1'), 'listening')
    atEnd(() => issuer.close().closeAllConnections())
    const { post } = await openShop({
      access,
      auth: { jwt: { jwksUrl: `http://127.0.0.1:${issuer.address().port}/` } },
    })

    const unverified = await post(query, {}, await signed(pair.privateKey))
    expect([unverified.status, unverified.errors[0].extensions.retryable]).toEqual([503, true])
    status = 200
    expect((await post(query, {}, await signed(pair.privateKey))).data).toEqual(answer)
    expect(await post(query, {}, await signed(otherPair.privateKey))).toMatchObject(refused)
    expect(await post(query, {}, await bearer({ role: 'clerk' }))).toMatchObject(refused)
    expect(await post(query, {}, { 'x-entente-admin-secret': '' })).toMatchObject(refused)
  })

  it('or from a PEM text, which is then no shared secret', async () => {
    const secret = await exportSPKI(pair.publicKey)
    const { post } = await openShop({ access, auth: { jwt: { secret } } })
    expect((await post(query, {}, await signed(pair.privateKey))).data).toEqual(answer)
    expect(await post(query, {}, await bearer({ role: 'clerk' }, Buffer.from(secret)))).toMatchObject(refused)
  })
})

describe('without auth', async () => {
  const { post, url, origin, handler, data } = await openShop()

  it('only loopback is served', async () => {
    for (const host of ['0.0.0.0', '::', '']) {
      await expect(serve(handler, { host, port: 0 })).rejects.toThrow('--insecure')
    }
  })

  it.each([
    { origin: 'https://other.example' },
    { origin: 'http://127.0.0.1:1' },
    { origin: 'null' },
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site' },
    { host: 'rebound.example', origin: 'http://rebound.example' },
    { host: 'localhost.rebound.example:4000' },
  ])('a request with %j can neither read nor write', async (headers) => {
    const responses = [
      await post(wipe, {}, headers),
      await send(`${url}?${new URLSearchParams({ query })}`, { headers }),
      await send(url, { method: 'OPTIONS', headers }),
    ]
    for (const response of responses) {
      expect(response).toMatchObject({ status: 403, code: 'FORBIDDEN' })
      expect(response.headers['access-control-allow-origin']).toBeUndefined()
    }
    expect(await data(query)).toEqual(answer)
  })

  it("the server's own pages get in", async () => {
    for (const headers of [
      { origin },
      { host: 'localhost:4000', origin: 'http://localhost:4000' },
      { host: '[::1]' },
    ]) {
      expect((await post(query, {}, headers)).data).toEqual(answer)
    }
  })
})
