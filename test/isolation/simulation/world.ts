import { createConcurrency } from '../../../src/concurrency/concurrency.ts'
import { hasCode } from '../../../src/runtime/errors.ts'
import { defaultLimits } from '../../../src/runtime/limits.ts'
import { silentLogger } from '../../../src/runtime/logger.ts'
import { Sources } from '../../../src/source/sources.ts'
import { always, among, equals, rowTest } from '../../../src/values/filter.ts'
import { readConsistently } from '../../support/consistent-read.ts'
import { randomOf, virtualClock } from './clock.ts'
import { simulatedSite } from './site.ts'

const siteNames = ['a', 'b', 'c']
const id = { name: 'id', type: 'int' }
const tag = { name: 'tag', type: 'int' }

export const siteOf = (key) => siteNames[key % siteNames.length]
const byKey = (key) => equals(id, key)
export const byKeys = (keys) => among(id, keys)
export const byTag = (value) => equals(tag, value)

const parts = siteNames.map((source) => ({
  kind: 'part',
  source,
  table: { table: 'item' },
  where: byKeys([...Array(300).keys()].filter((key) => siteOf(key) === source)),
  mappings: new Map(),
}))
const item = { name: 'item', key: [id], from: { kind: 'union', where: always, members: parts } }
const tables = siteNames.map((source) => ({ source, table: 'item' }))

/** The real schedulers, windows and detector, over one entity that is spread over three simulated sources. */
export function simulatedWorld({
  seed = 0,
  scheduler = 'locking',
  deadlock = 'detect',
  sites: kinds = {},
  ...more
} = {}) {
  const clock = virtualClock()
  const random = randomOf(seed)
  const delay = () => clock.sleep(random.chance(0.05) ? random.below(30) : random.next() * 2)
  const sites = Object.fromEntries(siteNames.map((name) => [name, simulatedSite(name, { delay, clock }, kinds[name])]))
  const concurrency = createConcurrency({
    catalog: {
      entities: new Map([['item', item]]),
      transactions: { scheduler, deadlock, timeoutMs: 1e9 },
      limits: { ...defaultLimits, ...more.limits },
    },
    sources: new Sources(Object.values(sites)),
    logger: more.logger ?? silentLogger,
    ownerOfBranch: () => undefined,
    unscheduled: more.unscheduled,
    clock,
  })
  /** What each committed transaction read and wrote, in the order of validation. */
  const history = []
  let ages = 0

  async function attempt(age, restarts, body, claims) {
    const stop = new AbortController()
    const abort = (reason) => stop.abort(reason)
    const handle = { id: `${age}.${restarts}`, age, restarts, signal: stop.signal, state: 'active', abort }
    const schedule = concurrency.scheduler.begin(handle)
    const window = concurrency.windows.open(handle)
    const branches = new Map()
    const steps = []
    const branchAt = async (source) => {
      const options = { owner: handle.id, signal: stop.signal, lockWaitMs: concurrency.lockWaitMs(source) }
      if (!branches.has(source)) branches.set(source, await concurrency.beginBranch(source, options))
      return branches.get(source)
    }
    const find = async (where, mode = 'share', sources = siteNames) => {
      await schedule.read(item, where, { mode, wait: true })
      const rows = []
      for (const source of sources) rows.push(...(await (await branchAt(source)).read(rowTest(where))))
      steps.push({ where, rows })
      return rows
    }
    const get = async (key, mode) => (await find(byKey(key), mode, [siteOf(key)]))[0] ?? null
    /** Adds this transaction to the row's writers, and inserts the row if it is missing. */
    const put = async (key, value = 0) => {
      const before = await get(key, 'update')
      const after = { id: key, tag: value, writers: [...(before?.writers ?? []), age] }
      await schedule.write(item, [{ before, after }])
      await (await branchAt(siteOf(key))).write(after)
      steps.push({ written: after })
    }
    const record = { age, steps }
    let committed = false
    try {
      await schedule.declare(claims.map((claim) => ({ entity: item, ...claim })))
      await body({ find, get, put, restarts })
      handle.state = 'validating'
      await schedule.validate()
      handle.state = 'committing'
      history.push(record)
      const changed = tables.filter(({ source }) =>
        steps.some(({ written }) => written && siteOf(written.id) === source),
      )
      await window.cover(changed, changed.length === 1)
      committed = true
    } finally {
      if (handle.state !== 'committing') handle.state = 'aborting'
      if (!committed && history.includes(record)) history.splice(history.indexOf(record), 1)
      await Promise.all([...branches.values()].map((branch) => (committed ? branch.commit() : branch.rollback())))
      window.close()
      handle.state = 'ended'
      schedule.end(committed)
    }
  }

  /** Answers how often the transaction had to run again. */
  async function transact(body, claims = []) {
    const age = ++ages
    for (let restarts = 0; ; restarts++) {
      try {
        await attempt(age, restarts, body, claims)
        return restarts
      } catch (error) {
        if (!hasCode(error, 'CONFLICT')) throw error
        await clock.sleep(random.next() * Math.min(2 ** restarts, 200))
      }
    }
  }

  const readAll = async (reader) => (await Promise.all(siteNames.map(async (s) => (await reader(s)).read()))).flat()
  const query = () => readConsistently(concurrency.windows, tables, readAll)
  /** Reads one source's rows in so many statements, each of which keeps its share of the keys. */
  const queryAt = (source, statements) =>
    readConsistently(concurrency.windows, [{ source, table: 'item' }], async (reader) => {
      const rows = []
      for (let share = 0; share < statements; share++) {
        rows.push(...(await (await reader(source)).read()).filter(({ id }) => id % statements === share))
      }
      return rows
    })
  const relaxedQuery = () => readAll((source) => sites[source])
  const all = (work) => clock.run(Promise.all(work))
  return { clock, random, delay, sites, concurrency, tables, history, transact, query, queryAt, relaxedQuery, all }
}
