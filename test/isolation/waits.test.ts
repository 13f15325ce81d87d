import { describe, expect, test } from 'vitest'
import { EntenteError } from '../../src/runtime/errors.ts'
import { silentLogger } from '../../src/runtime/logger.ts'
import { readConsistently } from '../support/consistent-read.ts'
import { byKeys, byTag, simulatedWorld } from './simulation/world.ts'
import { schedulers } from './support/settings.ts'

/** A transaction that starts at `startMs`, and takes its steps 100 ms apart. */
const paced = (world, startMs, steps, claims?) =>
  world.clock.sleep(startMs).then(() =>
    world.transact(async (tx) => {
      for (const step of steps) await step(tx).then(() => world.clock.sleep(100))
    }, claims),
  )
const put = (key, tag?) => (tx) => tx.put(key, tag)
const get = (key, mode?) => (tx) => tx.get(key, mode)
const agesOf = ({ history }) => history.map(({ age }) => age)

/** Two transactions that share no row, and two local ones that tie them into a ring through two sources. */
function ringThroughLocals(world) {
  const local = async (site, first, second) => {
    const session = await site.local('application')
    await session.lock(first)
    await world.clock.sleep(90)
    await session.lock(second)
    await session.commit()
  }
  return world.all([
    paced(world, 0, [put(0), put(4)]),
    paced(world, 1, [put(1), put(3)]),
    local(world.sites.a, 3, 0),
    local(world.sites.b, 4, 1),
  ])
}

describe('the lock table', () => {
  test('a stream of readers does not starve a writer', async () => {
    const world = simulatedWorld()
    const readers = [0, 60, 120, 180].map((ms) => paced(world, ms, [get(0)]))
    await world.all([...readers, paced(world, 50, [put(0)])])
    expect(agesOf(world).slice(0, 2)).toEqual([1, 2])
  })

  test('an upgrade passes a writer that waits for it', async () => {
    const world = simulatedWorld()
    expect(await world.all([paced(world, 0, [get(0), put(0)]), paced(world, 50, [put(0)])])).toEqual([0, 0])
  })

  test('predicates wait only for the rows that satisfy them', async () => {
    const world = simulatedWorld({ sites: { a: { readLocks: false } } })
    const search = (tx) => tx.find(byTag(1))
    await world.all([
      paced(world, 0, [search, search, search]),
      paced(world, 10, [put(0, 1)]),
      paced(world, 20, [put(3, 2)]),
    ])
    expect(agesOf(world)).toEqual([3, 1, 2])
  })

  test('too many keys become a lock on the entity, for update and then for writing', async () => {
    const world = simulatedWorld({ limits: { keyLocks: 2 } })
    await world.all([paced(world, 0, [put(0), put(1), put(2), get(0)]), paced(world, 290, [put(7)])])
    expect(world.concurrency.counters).toMatchObject({ escalations: 2, lockWaits: 1 })
  })

  test('a key that is locked again counts once', async () => {
    const world = simulatedWorld({ limits: { keyLocks: 2 } })
    await world.all([paced(world, 0, [put(0), put(1), put(0)])])
    expect(world.concurrency.counters.escalations).toBe(0)
  })

  test.each(schedulers)('under %s, declared locks in opposite orders do not deadlock', async (scheduler) => {
    const world = simulatedWorld({ scheduler })
    const declaring = (keys) =>
      paced(
        world,
        0,
        keys.map((key) => put(key)),
        [{ where: byKeys(keys), mode: 'update' }],
      )
    expect(await world.all([declaring([0, 1]), declaring([1, 2]), declaring([2, 0])])).toEqual([0, 0, 0])
  })

  test.each([
    ['detect', [0, 0], [0, 0]],
    ['wait-die', [0, 1], [0, 0]],
    ['wound-wait', [0, 0], [0, 1]],
  ])('%s settles a wait by age', async (deadlock, youngerWaits, olderWaits) => {
    const [one, two] = [simulatedWorld({ deadlock }), simulatedWorld({ deadlock })]
    expect(await one.all([paced(one, 0, [put(0)]), paced(one, 50, [put(0)])])).toEqual(youngerWaits)
    expect(await two.all([paced(two, 0, [put(1), put(0)]), paced(two, 50, [put(0), get(0)])])).toEqual(olderWaits)
  })
})

describe('the detector', () => {
  test.each(schedulers)('under %s, breaks a ring through two local transactions with one abort', async (scheduler) => {
    const world = simulatedWorld({ scheduler })
    const [older, younger] = await ringThroughLocals(world)
    expect([older, younger, world.concurrency.counters.deadlocks]).toEqual([0, 1, 1])
  })

  test('breaks a ring through two pools', async () => {
    const world = simulatedWorld({ sites: { a: { pool: 1 }, b: { pool: 1 } } })
    expect(await world.all([paced(world, 0, [put(0), put(1)]), paced(world, 1, [put(4), put(3)])])).toEqual([0, 1])
  })

  test('leaves a ring that a source hides to a timeout, and warns of it', async () => {
    const warnings = []
    const logger = { ...silentLogger, warn: (_, message) => warnings.push(message) }
    const world = simulatedWorld({ sites: { a: { hidden: true } }, logger })
    const [older, younger] = await ringThroughLocals(world)
    expect([older + younger, world.concurrency.counters.deadlocks]).toEqual([1, 0])
    expect(warnings).toEqual([expect.stringContaining('source a does not show its lock waits')])
  })

  test('aborts nobody while all take their rows in one order, however late the sources answer', async () => {
    const unlocked = { readLocks: false }
    for (let seed = 0; seed < 20; seed++) {
      const world = simulatedWorld({ seed, unscheduled: true, sites: { a: unlocked, b: unlocked, c: unlocked } })
      const client = () => {
        const keys = [0, 1, 2, 3, 4, 5].filter(() => world.random.chance(0.5))
        return paced(
          world,
          world.random.below(50),
          keys.map((key) => put(key)),
        )
      }
      await world.all(Array.from({ length: 8 }, client))
      expect(world.concurrency.counters.sourceSamples).toBeGreaterThan(0)
      expect({ seed, deadlocks: world.concurrency.counters.deadlocks }).toEqual({ seed, deadlocks: 0 })
    }
  })

  test('asks no source while one transaction runs alone', async () => {
    const world = simulatedWorld()
    await world.all([paced(world, 0, [put(0), put(1), put(2)])])
    expect(world.concurrency.counters.sourceSamples).toBe(0)
  })
})

describe('commit windows', () => {
  test('a query that no commit overlaps takes no snapshot', async () => {
    const world = simulatedWorld()
    await world.concurrency.windows.open().cover([{ source: 'a', table: 'other' }])
    await world.all([world.query()])
    expect(world.concurrency.counters.snapshotReads).toBe(0)
  })

  test.each([
    [1, 0],
    [2, 1],
  ])(
    '%i statements at one source pass an atomic commit there, with %i snapshots',
    async (statements, snapshotReads) => {
      const world = simulatedWorld()
      await world.concurrency.windows.open().cover([world.tables[0]], true)
      await world.all([world.queryAt('a', statements)])
      expect(world.concurrency.counters.snapshotReads).toBe(snapshotReads)
    },
  )

  test('one statement does not pass a commit that other sources do not have yet', async () => {
    const world = simulatedWorld()
    const window = world.concurrency.windows.open()
    await window.cover(world.tables)
    world.clock.after(100, () => window.close())
    expect((await world.all([world.queryAt('a', 1).then(world.clock.now)]))[0]).toBeGreaterThan(100)
  })

  test('a source gives its snapshot only after it has been recovered', async () => {
    const { concurrency, clock, sites, tables, all } = simulatedWorld()
    const window = concurrency.windows.open()
    await window.cover([tables[0]])
    clock.after(1, () => window.close())
    const recovery = clock.sleep(100).then(() => sites.b.rows.set(1, { id: 1 }))
    const ready = (source) => (source === 'b' ? recovery : undefined)
    const query = readConsistently(concurrency.windows, tables, async (at) => (await at('b')).read(), { ready })
    expect(await all([query])).toEqual([[{ id: 1 }]])
  })

  test('a stuck window fails the queries that wait for it, until it closes', async () => {
    const world = simulatedWorld()
    const window = world.concurrency.windows.open()
    const error = new EntenteError('SOURCE_UNAVAILABLE', 'source a is down')
    await window.cover([{ source: 'a', table: null }])
    world.clock.after(50, () => window.blockWith(error))
    await expect(world.all([world.query()])).rejects.toBe(error)
    await expect(world.all([paced(world, 0, [put(0)])])).rejects.toBe(error)
    expect(await world.all([paced(world, 0, [put(1)])])).toEqual([0])
    window.close()
    expect(await world.all([world.query()])).toEqual([[{ id: 1, tag: 0, writers: [2] }]])
  })

  test('a query that waits for one slow commit does not stop the others', async () => {
    const world = simulatedWorld()
    const slow = world.concurrency.windows.open()
    await slow.cover([world.tables[0]])
    const [rows] = await world.all([world.query(), paced(world, 0, [put(1)]).then(() => slow.close())])
    expect(rows).toHaveLength(1)
  })

  test('a source that hangs holds commits back only once, and fails only the query that needs it', async () => {
    const world = simulatedWorld()
    const error = new EntenteError('SOURCE_UNAVAILABLE', 'source c does not answer')
    let asked = 0
    world.sites.c.snapshot = () => world.clock.sleep(5_000 + asked++).then(() => Promise.reject(error))
    const window = world.concurrency.windows.open()
    await window.cover([world.tables[0]])
    world.clock.after(1, () => window.close())
    const readAt = (source) =>
      readConsistently(world.concurrency.windows, world.tables, async (at) => (await at(source)).read())
    const [rows, failure, committedMs] = await world.all([
      readAt('a'),
      readAt('c').catch((thrown) => thrown),
      paced(world, 0, [put(0)]).then(world.clock.now),
    ])
    expect([rows.length, failure, asked]).toEqual([1, error, 2])
    expect(committedMs).toBeLessThan(500)
  })
})
