/** Real databases with a table of accounts each, and an audit that asks them directly. */
import { expect } from 'vitest'
import { tagOf } from '../../../src/commit/names.ts'
import { atEnd, createDatabase, has } from '../../support/databases.ts'
import { open, withLog } from '../../support/federation.ts'
import { isPosition, withSteps } from './steps.ts'
import { amountAt, opening, receiptIds } from './transfer.ts'

export const kinds = {
  postgres: { engine: 'postgres' },
  postgresNoPrepare: { engine: 'postgresNoPrepare' },
  mysql: { engine: 'mysql' },
  mysqlCompensated: { engine: 'mysql', settings: { commit: 'compensate' } },
  myisam: { engine: 'mysql', tableOptions: 'engine = MyISAM' },
  sqlite: { engine: 'sqlite' },
  mongo: { engine: 'mongo' },
  mongoStandalone: { engine: 'mongoStandalone' },
}

export const hasKinds = (...wanted) => has(...wanted.map((kind) => kinds[kind].engine))
export const allKinds = Object.keys(kinds).filter((kind) => hasKinds(kind))
export const eventually = (read) => expect.poll(read, { timeout: 20_000, interval: 25 })

/** Its name is unique, because MySQL lists the prepared branches of all its databases together. */
export async function createBank(kind, { server, settings } = {}) {
  const { engine, tableOptions = '' } = kinds[kind]
  const database = await createDatabase(engine, server)
  const name = `${kind}_${database.name.slice(-6)}`
  const store = database.db ? await documents(database.db) : await tables(database, name, tableOptions)
  return { ...database, ...store, kind, name, source: { url: database.url, ...kinds[kind].settings, ...settings } }
}

async function documents(db) {
  const account = await db.createCollection('account')
  return {
    add: (_id) => account.insertOne({ _id, balance: opening, note: null }),
    set: (_id, column, value) => account.updateOne({ _id }, { $set: { [column]: value } }),
    row: async (_id) => (await account.findOne({ _id }, { projection: { _id: 0 } })) ?? undefined,
    markers: () => db.collection('entente_markers').find().toArray(),
    prepared: async () => [],
    reconnect: () => {},
  }
}

async function tables({ engine, session, ...database }, name, tableOptions) {
  let client = database
  const sql = (text) => client.sql(text)
  await sql(`create table account (id integer primary key, balance integer not null, note text) ${tableOptions}`)
  const listings = {
    mysql: 'xa recover',
    sqlite: 'select 1 where false',
    postgres: 'select gid as data from pg_prepared_xacts where database = current_database()',
  }
  const prepared = async () =>
    (await sql(listings[engine] ?? listings.postgres))
      .map(({ data }) => String(data))
      .filter((branch) => branch.includes(tagOf(name)))
  // A failed test may leave one, which would keep the database from being dropped.
  atEnd(async () => {
    const rollback = engine === 'mysql' ? 'xa rollback' : 'rollback prepared'
    for (const branch of await prepared().catch(() => [])) await sql(`${rollback} '${branch}'`).catch(() => {})
  })
  return {
    add: (id) => sql(`insert into account (id, balance) values (${id}, ${opening})`),
    set: (id, column, value) => sql(`update account set ${column} = '${value}' where id = ${id}`),
    row: async (id) => (await sql(`select balance, note from account where id = ${id}`))[0],
    markers: () => sql('select * from entente_markers').catch(() => []),
    prepared,
    reconnect: async () => (client = await session()),
  }
}

export const createBanks = (wanted) => Promise.all(wanted.map((kind) => createBank(kind)))
export const routeOf = (banks) => banks.map(({ name }) => name)

/** A source and an entity for each bank, both by its name. */
export function configOf(banks, more = {}) {
  const entityOf = ({ name, db }) => ({
    key: ['id'],
    fields: { id: 'int', balance: 'int' },
    from: { source: name, table: 'account', columns: { id: db ? '_id' : 'id', balance: 'balance' } },
  })
  return withLog({
    sources: Object.fromEntries(banks.map(({ name, source }) => [name, source])),
    entities: Object.fromEntries(banks.map((bank) => [bank.name, entityOf(bank)])),
    ...more,
  })
}

/** Opens a federation whose `steps` are listed as they happen. `at(step, action)` acts at the next such step. */
export async function openWatched(config, options?) {
  const steps = []
  const actions = new Map()
  const onStep = (step, target) => {
    steps.push(step)
    const action = actions.get(step)
    actions.delete(step)
    return action?.(target)
  }
  const federation = await open(await withSteps(config, onStep), options)
  const { coordinator } = federation.internals.engine
  return Object.assign(federation, { steps, coordinator, at: (step, action) => actions.set(step, action) })
}

let accounts = 0

/** Opens an account of one number at each of the banks. */
export async function newAccount(banks) {
  const id = ++accounts
  await Promise.all(banks.map((bank) => bank.add(id)))
  return id
}

/** Whether a transfer is 'whole' or 'absent' at the databases; anything else is described. */
export async function audit(banks, id) {
  const states = await Promise.all(
    banks.map(async (bank) => {
      const amount = amountAt(routeOf(banks), bank.name)
      const [account, receipt] = [await bank.row(id), await bank.row(id + receiptIds)]
      if (account?.balance === opening && !receipt) return 'absent'
      return account?.balance === opening + amount && receipt?.balance === amount ? 'whole' : 'torn'
    }),
  )
  return new Set(states).size === 1 && states[0] !== 'torn' ? states[0] : `in half: ${states.join(', ')}`
}

/** The audits that agree with what the caller was told, if it was told anything. */
export function allowedAfter(outcome) {
  if (outcome === 'committed') return /^whole$/
  return outcome === undefined || outcome === 'OUTCOME_UNKNOWN' ? /^(whole|absent)$/ : /^absent$/
}

/** The prepared branches and the markers of transactions at the banks. */
export async function leftovers(banks) {
  const found = (await Promise.all(banks.flatMap((bank) => [bank.prepared(), bank.markers()]))).flat()
  return found.filter((one) => !isPosition(one.marker ?? one._id))
}
