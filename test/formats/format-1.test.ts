/**
 * `format-1` holds dumps of a decision log and its sources, taken while release 0.1.0 was in the middle of its work.
 * Every later release must finish that work, so the files never change. A new format gets a folder of its own.
 *
 * Each account began at 100, and each transaction added 1 to the accounts of one number:
 *
 *   1  finished, with an idempotency key
 *   2  parked, since a local application had set it to 55
 *   3  prepared at two sources, with a key; the log says commit
 *   4  prepared at one source; the marker at the other says commit
 *   5  refused, and the undo of a write that cannot roll back has begun
 *   6  committed at five sources, with the delete of 7 and the insert of 8, but not at the one that decides
 *
 * The second copy of `copied` has missed a write.
 */
import { readFileSync } from 'node:fs'
import { BSON } from 'mongodb'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { eventually } from '../commit/support/banks.ts'
import { atEnd, createDatabase, has } from '../support/databases.ts'
import { open } from '../support/federation.ts'
import { createDatabases, storedIn } from '../support/tables.ts'

const engineOf = {
  preparing_postgres: 'postgres',
  preparing_mysql: 'mysql',
  postgres: 'postgresNoPrepare',
  mysql: 'mysql',
  sqlite: 'sqlite',
  mongo: 'mongo',
  standalone: 'mongoStandalone',
  decider: 'sqlite',
}
const parked = '2853a7e6a863-115q8b-2'

const dump = (name) => readFileSync(new URL(`format-1/${name}`, import.meta.url), 'utf8')

const restore = (database, name) => (database.db ? restoreDocuments : restoreTables)(database, name)

async function restoreTables({ engine, sql, session }, name) {
  const text = dump(`${name}.sql`)
  // If the test fails, a branch would keep its database from being dropped, and its name from the next run.
  const rollback = engine === 'mysql' ? 'xa rollback' : 'rollback prepared'
  for (const [, branch] of text.matchAll(/PREPARE (?:TRANSACTION )?('.*')/g)) {
    atEnd(() => sql(`${rollback} ${branch}`).catch(() => {}))
  }
  // MySQL lets others finish a prepared branch only once its session has ended.
  const loader = await session()
  await loader.sql(text).finally(loader.close)
}

async function restoreDocuments({ db }, name) {
  for (const [collection, documents] of Object.entries(BSON.EJSON.parse(dump(`${name}.ejson`), { relaxed: false }))) {
    const created = await db.createCollection(collection)
    if (documents.length > 0) await created.insertMany(documents)
  }
}

function configOf({ sources, ...databases }, log) {
  const part = (source, table) => {
    const columns = { id: databases[source].db ? '_id' : 'id', balance: 'balance' }
    return { source, table, columns }
  }
  const entity = (from) => ({ key: ['id'], fields: { id: 'int', balance: 'int' }, from })
  const accounts = Object.keys(sources).map((name) => [name, entity(part(name, 'account'))])
  const copied = entity({ write: 'primary', replicas: [part('sqlite', 'copied'), part('postgres', 'copied')] })
  return {
    sources: { ...sources, mysql: { ...sources.mysql, commit: 'compensate' } },
    entities: { ...Object.fromEntries(accounts), copied },
    transactions: { log: log.url },
  }
}

/** By id, each with all its columns as the driver reads them. */
async function accountsAt({ db, sql }) {
  const rows = db
    ? await db.collection('account').find({}, { promoteValues: false }).toArray()
    : await sql('select * from account')
  return Object.fromEntries(rows.map(({ _id, id = _id, ...columns }) => [id, columns]))
}

describe.runIf(has(...Object.values(engineOf))).each(['sqlite', 'postgres'])('a log of format 1 in %s', (engine) => {
  let databases
  let federation
  let admin

  beforeAll(async () => {
    const log = await createDatabase(engine)
    databases = await createDatabases(engineOf)
    await restore(log, `log.${engine}`)
    await Promise.all(Object.keys(engineOf).map((name) => restore(databases[name], name)))
    federation = await open(configOf(databases, log))
    admin = federation.internals.engine.admin
    const unfinished = async () => (await admin.recover()).transactions
    await vi.waitFor(async () => expect(await unfinished()).toMatchObject([{ id: parked, state: 'parked' }]), 20_000)
    return () => federation.close()
  })

  test('has its prepared branches committed', async () => {
    expect(await storedIn(databases.preparing_postgres, 'account', 'id', 'balance')).toEqual(['3|101', '4|101'])
    expect(await storedIn(databases.preparing_mysql, 'account', 'id', 'balance')).toEqual(['3|101'])
  })

  test.each(['postgres', 'mysql', 'sqlite', 'mongo', 'standalone'])('has every column put back at %s', async (name) => {
    const accounts = await accountsAt(databases[name])
    const untouched = accounts[0]
    expect(untouched.note).toBe('ñ "q"')
    expect([accounts[6], accounts[7], accounts[8]]).toEqual([untouched, untouched, undefined])
    if (name === 'standalone') expect(accounts[5]).toEqual(untouched)
  })

  test.each([
    ['finished', 1, ['sqlite']],
    ['unfinished', 3, ['preparing_postgres', 'preparing_mysql']],
  ])('repeats the answer to the key of the %s transaction', async (idempotencyKey, id, sources) => {
    const names = sources.map((source) => `update_${source}_by_pk`)
    const fields = names.map((name) => `${name}(pk_columns: {id: ${id}}, _inc: {balance: 1}) { balance }`)
    expect(await federation.graphql(`mutation { ${fields.join(' ')} }`, {}, { idempotencyKey })).toEqual({
      data: Object.fromEntries(names.map((name) => [name, { balance: 101 }])),
    })
  })

  test('has its parked row restored on request', async () => {
    expect((await accountsAt(databases.sqlite))[2].balance).toBe(55)
    await admin.resolve({ id: parked, choice: 'restore' })
    expect((await accountsAt(databases.sqlite))[2].balance).toBe(100)
  })

  test('has its copy brought up to date', () =>
    eventually(() => storedIn(databases.postgres, 'copied', 'id', 'balance')).toEqual(['1|101']))
})
