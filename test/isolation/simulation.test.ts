import { isDeepStrictEqual } from 'node:util'
import { describe, expect, test } from 'vitest'
import { rowTest } from '../../src/values/filter.ts'
import { byKeys, byTag, simulatedWorld, siteOf } from './simulation/world.ts'
import { faultIn } from './support/precedence.ts'
import { settings } from './support/settings.ts'

const seeds = [...Array(Number(process.env.ISOLATION_SEEDS ?? 20)).keys()]
const keyCount = 9

function randomStep({ below, pick }) {
  const [key, other, tag] = [below(keyCount), below(keyCount), below(3)]
  return pick([
    (tx) => tx.get(key),
    (tx) => tx.get(key, 'update'),
    (tx) => tx.find(byKeys([key, other])),
    (tx) => tx.find(byTag(tag), key % 2 ? 'share' : 'update'),
    (tx) => tx.put(key, tag),
    (tx) => tx.put(key, tag),
    (tx) => tx.get(key).then(() => tx.put(key, tag)),
  ])
}

/** Six clients, two local applications and four readers, on sources whose traits the seed picks. */
async function simulate(options) {
  const { seed } = options
  const sites = {
    a: { readLocks: seed % 2 === 0 },
    b: { readLocks: seed % 4 === 0, pool: 1 + (seed % 5) },
    c: { readLocks: false, snapshots: seed % 3 > 0 },
  }
  const world = simulatedWorld({ ...options, sites, limits: { keyLocks: seed % 7 === 0 ? 2 : 100 } })
  const { random, delay } = world
  const repeat = async (times, action) => {
    const results = []
    while (results.length < times) results.push(await action())
    return results
  }
  const client = () => {
    const steps = Array.from({ length: 1 + random.below(4) }, () => randomStep(random))
    const claims = random.chance(0.1) ? [{ where: byKeys([random.below(keyCount)]), mode: 'update' }] : []
    return world.transact(async (tx) => {
      for (const step of steps) await step(tx)
    }, claims)
  }
  const local = (name) => async () => {
    const session = await random.pick(Object.values(world.sites)).local(name)
    await repeat(2, () => delay().then(() => session.lock(random.below(keyCount)))).catch(() => {})
    await session.rollback()
  }
  const query = async () => ({ rows: await (options.relaxed ? world.relaxedQuery() : world.query()) })
  const queryAt = (source) => async () => ({ source, rows: await world.queryAt(source, 1 + random.below(2)) })
  const results = await world.all([
    repeat(12, query),
    ...Object.keys(sites).map((source) => repeat(30, queryAt(source))),
    repeat(20, local('one')),
    repeat(20, local('two')),
    ...Array.from({ length: 6 }, () => repeat(4, client)),
  ])
  return { ...world, answers: results.slice(0, 4).flat() }
}

/** Whether running the transactions one after another gives every read and the final rows. */
function serial({ history, sites }) {
  const rows = new Map()
  const same = (some, others) => isDeepStrictEqual(new Set(some), new Set(others))
  for (const { where, rows: seen, written } of history.flatMap(({ steps }) => steps)) {
    if (written) rows.set(written.id, written)
    else if (!same(seen, [...rows.values()].filter(rowTest(where)))) return false
  }
  return same(
    rows.values(),
    Object.values(sites).flatMap((site) => [...site.rows.values()]),
  )
}

/** Whether the queries fit into the serial order too, so that none saw half a transaction, or two in the wrong order. */
function whole({ history, answers, sites }) {
  const transactions = history.map(({ age, steps }) => ({
    name: age,
    reads: steps.flatMap(({ rows = [] }) => rows.map(({ id, writers }) => [id, writers])),
    writes: steps.flatMap(({ written }) => written?.id ?? []),
  }))
  const queries = answers.map(({ rows, source }, number) => ({
    name: `query ${number}`,
    reads: [...Array(keyCount).keys()]
      .filter((key) => !source || siteOf(key) === source)
      .map((key) => [key, rows.find(({ id }) => id === key)?.writers ?? []]),
    writes: [],
  }))
  const stored = Object.values(sites).flatMap(({ rows }) => [...rows.values()].map(({ id, writers }) => [id, writers]))
  return faultIn([...transactions, ...queries], new Map(stored)) === undefined
}

describe.each(settings)('$scheduler with $deadlock', (setting) => {
  test('random transactions all commit, in a serial order, and no query sees half of one', { timeout: 0 }, async () => {
    for (const seed of seeds) {
      const run = await simulate({ ...setting, seed }).catch((cause) => {
        throw new Error(`seed ${seed}`, { cause })
      })
      const left = await run.concurrency.inspect()
      expect({ seed, commits: run.history.length, serial: serial(run), whole: whole(run), left }).toEqual({
        seed,
        commits: 24,
        serial: true,
        whole: true,
        left: { transactions: [], waits: [] },
      })
    }
  })
})

test('without a scheduler, some history is not serial', async () => {
  expect(serial(await simulate({ seed: 1, unscheduled: true }))).toBe(false)
})

test('without commit windows, some query sees half of a transaction', async () => {
  const runs = []
  for (const seed of [1, 2, 3, 4, 5, 6]) runs.push(whole(await simulate({ seed, relaxed: true })))
  expect(runs).toContain(false)
})
