import { beforeAll, beforeEach, describe, expect, onTestFinished, test } from 'vitest'
import { has } from '../support/databases.ts'
import { byId, codeOf } from '../writes/support.ts'
import { createSites, enter, names, soon } from './support.ts'

describe.runIf(has('postgres', 'mysql', 'mongo'))('copies on three engines', () => {
  let sites
  let proxies
  let withMongo
  let withoutMongo
  beforeAll(async () => {
    withMongo = await createSites()
    withoutMongo = await createSites({ a: 'postgres', b: 'mysql', c: 'postgres' })
  })
  const use = (chosen) => {
    sites = chosen
    proxies = chosen.proxies
  }
  // MongoDB's driver takes seconds to give up on a server, so it is cut off only where that is the point.
  beforeEach(() => use(withoutMongo))
  const stage = async (...given) => {
    const staged = await sites.stage(...given)
    onTestFinished(() => {
      sites.heal()
      return staged.federation.close()
    })
    return staged
  }
  const start = ['1|100|null', '2|100|null', '3|100|null']
  const changed = ['1|105|null', '30|100|moved', '4|7|new']
  const change = (federation) =>
    federation.transaction(async (tx) => {
      await tx.update('t', { where: byId(1), _inc: { n: 5 } })
      await tx.delete('t', { where: byId(2) })
      await tx.update('t', { where: byId(3), _set: { id: 30, note: 'moved' } })
      await tx.insert('t', [{ id: 4, n: 7, note: 'new' }])
    })

  test('all: a write reaches every copy or none, and reads go on while one is up', async () => {
    const { federation, allHold, get, readFrom } = await stage({})
    expect(await readFrom()).toBe('a')
    proxies.a.cut()
    expect(await readFrom()).toBe('b')
    proxies.b.cut()
    expect(await readFrom()).toBe('c')
    expect(await get('t', { id: 1 })).toMatchObject({ n: 100 })
    await expect(change(federation)).rejects.toMatchObject({
      code: 'SOURCE_UNAVAILABLE',
      message: 'a write of t needs every copy, but a is down and b is down',
    })
    proxies.c.cut()
    expect(await readFrom()).toBe('SOURCE_UNAVAILABLE')
    await allHold(start)

    sites.heal()
    await change(federation)
    await allHold(changed)
  })

  test('primary: the others follow, and one that has not is read only by a relaxed query', async () => {
    const { federation, allHold, stored, status, settled, readFrom, get, set } = await stage({ write: 'primary' })
    proxies.c.cut()
    await change(federation)
    expect(await stored('a')).toEqual(changed)
    await soon(async () => expect(await status('b')).toMatchObject({ state: 'current', lagMs: 0 }))
    expect(await status('c')).toMatchObject({ state: 'behind', backlogRows: 5 })

    proxies.a.cut()
    expect(await readFrom()).toBe('b')
    expect(await get('t', { id: 1 })).toMatchObject({ n: 105 })
    await expect(set('t', 1, { n: 0 })).rejects.toThrow('a write of t needs its primary copy, but a is down')

    proxies.b.cut()
    proxies.c.heal()
    expect(await readFrom()).toBe('SOURCE_UNAVAILABLE')
    expect(await codeOf(get('t', { id: 1 }))).toBe('SOURCE_UNAVAILABLE')
    expect(await federation.data('query @relaxed { t_by_pk(id: 1) { n } }')).toEqual({ t_by_pk: { n: 100 } })

    proxies.b.heal()
    await soon(async () => expect(await stored('c')).toEqual(changed))
    proxies.a.heal()
    await settled()
    await allHold(changed)
  })

  test.each(names)('majority: writes go on without %s, which catches up when it returns', async (name) => {
    use(withMongo)
    const { federation, allHold, stored, status, settled, all } = await stage({ write: 'majority' })
    await all('t')
    proxies[name].cut()
    await change(federation)
    for (const other of names) expect(await stored(other)).toEqual(other === name ? start : changed)
    expect(await status(name)).toMatchObject({ state: 'behind', up: false, backlogRows: 5 })
    proxies[name].heal()
    expect((await all('t')).map(({ id }) => id)).toEqual([1, 4, 30])
    await settled()
    await allHold(changed)
  })

  test('majority: a copy that is down or behind does not count, and nothing changes', async () => {
    const { federation, stored, set, readFrom, settled, allHold } = await stage({ write: 'majority' })
    proxies.a.cut()
    await change(federation)
    proxies.b.cut()
    expect(await codeOf(set('t', 1, { n: 0 }))).toBe('SOURCE_UNAVAILABLE')
    expect(await readFrom()).toBe('c')
    proxies.c.cut()
    proxies.a.heal()
    expect(await readFrom()).toBe('SOURCE_UNAVAILABLE')
    await expect(set('t', 1, { n: 0 })).rejects.toMatchObject({ code: 'SOURCE_UNAVAILABLE' })
    expect(await stored('a')).toEqual(start)
    sites.heal()
    await settled()
    await allHold(changed)
  })

  test('a rule is judged on a copy that has every write', async () => {
    const { config, table } = await sites.prepare({ write: 'majority' })
    config.entities.t.rules = { one_note: { unique: ['note'] } }
    const { federation, set, status } = await enter(config)
    // The first copy stays behind, though it is up: it refuses the row.
    await sites.databases.a.sql(`alter table ${table} add check (n < 1000)`)
    proxies.a.cut()
    await set('t', 1, { n: 5000, note: 'taken' })
    proxies.a.heal()
    await soon(async () => expect(await status('a')).toMatchObject({ state: 'parked', up: true }))
    expect(await codeOf(set('t', 2, { note: 'taken' }))).toBe('RULE_VIOLATION')
    expect(await federation.data('{ t_by_pk(id: 1) { n } }')).toEqual({ t_by_pk: { n: 5000 } })
    await federation.close()
  })

  test('a transaction runs again if its copy falls behind under it', async () => {
    const { federation, set, settled, allHold } = await stage({ write: 'primary' })
    await settled()
    proxies.a.cut()
    const seen = []
    await federation.transaction(async (tx) => {
      await tx.get('t', { id: 1 })
      if (seen.push('began') === 1) {
        // The second copy, which this attempt reads, misses a write.
        proxies.a.heal()
        await set('t', 2, { n: 1 })
      }
      seen.push((await tx.get('t', { id: 2 })).n)
    })
    expect(seen).toEqual(['began', 'began', 1])
    await soon(() => allHold(['1|100|null', '2|1|null', '3|100|null']))
  })

  test.each([
    ['lost on its way', 'sent'],
    ['carried out, and its answer lost', 'received'],
  ])('majority: the deciding copy goes away with its commit %s, and nothing waits for it', async (_, when) => {
    use(withMongo)
    const { federation, all, update, settled, allHold } = await stage({ write: 'majority' })
    await all('t')
    let committing = false
    proxies.c.intercept = (chunk, direction) => {
      committing ||= chunk.includes('commitTransaction')
      if (!committing || direction !== when) return undefined
      proxies.c.cut()
      return 'cut'
    }
    expect(await update('t', { where: byId(1), _inc: { n: 5 } })).toBe(1)
    expect(committing).toBe(true)
    expect(await all('t', 'n')).toEqual([{ n: 105 }, { n: 100 }, { n: 100 }])
    expect((await federation.internals.engine.coordinator.list()).transactions).toEqual([])
    sites.heal()
    await settled()
    await allHold(['1|105|null', '2|100|null', '3|100|null'])
  })

  test('all: a write whose deciding copy went away with it is taken back there', async () => {
    use(withMongo)
    const { all, set, settled, allHold } = await stage({})
    await all('t')
    let committing = false
    proxies.c.intercept = (chunk, direction) => {
      committing ||= chunk.includes('commitTransaction')
      if (committing && direction === 'received') return proxies.c.cut() ?? 'cut'
    }
    expect(await codeOf(set('t', 1, { n: 0 }))).toBe('SOURCE_UNAVAILABLE')
    expect(await all('t', 'n')).toEqual([{ n: 100 }, { n: 100 }, { n: 100 }])
    sites.heal()
    await settled()
    await allHold(start)
  })

  test('a source that hangs is routed round, also by a read in flight, and used again when it answers', async () => {
    const { readFrom, set, status, settled, allHold } = await stage({ write: 'majority' })
    expect(await readFrom()).toBe('a')
    proxies.a.hang()
    expect(await readFrom()).toBe('b')
    expect(await status('a')).toMatchObject({ up: false })
    await set('t', 1, { n: 0 })
    proxies.a.heal()
    await settled()
    expect(await readFrom()).toBe('a')
    await allHold(['1|0|null', '2|100|null', '3|100|null'])
  })

  test('a copy that is merely slow is read when the others refuse', async () => {
    const { copies, readFrom } = await stage({})
    proxies.a.cut()
    proxies.b.cut()
    proxies.c.hang()
    expect((await copies.status(true)).map(({ up }) => up)).toEqual([false, false, false])
    const reading = readFrom()
    proxies.c.heal()
    expect(await reading).toBe('c')
  })

  test('a transaction that waits at a source which hangs runs again without it', async () => {
    const { federation, stored, settled, allHold } = await stage({ write: 'majority' })
    let runs = 0
    await federation.transaction(async (tx) => {
      await tx.update('t', { where: byId(1), _inc: { n: 1 } })
      if (++runs === 1) proxies.b.hang()
      await tx.update('t', { where: byId(2), _inc: { n: -1 } })
    })
    const expected = ['1|101|null', '2|99|null', '3|100|null']
    expect([runs, await stored('a'), await stored('b')]).toEqual([2, expected, start])
    proxies.b.heal()
    await settled()
    await allHold(expected)
  })

  test('localWrites: the first copy serves every consistent read, and the others are brought into line', async () => {
    use(withMongo)
    const { federation, table, allHold, all, insert, readFrom } = await stage({ localWrites: true })
    await sites.databases.a.sql(
      `update ${table} set n = 1 where id = 1; delete from ${table} where id > 1; insert into ${table} values (9, 9, 'local')`,
    )
    expect(await all('t', 'id')).toEqual([{ id: 1 }, { id: 9 }])
    // The other copies still have a row with this key.
    await insert('t', [{ id: 2, n: 2 }])
    expect(await codeOf(insert('t', [{ id: 2, n: 3 }]))).toBe('CONSTRAINT_VIOLATION')
    await soon(() => allHold(['1|1|null', '2|2|null', '9|9|local']))

    proxies.a.cut()
    expect(await readFrom()).toBe('SOURCE_UNAVAILABLE')
    expect(await readFrom('@relaxed')).toBe('b')
    expect(await codeOf(change(federation))).toBe('SOURCE_UNAVAILABLE')
  })
})
