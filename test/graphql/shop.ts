/** A small shop whose tables are spread over the engines, and the ways to ask it. */
import { request as httpRequest } from 'node:http'
import { text } from 'node:stream/consumers'
import { SignJWT } from 'jose'
import { serve } from '../../src/server/serve.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'

const rowsOf = (names, ...rows) => rows.map((row) => Object.fromEntries(names.map((name, at) => [name, row[at]])))

export const shopRows = {
  customer: rowsOf(
    ['id', 'name', 'state', 'balance', 'pin'],
    [10, 'Nissan', 'HGO', '2700', 'pin-a'],
    [11, 'Ford', 'MRL', '1200.5', null],
    [12, 'Chrysler', 'GRO', '3500', 'pin-c'],
    [13, 'General Motors', 'HGO', '5890', 'pin-d'],
    [14, 'mazda', 'GRO', '550', null],
  ),
  invoice: rowsOf(
    ['id', 'customer_id', 'total', 'note'],
    [1, 10, 100, 'first'],
    [2, 10, 250, null],
    [3, 11, 40, 'rush'],
    [4, 13, 250, 'rush'],
    [5, null, 7, null],
  ),
  line: rowsOf(
    ['id', 'invoice_id', 'item', 'qty'],
    [1, 1, 'bolt', 2],
    [2, 1, 'nut', 5],
    [3, 3, 'bolt', 1],
    [4, 4, 'gear', 9],
  ),
}

const customerColumns =
  'id int primary key, name varchar(200), state varchar(8), balance decimal(12,2), pin varchar(200)'

export async function createTable(database, table, columns, rows) {
  if (database.db) {
    const collection = await database.db.createCollection(table)
    await collection.createIndex({ id: 1 }, { unique: true })
    if (rows.length > 0) await collection.insertMany(structuredClone(rows))
    return
  }
  await database.sql(`create table ${table} (${columns})`)
  if (rows.length === 0) return
  let count = 0
  const mark = () => (database.engine.startsWith('postgres') ? `$${++count}` : '?')
  const tuples = rows.map((row) => `(${Object.keys(row).map(mark)})`)
  await database.sql(`insert into ${table} (${Object.keys(rows[0])}) values ${tuples}`, rows.flatMap(Object.values))
}

/** The shop's federation file. With `spread`, each source is another engine; otherwise there is one, in SQLite. */
export async function shopConfig({ spread = false, rows = shopRows, access = {}, ...settings } = {}) {
  const databases = {}
  const place = async (wanted, engine, table, columns, held) => {
    const source = spread ? wanted : 'books'
    databases[source] ??= await createDatabase(spread && has(engine) ? engine : 'sqlite')
    await createTable(databases[source], table, columns, held)
    return { source, table }
  }
  const customers = (isNorth) => rows.customer.filter(({ state }) => (state === 'HGO') === isNorth)
  const north = await place('north', 'postgres', 'clientes', customerColumns, customers(true))
  const south = await place('south', 'mysql', 'customer', customerColumns, customers(false))
  const books = await place(
    'books',
    'sqlite',
    'invoice',
    'id int primary key, customer_id int, total int, note text',
    rows.invoice,
  )
  const depot = await place(
    'depot',
    'mongo',
    'line',
    'id int primary key, invoice_id int, item text, qty int',
    rows.line,
  )
  const entities = {
    customer: {
      key: ['id'],
      fields: { id: 'int', name: 'string', state: 'string', balance: { type: 'numeric', scale: 2 }, pin: 'string?' },
      from: {
        union: [
          { name: 'hgo', ...north, where: { state: { _eq: 'HGO' } } },
          { name: 'rest', ...south, where: { state: { _neq: 'HGO' } } },
        ],
      },
      relations: { invoices: { many: 'invoice', on: { id: 'customer_id' } } },
    },
    invoice: {
      key: ['id'],
      fields: { id: 'int', customer_id: 'int?', total: 'int', note: 'string?' },
      from: books,
      relations: {
        customer: { one: 'customer', on: { customer_id: 'id' } },
        lines: { many: 'line', on: { id: 'invoice_id' } },
      },
    },
    line: {
      key: ['id'],
      fields: { id: 'int', invoice_id: 'int', item: 'string', qty: 'int' },
      from: depot,
      relations: { invoice: { one: 'invoice', on: { invoice_id: 'id' } } },
    },
  }
  for (const name of Object.keys(access)) entities[name].access = access[name]
  const sources = Object.fromEntries(Object.entries(databases).map(([name, { url }]) => [name, { url }]))
  return { config: { sources, entities, ...settings }, databases }
}

export async function openShop(options?) {
  const { config, databases } = await shopConfig(options)
  return Object.assign(await openServed(config), { databases })
}

/** An open federation with a server of its own. `post` answers `{ status, headers, text, data, errors, code }`. */
export async function openServed(config, options?) {
  const federation = await open(config, options)
  const server = await serve(federation.handler, { port: 0 })
  atEnd(() => server.close(0))
  const url = `${server.url}/graphql`
  const post = (query, variables?, headers?) => send(url, { body: JSON.stringify({ query, variables }), headers })
  return Object.assign(federation, { origin: server.url, url, post })
}

/** Unlike `fetch`, it sends any header as it is given. */
export function send(url, { body, method = body === undefined ? 'GET' : 'POST', headers, signal } = {}) {
  return new Promise((resolve, reject) => {
    const type = body === undefined ? {} : { 'content-type': 'application/json' }
    const request = httpRequest(url, { method, headers: { ...type, ...headers }, signal }, async (response) => {
      const answer = await text(response)
      const json = answer && response.headers['content-type']?.includes('json') ? JSON.parse(answer) : {}
      const { statusCode: status, headers } = response
      resolve({ ...json, json, status, headers, text: answer, code: json.errors?.[0]?.extensions.code })
    })
    request.on('error', reject).end(body)
  })
}

export const adminSecret = 'a secret for the tests alone'
export const jwtSecret = 'another secret, long enough for HS256 and its like'
export const auth = { adminSecret, jwt: { secret: jwtSecret } }
export const asAdmin = { 'x-entente-admin-secret': adminSecret }

export async function bearer(claims, key = Buffer.from(jwtSecret), header = { alg: 'HS256' }) {
  return { authorization: `Bearer ${await new SignJWT(claims).setProtectedHeader(header).sign(key)}` }
}

export const ids = (rows) => rows.map(({ id }) => id)
