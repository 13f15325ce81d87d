import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { run, start } from '../support/command.ts'
import { createDatabase, scratchFolder } from '../support/databases.ts'
import { canStart, startServer } from '../support/servers.ts'

const balances = '{ customer(where: {id: {_in: [10, 11]}}, order_by: {id: asc}) { balance } }'

describe('beside the demo', () => {
  const folder = scratchFolder()
  let demo: Awaited<ReturnType<typeof start>>
  beforeAll(async () => {
    demo = await start(folder, ['demo'])
  })

  test('the query that it prints is answered', async () => {
    const { query } = JSON.parse(/-d '(.*)'/.exec(demo.output.stdout)[1])
    const { data } = await demo.post(query)
    expect(data.customer[0]).toMatchObject({ state: 'HGO', balance: '5890.00', stage: 'active' })
    expect(data.customer[0].invoices).toContainEqual({ issued: '2026-03-17', total: '1090.00' })
  })

  test('it names the console', () => expect(demo.output.stdout).toContain(`${demo.url}/console`))

  test('query, explain, schema and recover go through the server', async () => {
    const transfer = ['query', 'mutation($a: numeric!) { transfer(from: 10, to: 11, amount: $a) }']
    const keyed = [...transfer, '--variables', '{"a": 0.25}', '--idempotency-key', 'once']
    const commands = [keyed, keyed, ['explain', balances], ['schema'], ['recover', '--json'], ['txn', 'list']]
    const results = await Promise.all(commands.map((args) => run(folder, args)))
    expect(results.map(({ code, stderr }) => [code, stderr])).toEqual(commands.map(() => [0, '']))
    expect(results.map(({ stdout }) => stdout)).toEqual([
      'transfer: true\n',
      'transfer: true\n',
      expect.stringContaining('read at north'),
      expect.stringContaining('type customer '),
      '{"transactions":[],"unreachable":[]}\n',
      'No transaction is unfinished.\n',
    ])
    expect((await demo.post(balances)).data.customer).toEqual([{ balance: '2699.75' }, { balance: '1200.25' }])
  })

  test('the terms of an order_by that is a variable reach the server in the order written', async () => {
    const query = 'query($by: [customer_order_by!]) { customer(order_by: $by, limit: 9) { id state } }'
    const { stdout } = await run(folder, [
      'query',
      '--json',
      query,
      '--variables',
      '{"by": {"state": "desc", "id": "asc"}}',
    ])
    const written = await demo.post('{ customer(order_by: [{ state: desc }, { id: asc }], limit: 9) { id state } }')
    const byId = await demo.post('{ customer(order_by: { id: asc }, limit: 9) { id state } }')
    expect(JSON.parse(stdout).data).toEqual(written.data)
    expect(written.data).not.toEqual(byId.data)
  })

  test('a second server is refused, and so is a stranger at the route for commands', async () => {
    expect(await run(folder, ['serve', '--port', '0'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(demo.url),
    })
    const response = await fetch(`${demo.url}/owner`, { method: 'POST', body: '{"name":"sdl","args":[null]}' })
    expect(response.status).toBe(401)
  })

  test('once it has stopped, a command owns the log and finds the same data', async () => {
    expect(await demo.stop()).toMatchObject({ code: 0 })
    const table = await run(folder, ['query', balances])
    const refusal = await run(folder, ['query', '--json', 'mutation { transfer(from: 10, to: 11, amount: 9000) }'])
    expect(table.stdout).toBe('customer\nbalance\n───────\n2699.75\n1200.25\n')
    expect([refusal.code, JSON.parse(refusal.stdout).errors[0].extensions.code]).toEqual([1, 'RULE_VIOLATION'])
  })
})

test.runIf(canStart('postgres') && canStart('mysql') && canStart('mongo'))(
  'the demo runs on real servers',
  async () => {
    const [postgres, mysql, mongo] = await Promise.all(
      ['postgres', 'mysql', 'mongo'].map((engine) => startServer(engine)),
    )
    const variables = {
      POSTGRES_URL: postgres.url,
      MYSQL_URL: mysql.url,
      MONGO_URL: mongo.url,
      ENTENTE_ADMIN_SECRET: 'sesame',
    }
    const demo = await start(scratchFolder(), ['demo'], variables)
    const move =
      'mutation { update_customer_by_pk(pk_columns: {id: 13}, _set: {state: "GRO", stage: "dormant"}) { stage invoices_aggregate { aggregate { count } } } }'
    expect((await demo.post(move)).errors[0].extensions.code).toBe('UNAUTHENTICATED')
    expect(await demo.post(move, { 'x-entente-admin-secret': 'sesame' })).toEqual({
      data: { update_customer_by_pk: { stage: 'dormant', invoices_aggregate: { aggregate: { count: 2 } } } },
    })
    const south = await createDatabase('mysql', mysql.url)
    expect(await south.sql('select id from entente_demo.invoice where customer_id = 13')).toEqual([
      { id: 105 },
      { id: 108 },
    ])
  },
)

test('the demo leaves another federation alone', async () => {
  const path = join(scratchFolder(), 'federation.config.ts')
  writeFileSync(path, 'export default {}')
  expect(await run(join(path, '..'), ['demo'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('empty folder'),
  })
  expect(readFileSync(path, 'utf8')).toBe('export default {}')
})

test('a wrong call exits with 2, and a failure with 1', async () => {
  const folder = scratchFolder()
  const results = await Promise.all(
    [
      ['serve', '--port', 'x'],
      ['query', '{ a }'],
    ].map((args) => run(folder, args)),
  )
  expect(results).toMatchObject([
    { code: 2 },
    { code: 1, stderr: expect.stringMatching(/^BAD_CONFIG: there is no federation/) },
  ])
})

test('a server outlives a missing source and a broken edit, and takes a good one', async () => {
  const folder = scratchFolder()
  const { url, sql } = await createDatabase('sqlite')
  await sql("create table t (id integer primary key, name text); insert into t values (1, 'one')")
  const entity = (source, fields) => ({ key: ['id'], fields, from: { source, table: 't' } })
  const save = (fields) => {
    const sources = { here: { url }, gone: { url: 'sqlite:./gone.db' } }
    const entities = { t: entity('here', fields), lost: entity('gone', { id: 'int' }) }
    writeFileSync(join(folder, 'federation.config.json'), JSON.stringify({ sources, entities }))
  }
  save({ id: 'int' })
  const server = await start(folder, ['serve', '--watch'])
  expect((await server.post('{ lost { id } }')).errors[0]).toMatchObject({
    message: expect.stringContaining('gone.db'),
    extensions: { code: 'SOURCE_UNAVAILABLE' },
  })
  const logged = (text) => vi.waitFor(() => expect(server.output.stderr).toContain(text), 20_000)
  save({ id: 'itn' })
  await logged('kept the last good')
  expect(await server.post('{ t { id } }')).toEqual({ data: { t: [{ id: 1 }] } })
  save({ id: 'int', name: 'string' })
  await logged('reloaded')
  expect(await server.post('{ t { name } }')).toEqual({ data: { t: [{ name: 'one' }] } })
})
