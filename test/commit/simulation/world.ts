/**
 * One seeded run: the real coordinator and commit windows, over simulated sources, network, disk and time.
 *
 * Request n adds 4^n to some balances, so a balance's digits in base 4 say how often each request reached it. Local
 * applications have digits of their own.
 */
import { openCoordinator } from '../../../src/commit/coordinator.ts'
import { sourceRecordPrefix } from '../../../src/commit/log/log.ts'
import { CommitWindowTable } from '../../../src/concurrency/snapshot/windows.ts'
import { EntenteError } from '../../../src/runtime/errors.ts'
import { silentLogger } from '../../../src/runtime/logger.ts'
import { Sources } from '../../../src/source/sources.ts'
import { randomOf, virtualClock } from '../../isolation/simulation/clock.ts'
import { isPosition } from '../support/steps.ts'
import { emptyDisk, simulatedLog } from './log.ts'
import { Server } from './server.ts'
import { kinds, simulatedSource, tableInfo } from './source.ts'

const lanes = 2
const requestsPerLane = 3
const localWrites = 3
export const timeoutMs = 1000
const never = () => new Promise(() => {})
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index))
const digitOf = (row, place) => Math.floor(Number(row?.balance ?? 0) / 4 ** place) % 4
export const credit = (row, place) => ({ ...row, balance: String(Number(row.balance) + 4 ** place) })

/** Answers the violations, and a tally of what happened. `without` switches a protection off. */
export function simulate(seed, without = {}) {
  const world = new World(seed, without)
  return world.clock.run(world.live())
}

export class World {
  clock = virtualClock()
  disk = emptyDisk()
  lockWaitMs = 400
  violations = []
  tally = []
  requests = []
  locals = []

  constructor(seed, without) {
    const random = randomOf(seed)
    this.random = random
    this.without = without
    this.weather = {
      cuts: random.pick([0, 0.02, 0.08]),
      crashes: random.pick([0, 0.01, 0.04]),
      outages: random.pick([0, 0, 0.01]),
      refusals: random.pick([0, 0.05, 0.25]),
      diskFaults: random.pick([0, 0, 0.1]),
      misdirections: random.pick([0, 0.5]),
    }
    // The ids matter only after a crash between a decision and its delivery, so make that likely.
    if (without.identity) Object.assign(this.weather, { cuts: 0, refusals: 0, crashes: 0.04, misdirections: 0.7 })
    this.sites = times(2 + random.below(3), (index) => {
      const kind = kinds[random.pick([...Object.keys(kinds), 'commitsOnly', 'preparesLate'])]
      const commit = random.chance(0.15) ? 'compensate' : 'auto'
      const [server, decoy] = [new Server(this.clock), new Server(this.clock)]
      for (const table of kind.tables) times(lanes, (id) => server.put(`${table}/${id}`, { id: `${id}`, balance: '0' }))
      return { name: `s${index}`, kind, server, decoy, commit, bookkeeping: random.chance(0.92), readOnly: false }
    })
  }

  async live() {
    this.boot()
    await Promise.all([...times(lanes, (lane) => this.client(lane)), this.localApplication()])
    for (const fault of Object.keys(this.weather)) this.weather[fault] = 0
    await this.clock.sleep(40_000)
    await this.audit(await this.process.coordinator)
    return this
  }

  boot() {
    const process = { dead: false, step: (call) => this.step(process, call), recovered: undefined }
    process.death = new Promise((resolve) => (process.die = resolve))
    const clock = { now: this.clock.now, after: (ms, action) => this.clock.after(ms, () => process.dead || action()) }
    Object.assign(clock, { background: clock })
    // Such a process only recovers. It is stopped after a while, and the next may be set up properly.
    process.misdirected = this.disk.epoch > 0 && this.random.chance(this.weather.misdirections)
    const viewOf = () => (process.misdirected ? this.random.pick(['usual', 'standby', 'elsewhere']) : 'usual')
    const sources = new Sources(this.sites.map((site) => simulatedSource(this, process, site, viewOf())))
    if (process.misdirected) {
      this.tally.push('misdirected')
      this.clock.after(this.random.below(2000), () => this.crash(process))
    }
    const catalog = {
      sources: new Map(this.sites.map((site) => [site.name, site])),
      transactions: { timeoutMs, log: 'simulated' },
      limits: { idempotencyMs: 1e9 },
    }
    Object.assign(process, { catalog, sources, clock })
    this.process = process
    process.coordinator = openCoordinator({
      catalog,
      sources,
      clock,
      ...this.isolate(process),
      log: simulatedLog(this, process),
      logger: silentLogger,
      lockWaitMs: () => this.lockWaitMs,
    }).then((coordinator) => {
      process.recovered = coordinator.recovered
      return coordinator
    })
  }

  /** What the coordinator needs of concurrency control. There is no scheduler, so each lane keeps to its own rows. */
  isolate(process) {
    process.windows = new CommitWindowTable(process.clock, { windowsHeld: 0 }, () => {})
    return { windows: process.windows, beginBranch: (source, options) => process.sources.get(source).begin(options) }
  }

  /** Every call that leaves a process passes here. A dead process hears no answer, though its request may land. */
  async step(process, call) {
    const { random, weather, clock } = this
    if (process.dead) return never()
    const answer = call()
    if (random.chance(weather.crashes)) clock.after(random.below(8), () => this.crash(process))
    if (random.chance(weather.outages)) this.outage(random.pick(this.sites).server)
    await answer.catch(() => {})
    if (process.dead) return never()
    this.query(process)
    return answer
  }

  crash(process) {
    if (process.dead) return
    process.dead = true
    this.tally.push('crash')
    this.clock.after(this.random.below(20), () => {
      this.boot()
      process.die()
    })
  }

  outage(server) {
    server.crash()
    this.clock.after(this.random.below(3000), () => (server.up = true))
  }

  async client(lane) {
    for (let turn = 0; turn < requestsPerLane; turn++) {
      const request = this.request(lane)
      for (let sent = 0; sent < (request.keyed ? 3 : 1); sent++) {
        while (this.process.misdirected) await this.process.death
        const { process } = this
        const answer = process.coordinator.then((coordinator) => this.send(coordinator, request, process))
        const outcome = await Promise.race([answer.catch((error) => error), process.death])
        this.note(request, outcome)
        await this.clock.sleep(this.random.pick([0, 5, 400]))
      }
    }
  }

  request(lane) {
    const { random } = this
    const place = this.requests.length
    const writes = times(1 + random.below(4), () => {
      const site = random.pick(this.sites)
      return { site, table: random.pick(site.kind.tables), id: random.chance(0.2) ? `new${place}` : `${lane}` }
    })
    const rows = [...new Map(writes.map((row) => [`${row.site.name}/${row.table}/${row.id}`, row])).values()]
    const request = { place, rows, keyed: random.chance(0.3), told: 'refused', answers: new Set(), seen: false }
    this.requests.push(request)
    return request
  }

  async send(coordinator, { place, rows, keyed }) {
    const key = { key: `key${place}`, fingerprint: 'same' }
    const run = async () => {
      const limit = new AbortController()
      const handle = { id: coordinator.nextId(), signal: limit.signal, state: 'active' }
      this.clock.after(timeoutMs, () => limit.abort(new EntenteError('TIMEOUT', 'out of time')))
      const work = coordinator.begin(handle, keyed, keyed ? key : {})
      try {
        if (this.random.chance(0.2)) await work.reader(this.random.pick(this.sites).name)
        for (const { site, table, id } of rows) {
          const write = (revise) =>
            work.write(site.name, { table: { info: tableInfo(table) }, match: id, assignments: revise })
          await write((row) => credit(row ?? { id, balance: '0' }, place))
          if (this.random.chance(0.2)) await write((row) => ({ ...row, touchedBy: handle.id }))
        }
        if (this.random.chance(0.1)) throw new EntenteError('RULE_VIOLATION', 'a rule is broken')
      } catch (error) {
        handle.state = 'aborting'
        await work.rollback()
        throw error
      }
      const before = { ...coordinator.counters.commits }
      handle.state = 'committing'
      await work.commit(keyed ? { ...key, answer: handle.id } : undefined)
      this.tally.push(...Object.keys(before).filter((name) => coordinator.counters.commits[name] > before[name]))
      return handle.id
    }
    return keyed ? coordinator.once(key, run) : run()
  }

  note(request, outcome) {
    if (outcome instanceof Error && (!outcome.code || outcome.code === 'INTERNAL')) throw outcome
    if (outcome?.code) this.tally.push(outcome.code)
    if (typeof outcome === 'string') {
      request.told = 'committed'
      request.answers.add(outcome)
    } else if (request.told === 'refused' && (!outcome || /OUTCOME_UNKNOWN|UNDO_CONFLICT/.test(outcome.code))) {
      request.told = 'nothing'
    }
  }

  async localApplication() {
    const { random } = this
    for (let index = 0; index < localWrites; index++) {
      await this.clock.sleep(random.below(60))
      const { server, kind } = random.pick(this.sites)
      const key = `${random.pick(kind.tables)}/${random.below(lanes)}`
      const place = lanes * requestsPerLane + index
      const sameColumn = random.chance(0.4)
      const change = (row) => (sameColumn ? credit(row, place) : { ...row, [`note${place}`]: 'local' })
      const survives = (row) => (sameColumn ? digitOf(row, place) === 1 : row[`note${place}`] === 'local')
      const done = await server.alone(key, change).catch(() => false)
      if (done) this.locals.push({ server, key, sameColumn, survives })
    }
  }

  digits({ rows, place }) {
    return rows.map(({ site, table, id }) => digitOf(site.server.rows.get(`${table}/${id}`), place))
  }

  /** A local application may have built on what it saw of this request, which then stays until an operator acts. */
  entangled({ rows }) {
    const touches = ({ server, key }, { site, table, id }) => server === site.server && key === `${table}/${id}`
    return this.locals.some((local) => local.sameColumn && rows.some((row) => touches(local, row)))
  }

  /** Reads each request's rows whenever a query would be allowed to. */
  query({ recovered, windows, misdirected }) {
    const request = this.random.pick(this.requests)
    if (!request || !recovered || misdirected || this.entangled(request)) return
    if (request.rows.some(({ site }) => recovered(site.name)?.catch(() => {}))) return
    if (
      windows.busy(
        request.rows.map(({ site, table }) => ({ source: site.name, table })),
        'all',
      )
    )
      return
    const digits = new Set(this.digits(request))
    if (digits.size > 1) this.violations.push(`a query saw half of request ${request.place}`)
    request.seen ||= digits.has(1)
  }

  async audit(coordinator) {
    const { transactions } = await coordinator.list()
    const require = (holds, violation) => holds || this.violations.push(violation)
    const parked = await Promise.all(transactions.map(({ id }) => coordinator.show(id)))
    const conflicts = parked.flatMap((details) => details.conflicts)
    for (const { state, reason } of parked) require(state === 'parked', `a transaction is unfinished: ${reason}`)
    if (parked.length > 0) this.tally.push('parked')
    for (const { server, key, survives } of this.locals)
      require(survives(server.rows.get(key)), 'a local write is lost')
    for (const request of this.requests) {
      const { place, told, rows, answers, seen } = request
      const isParked = ({ site, table, id }) =>
        conflicts.some((row) => row.source === site.name && row.table.table === table && row.written?.id === id)
      const digits = this.digits(request).filter((_, index) => !isParked(rows[index]))
      const all = (digit) => digits.every((found) => found === digit)
      require(all(0) || all(1), `request ${place} is in half, or ran twice: ${digits}`)
      require(all(1) || (told !== 'committed' && !seen), `request ${place} was acknowledged or read, and is missing`)
      require(all(0) || told !== 'refused', `request ${place} was refused, and took effect`)
      require(answers.size < 2, `request ${place} got two answers`)
    }
    for (const { id } of parked) await coordinator.resolve(id, 'keep').catch(() => {})
    await this.clock.sleep(1000)
    require([...this.disk.attempts.keys()].every((id) => id.startsWith(sourceRecordPrefix)), 'the log is not empty')
    for (const { name, server } of this.sites) {
      require(server.sessions.size === 0, `a branch is left at ${name}`)
      require(server.markers.every(({ key }) => isPosition(key)), `a marker is left at ${name}`)
    }
  }
}
