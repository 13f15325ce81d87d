/**
 * The same world, with its requests sent through the real runner, global transaction, row store and scheduler. The
 * lanes now compete for rows, so conflicts, retries and time limits happen too, all on the simulated clock.
 */
import { createConcurrency } from '../../../src/concurrency/concurrency.ts'
import { EntenteError } from '../../../src/runtime/errors.ts'
import { silentLogger } from '../../../src/runtime/logger.ts'
import { TransactionRunner } from '../../../src/transaction/runner.ts'
import { always } from '../../../src/values/filter.ts'
import { tableInfo } from './source.ts'
import { credit, timeoutMs, World } from './world.ts'

const retries = 3
const idField = { name: 'id', type: 'string' }

export function simulateRunner(seed) {
  const world = new RunnerWorld(seed, {})
  return world.clock.run(world.live())
}

class RunnerWorld extends World {
  scheduler = this.random.pick(['locking', 'timestamp', 'optimistic'])
  deadlock = this.random.pick(['detect', 'wait-die', 'wound-wait', 'timeout'])
  /** When each attempt began, to compare two runs by. */
  trace = []
  #tables = new Map()

  isolate(process) {
    const { sources, clock } = process
    const { scheduler, deadlock } = this
    const catalog = {
      ...process.catalog,
      entities: new Map(),
      transactions: { scheduler, deadlock, timeoutMs, retries },
      limits: { keyLocks: 100 },
    }
    const concurrency = createConcurrency({ catalog, sources, clock, logger: silentLogger, ownerOfBranch() {} })
    process.windows = concurrency.gate
    process.deps = { catalog, sources, windows: concurrency.windows, scheduler: concurrency.scheduler }
    return { windows: concurrency.windows, beginBranch: concurrency.beginBranch }
  }

  /** Every request takes its rows from one of the two lanes, by chance. */
  request() {
    return super.request(this.random.below(2))
  }

  /** As much of a `PartTable` as an update by key needs. Each table is an entity of its own. */
  tableOf(source, table) {
    const name = `${source}.${table}`
    if (!this.#tables.has(name)) {
      const part = { kind: 'part', name, source, table: { table }, where: always, mappings: new Map() }
      const info = tableInfo(table)
      const entity = { name, key: [idField], from: part }
      this.#tables.set(name, { entity, part, info, ref: { info }, matchKey: ({ id }) => id })
    }
    return this.#tables.get(name)
  }

  send(coordinator, { place, rows, keyed }, process) {
    const { clock, random } = this
    process.runner ??= new TransactionRunner({ ...process.deps, coordinator }, silentLogger, process.clock, random.next)
    let firstAttemptMs
    const body = async (transaction, store) => {
      const { id: attempt, restarts } = transaction
      firstAttemptMs ??= clock.now()
      this.trace.push(`${attempt} at ${clock.now()}`)
      if (restarts > 0) this.tally.push('retry')
      if (restarts > retries) this.violations.push(`request ${place} ran again too often`)
      if (clock.now() > firstAttemptMs + timeoutMs) this.violations.push(`request ${place} ran again past its time`)
      for (const { site, table, id } of rows) {
        const revise = (row) => credit(row ?? { id, balance: '0' }, place)
        await store.updateByKey(this.tableOf(site.name, table), { id }, { id }, revise)
        if (random.chance(0.1)) await clock.sleep(random.pick([10, 100, 2 * timeoutMs]))
      }
      if (random.chance(0.1)) throw new EntenteError(random.pick(['RULE_VIOLATION', 'CONFLICT']), 'the body fails')
      if (clock.now() > firstAttemptMs + timeoutMs) this.#late.add(attempt)
      return attempt
    }
    const key = { key: `key${place}`, fingerprint: 'same' }
    return keyed ? process.runner.runOnce(key, body) : process.runner.run(body)
  }

  /** The attempts whose bodies outlasted the time limit. */
  #late = new Set()

  note(request, outcome) {
    super.note(request, outcome)
    if (this.#late.has(outcome)) this.violations.push(`request ${request.place} committed past its time`)
    if (typeof outcome === 'string') this.tally.push('committed')
  }
}
