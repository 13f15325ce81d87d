import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { beforeAll, describe, expect, test, vi } from 'vitest'
import { run, start } from '../support/command.ts'
import { has, scratchFolder } from '../support/databases.ts'
import { withLog } from '../support/federation.ts'
import { byId, codeOf } from '../writes/support.ts'
import { createSites, enter, soon } from './support.ts'

describe.runIf(has('postgres', 'mysql', 'mongo'))('the backlog of a copy', () => {
  let sites
  beforeAll(async () => {
    sites = await createSites({ a: 'mongo', b: 'postgres', c: 'mysql' })
  })
  const many = (count, from = 100) => Array.from({ length: count }, (_, index) => ({ id: from + index, n: index }))

  test('a key counts once, however often it is written, and costs the log one write', async () => {
    const { federation, set, status, settled, allHold } = await sites.stage({ write: 'majority' })
    const { counters } = federation.internals.engine.coordinator
    const cost = async (writes) => {
      const before = counters.logSyncs
      for (let count = 0; count < writes; count++) await set('t', 1, { n: 1 })
      return counters.logSyncs - before
    }
    sites.proxies.c.cut()
    expect(await cost(1)).toBeGreaterThan(0)
    // The log's own chores may come between.
    expect(await cost(8)).toBeLessThan(4)
    expect(await status('c')).toMatchObject({ backlogRows: 1 })
    expect((await status('c')).lagMs).toBeGreaterThan(0)
    sites.heal()
    await settled()
    await allHold(['1|1|null', '2|100|null', '3|100|null'])
    await federation.close()
  })

  test('past its limit it is dropped, and the copy is rebuilt, also after a restart', async () => {
    const prepared = await sites.prepare({ write: 'primary' }, { limits: { backlogRows: 50 } })
    const config = withLog(prepared.config)
    const first = await enter(config)
    sites.proxies.b.cut()
    await first.insert('t', many(40))
    expect(await first.status('b')).toMatchObject({ state: 'behind', backlogRows: 40 })
    await first.insert('t', many(1200, 200))
    await first.remove('t', { where: byId(2) })
    await first.set('t', 3, { note: 'late' })
    const { state, backlogRows } = await first.status('b')
    expect(state).toBe('rebuilding')
    // A rebuild may have started before the outage was noticed. Then the last two keys are booked.
    expect(backlogRows).toBeLessThanOrEqual(2)
    await first.federation.close()

    const second = await enter(config)
    expect(await second.status('b')).toMatchObject({ state: 'rebuilding' })
    sites.heal()
    await second.settled()
    const expected = await prepared.stored('a')
    expect(expected).toHaveLength(1242)
    await prepared.allHold(expected)
    await second.federation.close()

    sites.proxies.b.cut()
    const third = await enter(config)
    expect(await third.status('b')).toMatchObject({ state: 'current' })
    await third.federation.close()
  })

  test('many batches of it are worked off together', async () => {
    const { federation, insert, update, remove, settled, stored, allHold } = await sites.stage({ write: 'majority' })
    await insert('t', many(700))
    sites.proxies.c.cut()
    await insert('t', many(700, 1000))
    await update('t', { where: { id: { _gte: 400 } }, _set: { note: 'same' } })
    await remove('t', { where: { id: { _lt: 300 } } })
    sites.heal()
    await settled()
    const expected = await stored('b')
    expect(expected).toHaveLength(1200)
    await allHold(expected)
    await federation.close()
  })

  test('rows with different new values are copied in a few round trips', async () => {
    const { stage, proxies } = await createSites({ a: 'sqlite', b: 'postgres', c: 'mongo' })
    const rows = Array.from({ length: 300 }, (_, at) => [at + 1, at, null])
    const { federation, update, settled, allHold } = await stage({ write: 'primary' }, { rows })
    const sent = vi.fn()
    for (const proxy of Object.values(proxies)) proxy.intercept = (_, direction) => direction === 'sent' && sent()
    await update('t', { where: {}, _inc: { n: 1 } })
    await settled()
    expect(sent.mock.calls.length).toBeLessThan(100)
    await allHold(rows.map(([id, n]) => `${id}|${n + 1}|null`).sort())
    await federation.close()
  })

  test('a copy that has been renamed keeps its backlog, and is rebuilt if its entity has been', async () => {
    const prepared = await sites.prepare({ write: 'primary' })
    const config = withLog(prepared.config)
    const first = await enter(config)
    sites.proxies.b.cut()
    await first.set('t', 1, { n: 1 })
    await first.federation.close()

    config.entities.t.from.replicas[1].name = 'renamed'
    const second = await enter(config)
    expect(await second.status('renamed')).toMatchObject({ state: 'behind', backlogRows: 1 })
    await second.federation.close()

    const third = await enter({ ...config, entities: { other: config.entities.t } })
    expect(await third.status('renamed')).toMatchObject({ state: 'rebuilding' })
    sites.heal()
    await third.settled()
    await prepared.allHold(['1|1|null', '2|100|null', '3|100|null'])
    await third.federation.close()
  })

  test('a row that a copy refuses is parked, holds up no other, and is taken when it can be', async () => {
    const columns = { b: { note: 'varchar(5)' } }
    const { federation, copies, table, insert, set, status, stored, settled, readFrom } = await sites.stage(
      { write: 'primary' },
      { columns, rows: [] },
    )
    await insert('t', [...many(6, 1), { id: 7, n: 7, note: 'too long' }, { id: 8, n: 8, note: 'also too long' }])
    await soon(async () => expect(await status('b')).toMatchObject({ state: 'parked', parkedRows: 2, backlogRows: 2 }))
    expect((await status('b')).parked[0]).toMatchObject({ key: 'id = 7', reason: expect.stringMatching(/note|long/) })
    expect(await stored('b')).toHaveLength(6)
    sites.proxies.a.cut()
    expect(await readFrom()).toBe('c')
    sites.heal()

    await set('t', 7, { note: 'short' })
    await soon(async () => expect(await status('b')).toMatchObject({ parked: [{ key: 'id = 8' }] }))
    await sites.databases.b.sql(`alter table ${table} alter note type varchar(40)`)
    await copies.retry('t', 'b')
    expect(await status('b')).toMatchObject({ state: 'current' })
    await settled()
    expect(await stored('b')).toEqual(await stored('a'))
    await federation.close()
  })

  test('unique values that pass from row to row reach the copy', async () => {
    const columns = { b: { note: 'varchar(40) unique' } }
    const rows = [1, 2, 3].map((id) => [id, 0, `v${id}`])
    const { federation, set, settled, allHold } = await sites.stage({ write: 'primary' }, { columns, rows })
    sites.proxies.b.cut()
    await set('t', 1, { n: 1 })
    await set('t', 2, { note: 'free' })
    await set('t', 1, { note: 'v2' })
    sites.heal()
    await settled()
    await allHold(['1|1|v2', '2|0|free', '3|0|v3'])
    await federation.close()
  })

  test('a rebuild never takes away the copy that the others are made from', async () => {
    const { federation, copies, set } = await sites.stage({ write: 'primary' })
    await expect(copies.rebuild('t', 'a')).rejects.toThrow('the other copies are made from it')
    await expect(copies.rebuild('t', 'd')).rejects.toMatchObject({ code: 'BAD_INPUT', message: /"d"/ })
    expect(await codeOf(copies.retry('u'))).toBe('BAD_INPUT')
    await set('t', 1, { n: 1 })
    await federation.close()

    const other = await sites.stage({})
    for (const name of ['b', 'c']) sites.proxies[name].cut()
    for (const name of ['b', 'c']) await other.copies.rebuild('t', name)
    await expect(other.copies.rebuild('t', 'a')).rejects.toThrow('no other copy is up to date')
    await other.federation.close()
  })

  test('it outlives kill -9, and the command shows and repairs it', async () => {
    const { config, table, stored, allHold } = await sites.prepare({ write: 'primary' })
    const folder = scratchFolder()
    writeFileSync(join(folder, 'federation.config.json'), JSON.stringify({ name: 'test', ...config }))
    const server = await start(folder, ['serve'])
    sites.proxies.b.cut()
    const mutation = 'mutation { delete_t_by_pk(id: 1) { id } insert_t_one(object: {id: 4, n: 4}) { id } }'
    expect((await server.post(mutation)).errors).toBeUndefined()
    const shown = await run(folder, ['copies', 'status'])
    expect(shown).toMatchObject({ code: 1, stdout: expect.stringMatching(/t +b +primary +behind, down +2 +\d+\.\d s/) })
    await server.stop('SIGKILL')

    sites.heal()
    expect(await stored('b')).toContain('1|100|null')
    await sites.databases.c.sql(`delete from ${table} where id = 2; insert into ${table} values (9, 9, 'stray')`)
    const rebuilt = await run(folder, ['copies', 'rebuild', 't', 'c', '--json'])
    expect(rebuilt.code).toBe(0)
    expect(JSON.parse(rebuilt.stdout).copies).toMatchObject([{ copy: 'c', state: 'current' }])
    await allHold(['2|100|null', '3|100|null', '4|4|null'])
  })
})
