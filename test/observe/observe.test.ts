import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api'
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import { beforeAll, beforeEach, describe, expect, it } from 'vitest'
import { asAdmin, openOffice, transfer } from '../console/office.ts'
import { engines, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, createTable } from '../support/tables.ts'

const lines = []
const logger = Object.fromEntries(
  ['debug', 'info', 'warn', 'error'].map((level) => [level, (fields, msg) => lines.push({ level, msg, ...fields })]),
)

let office
beforeAll(async () => {
  office = await openOffice({ logger })
})

const ask = (query, headers = {}) => office.post('/graphql', { query }, { ...asAdmin, ...headers })

describe('the log', () => {
  const about = (requestId) => lines.filter((line) => line.requestId === requestId)

  it('ties a transaction to its request', async () => {
    await ask(transfer, { 'x-request-id': 'paying' })
    expect(about('paying')).toMatchObject([
      { msg: 'transaction committed', transactionId: expect.any(String) },
      { operation: 'mutation', operationName: 'Transfer', ms: expect.any(Number) },
    ])
  })

  it("warns of a failure that is the operator's to cure, and not of a client's mistake", async () => {
    await ask('{ lost { id } }', { 'x-request-id': 'outage' })
    await ask('{ nothing }', { 'x-request-id': 'mistake' })
    expect(about('outage')[0]).toMatchObject({ level: 'warn', code: 'SOURCE_UNAVAILABLE' })
    expect(about('mistake')).toMatchObject([{ operation: 'invalid', code: 'BAD_INPUT' }])
  })

  it('tells of an outage once, however often the source is asked', async () => {
    await Promise.all([1, 2, 3].map(() => office.federation.internals.engine.health()))
    expect(lines.filter(({ msg }) => msg === 'a source does not answer')).toMatchObject([{ source: 'gone' }])
  })
})

describe('spans', () => {
  const exporter = new InMemorySpanExporter()
  // The SDK comes after the federation has served, as nothing obliges an application to register it first.
  beforeAll(() => new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register())
  beforeEach(() => exporter.reset())

  const spans = () => exporter.getFinishedSpans()
  const named = (name) => spans().find((span) => span.name === name)
  const below = (name) =>
    spans()
      .filter((span) => span.parentSpanContext?.spanId === named(name).spanContext().spanId)
      .map((span) => span.name)
      .sort()

  it("continue the client's trace down to each source's statement, without any value", async () => {
    const traceId = 'ab'.repeat(16)
    const headers = { traceparent: `00-${traceId}-${'cd'.repeat(8)}-01`, 'x-request-id': 'traced' }
    await ask('query Notes { account(where: { note: { _neq: "private" } }) { id } }', headers)
    expect(below('query Notes')).toEqual(['read north', 'read south'])
    expect(named('query Notes').attributes).toMatchObject({ 'entente.request.id': 'traced' })
    expect(named('read north')).toMatchObject({
      kind: SpanKind.CLIENT,
      attributes: { 'db.collection.name': 'account', 'db.query.text': expect.stringMatching(/^select/i) },
    })
    expect(new Set(spans().map((span) => span.spanContext().traceId))).toEqual(new Set([traceId]))
    expect(JSON.stringify(spans().map(({ attributes }) => attributes))).not.toContain('private')
    expect(lines.findLast(({ requestId }) => requestId === 'traced')).toMatchObject({ traceId })
  })

  it.each(engines.filter((engine) => has(engine)))(
    'name the system of a %s source from the first on',
    async (engine) => {
      const { db, sources } = await createDatabases({ db: engine })
      await createTable(db, 'note', { id: 'int primary key' }, [[1]])
      const note = { key: ['id'], fields: { id: 'int' }, from: { source: 'db', table: 'note' } }
      await (await open({ sources, entities: { note } })).data('{ note { id } }')
      const isMariadb = engine === 'mysql' && /mariadb/i.test((await db.sql('select version() as v'))[0].v)
      const names = {
        postgres: 'postgresql',
        mysql: isMariadb ? 'mariadb' : 'mysql',
        sqlite: 'sqlite',
        mongo: 'mongodb',
      }
      expect(named('read db').attributes['db.system.name']).toBe(names[engine])
    },
  )

  it('are left out of a trace that the client does not sample', async () => {
    await ask(transfer, { traceparent: `00-${'ab'.repeat(16)}-${'cd'.repeat(8)}-00` })
    expect(spans()).toEqual([])
  })

  it('show the writes and commits of a mutation under its attempt', async () => {
    await ask(transfer)
    expect(below('mutation Transfer')).toEqual(['attempt'])
    expect(below('attempt')).toEqual(
      expect.arrayContaining(['update north', 'update south', 'commit north', 'commit south']),
    )
    const { transactionId } = lines.findLast(({ msg }) => msg === 'transaction committed')
    expect(named('attempt').attributes['entente.transaction.id']).toBe(transactionId)
  })

  it('keep concurrent calls of the library apart', async () => {
    const call = (name, id) =>
      trace.getTracer('application').startActiveSpan(name, async (span) => {
        await office.federation.find('account', { where: { id: { _eq: id } } })
        span.end()
        return span.spanContext().traceId
      })
    const traces = await Promise.all([call('near', 1), call('far', 11)])
    const names = traces.map((id) => spans().flatMap((span) => (span.spanContext().traceId === id ? span.name : [])))
    expect(names).toEqual([
      ['read north', 'find', 'near'],
      ['read south', 'find', 'far'],
    ])
  })

  it('carry the code of a failure', async () => {
    await ask('mutation { insert_account_one(object: { id: 1, balance: 0 }) { id } }')
    const failed = spans().filter(({ status }) => status.code === SpanStatusCode.ERROR)
    expect(failed.map(({ name }) => name)).toEqual(['insert north', 'attempt', 'mutation'])
    expect(failed.map(({ attributes }) => attributes['error.type'])).toEqual(Array(3).fill('CONSTRAINT_VIOLATION'))
  })
})

describe('/metrics', () => {
  async function scrape() {
    const text = await (await fetch(`${office.url}/metrics`, { headers: asAdmin })).text()
    const samples = [...text.matchAll(/^(?:entente_)?([a-z].*) (\S+)$/gm)]
    return Object.fromEntries(samples.map(([, name, value]) => [name, Number(value)]))
  }

  async function growthBy(work) {
    const before = await scrape()
    await work()
    return Object.fromEntries(
      Object.entries(await scrape()).map(([name, value]) => [name, value - (before[name] ?? 0)]),
    )
  }

  it('is for the admin, and counts whom it refuses', async () => {
    const growth = await growthBy(async () => expect((await fetch(`${office.url}/metrics`)).status).toBe(403))
    expect(growth['http_refusals_total{status="403"}']).toBe(1)
  })

  it('counts requests, their failures and the statements of each source', async () => {
    const queries = ['{ account { id } }', '{ account_by_pk(id: 1) { id } }', '{ lost { id } }']
    expect(await growthBy(() => Promise.all(queries.map((query) => ask(query))))).toMatchObject({
      'request_duration_seconds_count{operation="query"}': 3,
      'request_errors_total{operation="query",code="SOURCE_UNAVAILABLE"}': 1,
      'statement_duration_seconds_count{source="north"}': 2,
      'statement_duration_seconds_count{source="south"}': 1,
    })
  })

  it('counts commits and conflicts', async () => {
    let arrive
    const bothWrote = new Promise((resolve) => (arrive = resolve))
    let writers = 0
    const move = (id, other) => async (tx) => {
      await tx.update('account', { where: { id: { _eq: id } }, _inc: { balance: 1 } })
      if (++writers === 2) arrive()
      await bothWrote
      await tx.update('account', { where: { id: { _eq: other } }, _inc: { balance: -1 } })
    }
    const growth = await growthBy(() =>
      Promise.all([move(1, 11), move(11, 1)].map((body) => office.federation.transaction(body))),
    )
    expect(growth).toMatchObject({
      'commits_total{protocol="compensation"}': 2,
      'conflicts_total{cause="deadlock"}': 1,
      'request_duration_seconds_count{operation="transaction"}': 2,
    })
  })

  it('tells of sources that are down, parked transactions and copies that lag', async () => {
    await office.federation.data('mutation { insert_rate_one(object: { id: 1 }) { id } }')
    await office.park()
    const now = await scrape()
    expect(now).toMatchObject({
      'source_up{source="north"}': 1,
      'source_up{source="gone"}': 0,
      unfinished_transactions: 1,
      parked_transactions: 1,
      'copy_current{entity="rate",copy="gone"}': 0,
      'copy_backlog_rows{entity="rate",copy="gone"}': 1,
      'copy_lag_seconds{entity="rate",copy="north"}': 0,
    })
    expect(now['copy_lag_seconds{entity="rate",copy="gone"}']).toBeGreaterThan(0)
    expect(now.process_resident_memory_bytes).toBeGreaterThan(0)
  })
})
