import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { launch, start } from '../support/command.ts'
import { createDatabase, has, scratchFolder } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { fakeTrino } from './fake.ts'

describe.runIf(has('postgres'))("Trino's client protocol", () => {
  const query = 'query @distributed { item(order_by: { id: asc }) { id } }'
  const row = (rank, id) => [0, rank, [id]]
  const forever = () => ({ more: true, stats: { state: 'RUNNING', progressPercentage: 25, processedRows: 7 } })
  let trino
  let federation
  let configFor
  beforeAll(async () => {
    const { url, sql } = await createDatabase('postgres')
    await sql('create table item (id bigint primary key); insert into item values (1)')
    const item = {
      key: ['id'],
      fields: { id: 'bigint' },
      from: { source: 'db', table: 'item' },
      access: { clerk: { select: { fields: ['id'] } } },
    }
    trino = await fakeTrino()
    configFor = (address, limits = {}) => ({
      name: 'test',
      sources: { db: { url } },
      entities: { item },
      analytics: { trino: address },
      limits,
    })
    federation = await open(configFor(trino.url, { answerRows: 5 }))
  })
  const failure = async (at = federation, options = {}) => {
    const [{ message, extensions }] = (await at.graphql(query, {}, options)).errors
    return { message, code: extensions.code }
  }
  const cancelled = () =>
    vi.waitFor(() => expect(trino.requests.map(({ method }) => method)).toContain('DELETE'), 10_000)

  test('follows the pages, puts their rows in order and keeps numbers exact', async () => {
    const pages = [
      { more: true },
      { more: true, data: [row(2, '9007199254740993')] },
      { more: true },
      { data: [row(1, '-1')] },
    ]
    trino.answer((count) => pages[count - 1])
    expect(await federation.data(query)).toEqual({ item: [{ id: '-1' }, { id: '9007199254740993' }] })
    expect(trino.requests.map(({ method, url }) => `${method} ${url}`)).toEqual([
      'POST /v1/statement',
      ...[1, 2, 3].map((page) => `GET /v1/statement/executing/q/${page}`),
    ])
  })

  test('asks again when Trino is busy or a poll is lost, and takes no row twice', async () => {
    const pages = [
      { status: 503 },
      { more: true, data: [row(1, '1')] },
      { status: 502 },
      { status: 504 },
      { status: 429 },
      { body: '' },
      { cut: true },
      {},
    ]
    trino.answer((count) => pages[count - 1])
    expect(await federation.data(query)).toEqual({ item: [{ id: '1' }] })
    expect(new Set(trino.requests.slice(2).map(({ url }) => url))).toEqual(new Set(['/v1/statement/executing/q/2']))
  })

  test.each([
    [{ status: 429, headers: { 'retry-after': '60' } }, 'SOURCE_UNAVAILABLE', '429'],
    [{ status: 500 }, 'SOURCE_UNAVAILABLE', '500'],
    [{ status: 302, headers: { location: '/elsewhere' } }, 'SOURCE_UNAVAILABLE', '302'],
    [{ body: '<html>' }, 'SOURCE_UNAVAILABLE', 'not as Trino does'],
    [{ status: 401 }, 'SOURCE_ERROR', 'user and password'],
    [{ error: { errorName: 'CATALOG_NOT_FOUND', message: 'no db' } }, 'SOURCE_ERROR', 'entente trino catalogs'],
    [{ error: { errorName: 'EXCEEDED_LOCAL_MEMORY_LIMIT', message: 'too much' } }, 'LIMIT_EXCEEDED', 'too much'],
    [{ error: { errorName: 'EXCEEDED_TIME_LIMIT', message: 'too long' } }, 'TIMEOUT', 'too long'],
    [{ error: { errorName: 'REMOTE_HOST_GONE', message: 'a worker' } }, 'SOURCE_UNAVAILABLE', 'a worker'],
  ])('after some rows, %j fails the whole query with %s', async (page, code, text) => {
    trino.answer((count) => (count === 1 ? { more: true, data: [row(1, '1')] } : page))
    expect(await failure()).toEqual({ code, message: expect.stringContaining(text) })
    if (!page.error) await cancelled()
  })

  test("a role is not shown Trino's message, which may quote stored values", async () => {
    trino.answer(() => ({ error: { errorName: 'GENERIC_USER_ERROR', message: 'the stored value "secret"' } }))
    const { code, message } = await failure(federation, { caller: { role: 'clerk', claims: {} } })
    expect(code).toBe('BAD_SOURCE_VALUE')
    expect(message).not.toContain('secret')
  })

  test.each([
    ['', { 'x-trino-user': 'entente' }],
    ['ana@', { 'x-trino-user': 'ana' }],
    ['ana:p%40ssñ@', { authorization: `Basic ${btoa('ana:p@ssñ')}` }],
    [':a.b.c@', { authorization: 'Bearer a.b.c' }],
  ])('authenticates as "%s" in every request', async (credentials, headers) => {
    trino.answer((count) => ({ more: count === 1 }))
    await (await open(configFor(trino.url.replace('//', `//${credentials}`)))).data(query)
    expect(trino.requests).toMatchObject([{ headers }, { headers }])
  })

  test('Trino being down fails no other query, and shows no password', async () => {
    const gone = await fakeTrino()
    gone.close()
    const alone = await open(configFor(gone.url.replace('//', '//ana:hunter2@')))
    const { code, message } = await failure(alone)
    expect(code).toBe('SOURCE_UNAVAILABLE')
    expect(message).not.toContain('hunter2')
    expect(await alone.data('{ item { id } }')).toEqual({ item: [{ id: '1' }] })
  })

  test('a timeout cancels the query', async () => {
    const hasty = await open(configFor(trino.url, { queryMs: 1500 }))
    trino.answer(forever)
    expect((await failure(hasty)).code).toBe('TIMEOUT')
    await cancelled()
  })

  test('a hang-up cancels the query, whose progress was reported', async () => {
    trino.answer(forever)
    const stop = new AbortController()
    const onProgress = vi.fn(() => stop.abort())
    await federation.internals.service.run({ query }, { signal: stop.signal, onProgress })
    expect(onProgress).toHaveBeenCalledWith({ done: 0.25, text: 'Trino: running, 7 rows read' })
    await cancelled()
  })

  test('an answer with too many rows is cancelled', async () => {
    trino.answer((count) => ({ more: true, data: [row(count, '1')] }))
    expect(await failure()).toEqual({ code: 'LIMIT_EXCEEDED', message: expect.stringContaining('answerRows') })
    await cancelled()
  })

  test.each([
    ['alone', 'SIGINT'],
    ['through a server', 'SIGKILL'],
  ])('the command, %s, shows progress on a terminal, and %s cancels the query', async (how, signal) => {
    const folder = scratchFolder()
    writeFileSync(join(folder, 'federation.config.json'), JSON.stringify(configFor(trino.url)))
    if (how !== 'alone') await start(folder, ['serve'])
    trino.answer(forever)
    const asTerminal = { NODE_OPTIONS: '--import=data:text/javascript,process.stderr.isTTY=true' }
    const { child, output, ended } = launch(folder, ['query', query], asTerminal)
    await vi.waitFor(() => expect(output.stderr).toContain('25% Trino: running, 7 rows read'), 50_000)
    child.kill(signal)
    await ended
    await cancelled()
  })
})
