/** Copies that come to differ without having missed a write. */
import { describe, expect, test } from 'vitest'
import { openWatched } from '../commit/support/banks.ts'
import { entente, ententeJson, recordingLogger } from '../commit/support/operator.ts'
import { refuse } from '../commit/support/transfer.ts'
import { createDatabase, has } from '../support/databases.ts'
import { listening, open, withLog } from '../support/federation.ts'
import { createTable, isMongo } from '../support/tables.ts'
import { byId, codeOf } from '../writes/support.ts'
import { createSites, enter, names, replicasOf, soon } from './support.ts'

const rowsWith = (n) => [`1|${n}|null`, '2|100|null', '3|100|null']
const decrement = ({ update }, id = 1) => update('t', { where: byId(id), _inc: { n: -1 } })
const states = async ({ copies }) => (await copies.status()).map(({ state }) => state).join()

const setAt = (database, table, id, n) =>
  isMongo(database)
    ? database.db.collection(table).updateOne({ id }, { $set: { n } })
    : database.sql(`update ${table} set n = ${n} where id = ${id}`)

const markersAt = (database) =>
  isMongo(database)
    ? database.db.collection('entente_markers').find().toArray()
    : database.sql('select * from entente_markers').catch(() => [])

/** Dumps these tables, and answers the function that loads them again. */
async function backUp({ db, sql }, tables) {
  const copyName = (table) => `backup_${tables[0]}_${table}`
  const copyDocuments = (from, $out) => db.collection(from).aggregate([{ $out }]).toArray()
  for (const table of tables) {
    await (db
      ? copyDocuments(table, copyName(table))
      : sql(`create table ${copyName(table)} as select * from ${table}`))
  }
  const loads = tables.map((table) => `delete from ${table}; insert into ${table} select * from ${copyName(table)}`)
  return async () => {
    if (!db) return sql(`begin; ${loads.join('; ')}; commit`)
    for (const table of tables) await copyDocuments(copyName(table), table)
  }
}

describe.runIf(has('postgres', 'mysql', 'mongo'))('copies that differ', async () => {
  const { databases, proxies, heal, prepare, stage } = await createSites()

  test.each(names)('are outvoted in a write, when %s is the odd one', async (odd) => {
    const entity = await stage({ write: 'majority' }, { rows: [1, 2, 3].map((id) => [id, id === 1 ? 50 : 100, null]) })
    await setAt(databases[odd], entity.table, 1, 100)
    await decrement(entity)
    for (const name of names) expect(await entity.stored(name)).toEqual(rowsWith(name === odd ? 100 : 49))
    expect(await entity.status(odd)).toMatchObject({ state: 'stale', staleBecause: expect.stringContaining('id') })
    expect(await entity.readFrom()).not.toBe(odd)
    await entity.copies.rebuild('t', odd)
    await entity.settled()
    await entity.allHold(rowsWith(49))
  })

  test.each(names)('are outvoted in a write whose filter misses the row at %s alone', async (odd) => {
    const entity = await stage({ write: 'majority' }, { rows: [1, 2, 3].map((id) => [id, id === 1 ? 50 : 100, null]) })
    await setAt(databases[odd], entity.table, 1, 100)
    await entity.update('t', { where: { n: { _eq: 50 } }, _inc: { n: -1 } })
    for (const name of names) expect(await entity.stored(name)).toEqual(rowsWith(name === odd ? 100 : 49))
    expect(await entity.status(odd)).toMatchObject({ state: 'stale' })
  })

  test('degrade /readyz until they are rebuilt', async () => {
    const entity = await stage({ write: 'majority' })
    const get = await listening(entity.federation)
    const readiness = async () => (await get('/readyz')).json()
    await setAt(databases.b, entity.table, 1, 7)
    await decrement(entity)
    expect(await readiness()).toMatchObject({ status: 'degraded', staleCopies: [{ entity: 't', copy: 'b' }] })
    await entity.copies.rebuild('t', 'b')
    await entity.settled()
    expect(await readiness()).toMatchObject({ status: 'ok' })
  })

  test('are outvoted on a row that they lack, or alone have', async () => {
    const entity = await stage({ write: 'all' })
    await databases.a.sql(`delete from ${entity.table} where id = 1`)
    await decrement(entity)
    expect([await states(entity), await entity.stored('b')]).toEqual(['stale,current,current', rowsWith(99)])
    await entity.copies.rebuild('t', 'a')
    await entity.settled()
    await databases.a.sql(`insert into ${entity.table} values (4, 1, null)`)
    await decrement(entity, 4)
    expect([await states(entity), await entity.stored('b')]).toEqual(['stale,current,current', rowsWith(99)])
  })

  test('refuse a write without a majority, and are not copied from', async () => {
    const entity = await stage({ write: 'majority' })
    await setAt(databases.a, entity.table, 1, 7)
    await setAt(databases.b, entity.table, 1, 8)
    expect(await codeOf(decrement(entity))).toBe('BAD_SOURCE_VALUE')
    await entity.copies.rebuild('t', 'c')
    await soon(async () => expect(await entity.status('c')).toMatchObject({ state: 'parked', parkedRows: 1 }))
    expect(await Promise.all(names.map(entity.stored))).toEqual([7, 8, 100].map(rowsWith))
  })

  /** Writes, and waits until the source's position row has changed. */
  async function writeOn(entity, name) {
    const [log] = entity.federation.internals.engine.coordinator.nextId().split('-')
    const positions = async () =>
      (await markersAt(databases[name]))
        .map(({ marker, _id }) => String(marker ?? _id))
        .filter((key) => key.startsWith(`${log}.`))
    const before = await positions()
    await decrement(entity)
    await soon(async () => expect((await positions()).map((key) => before.includes(key))).toEqual([false]))
    await entity.settled()
  }

  test.each(names)('are noticed without any request, when %s is restored from a backup', async (name) => {
    const entity = await stage({ write: 'majority' })
    await writeOn(entity, name)
    const restore = await backUp(databases[name], [entity.table, 'entente_markers'])
    await writeOn(entity, name)
    await restore()
    await soon(async () => expect(await entity.status(name)).toMatchObject({ state: 'stale' }))
    expect(await entity.all('t', 'n')).toContainEqual({ n: 98 })
    expect((await entity.federation.internals.engine.coordinator.health()).restored).toMatchObject([{ source: name }])
    await entity.federation.close()
  })

  test('are stale by the time that they are back, when the restore came with an outage', async () => {
    const entity = await stage({ write: 'majority' })
    await writeOn(entity, 'a')
    const restore = await backUp(databases.a, [entity.table, 'entente_markers'])
    await writeOn(entity, 'a')
    proxies.a.cut()
    await soon(async () => expect(await entity.status('a')).toMatchObject({ state: 'current', up: false }))
    await restore()
    heal()
    await expect.poll(async () => (await entity.status('a')).up, { interval: 1, timeout: 10_000 }).toBe(true)
    expect((await entity.status('a')).state).toBe('stale')
    await entity.federation.close()
  })

  test('are not overwritten from a primary that was restored while Entente was stopped', async () => {
    const prepared = await prepare({ write: 'primary' })
    const config = withLog(prepared.config)
    const first = await enter(config)
    await writeOn(first, 'a')
    const restore = await backUp(databases.a, [prepared.table, 'entente_markers'])
    await decrement(first)
    await first.federation.close()
    await restore()
    expect((await ententeJson(config, 'check')).findings).toContainEqual(
      expect.objectContaining({ severity: 'warning', message: expect.stringContaining('source a was restored') }),
    )

    const logger = recordingLogger()
    const second = await open(config, { logger })
    expect(await second.find('t', { where: byId(1), fields: ['n'] })).toEqual([{ n: 98 }])
    expect(await codeOf(second.transaction((tx) => decrement(tx)))).toBe('SOURCE_UNAVAILABLE')
    expect(logger.lines).toContainEqual(expect.stringContaining('source a was restored or replaced'))
    await second.close()
    const status = await entente(config, 'copies', 'status')
    expect(status).toMatchObject({ code: 1, stdout: expect.stringContaining('entente copies rebuild t a') })
    expect((await entente(config, 'copies', 'rebuild', 't', 'a')).code).toBe(0)
    await prepared.allHold(rowsWith(98))
  })

  /** A federation that has recorded a position at each source, with these settings added to all of them. */
  async function reconfigured(settings) {
    const config = withLog((await prepare({ write: 'all' })).config)
    const entity = await enter(config)
    for (const name of names) await writeOn(entity, name)
    await entity.federation.close()
    const sources = Object.fromEntries(names.map((name) => [name, { ...config.sources[name], ...settings }]))
    return { ...config, sources }
  }

  test('have no position written once their sources are readOnly', async () => {
    const config = await reconfigured({ readOnly: true })
    const markers = () => Promise.all(names.map((name) => markersAt(databases[name])))
    const before = await markers()
    await (await open(config)).close()
    expect(await markers()).toEqual(before)
  })

  test('are not stale when bookkeeping is switched off, and its rows are removed', async () => {
    const config = await reconfigured({ bookkeeping: false })
    const { a, b, c } = databases
    for (const { sql } of [a, b]) await sql('delete from entente_markers')
    await c.db.collection('entente_markers').deleteMany()
    expect((await ententeJson(config, 'check')).findings).toEqual([])
    expect(await states(await enter(config))).toBe('current,current,current')
  })

  test('wait for an operator when a URL names another database, who may trust that one', async () => {
    const prepared = await prepare({ write: 'all' })
    const config = withLog(prepared.config)
    await (await open(config)).close()
    const other = await createDatabase('postgres')
    await createTable(other, prepared.table, { id: 'int primary key', n: 'int', note: 'text' }, [[9, 9, null]])
    const moved = { ...config, sources: { ...config.sources, a: { url: other.url } } }
    const entity = await enter(moved)
    expect([await states(entity), await entity.readFrom()]).toEqual(['stale,current,current', 'b'])
    expect(await codeOf(entity.copies.trust('t', 'b'))).toBe('BAD_INPUT')
    await entity.federation.close()
    expect((await entente(moved, 'copies', 'trust', 't', 'a')).code).toBe(0)
    expect([await prepared.stored('b'), await prepared.stored('c')]).toEqual([['9|9|null'], ['9|9|null']])
  })
})

describe('a local value that is kept in one copy after an undo', async () => {
  const { databases, prepare } = await createSites({ a: 'sqlite', b: 'sqlite', c: 'sqlite' })

  test('makes that copy stale, and is overwritten by nothing', async () => {
    const { config, table, stored } = await prepare({ write: 'all' })
    const federation = await openWatched(withLog(config))
    const { coordinator } = federation.internals.engine
    const copies = replicasOf(federation)
    federation.at('before c.commit', async (branch) => {
      await setAt(databases.a, table, 1, 77)
      await refuse(branch)
    })
    expect(await codeOf(federation.transaction((tx) => decrement(tx)))).toBe('UNDO_CONFLICT')
    await coordinator.resolve((await coordinator.list()).transactions[0].id, 'keep')
    expect(await states({ copies })).toBe('stale,current,current')
    expect(await Promise.all(names.map(stored))).toEqual([77, 100, 100].map(rowsWith))
    await copies.trust('t', 'a')
    await soon(async () => expect(await Promise.all(names.map(stored))).toEqual([77, 77, 77].map(rowsWith)))
  })
})
