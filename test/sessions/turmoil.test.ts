import { setTimeout as sleep } from 'node:timers/promises'
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { startProxy } from '../support/proxy.ts'
import { begin, createAccounts, forUpdate, openDatabase, openSource, sqlEngines, uniqueName } from './support.ts'

const numRuns = Number(process.env.TURMOIL_RUNS ?? 80)
const expected = ['aborted', 'CONFLICT', 'SOURCE_UNAVAILABLE', 'OUTCOME_UNKNOWN']

const plan = fc.record({
  abortMs: fc.option(fc.nat(30), { freq: 2 }),
  cuts: fc.constantFrom(false, false, false, true),
  prepares: fc.boolean(),
  streams: fc.boolean(),
})

test.each(sqlEngines)(
  '%s keeps each branch whole through aborts and cuts, and gets every connection back',
  async (engine) => {
    const database = await openDatabase(engine)
    const accounts = await createAccounts(database)
    const proxy = engine === 'sqlite' ? { url: database.url } : await startProxy(database.url)
    const source = openSource(engine, proxy.url, { pool: 3 })
    const run = uniqueName()
    const outcomes = { committed: 0, OUTCOME_UNKNOWN: 0 }
    let chunksToCut = 0
    proxy.intercept = () => (--chunksToCut === 0 ? 'cut' : undefined)

    async function attempt({ abortMs, cuts, prepares, streams }, number) {
      const controller = new AbortController()
      const { signal } = controller
      const name = prepares && proxy.cut ? `${run}.${number}` : undefined
      const branch = await begin(source, { signal, name })
      if (abortMs !== null) void sleep(abortMs).then(() => controller.abort({ code: 'aborted' }))
      if (cuts && chunksToCut <= 0) chunksToCut = 1 + (number % 12)
      try {
        if (streams) for await (const _ of branch.stream(accounts.select(['id'], { id: 1 }, forUpdate), [])) break
        await branch.write(accounts.add({ id: 1 }, { balance: 1 }))
        await source.read(accounts.select(['id']), [], signal)
        await branch.write(accounts.add({ id: 2 }, { balance: 1 }))
        if (name) await branch.prepare()
      } catch (error) {
        await branch.rollback().catch(() => finish(name, 'rollback'))
        throw error
      }
      await branch.commit().catch((error) => (name ? finish(name, 'commit') : Promise.reject(error)))
    }

    const finish = (name, outcome) => source.recovery.finish(name, outcome).catch(() => finish(name, outcome))

    const plans = [...fc.sample(plan, { seed: 5, numRuns }).entries()]
    const client = async () => {
      for (let next = plans.pop(); next; next = plans.pop()) {
        const outcome = await attempt(next[1], next[0]).then(
          () => 'committed',
          (error) => (expected.includes(error.code) ? error.code : Promise.reject(error)),
        )
        outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
      }
    }
    await Promise.all([client(), client(), client(), client(), client()])

    proxy.intercept = undefined
    const branches = await Promise.all([begin(source), begin(source), begin(source)])
    const [first, second] = (await branches[0].read(accounts.select(['balance'], {}, forUpdate), [])).map(Number)
    await Promise.all(branches.map((branch) => branch.rollback()))
    expect(first).toBe(second)
    expect(outcomes.committed).toBeGreaterThan(0)
    expect(first - 100).toBeGreaterThanOrEqual(outcomes.committed)
    expect(first - 100).toBeLessThanOrEqual(outcomes.committed + outcomes.OUTCOME_UNKNOWN)
    expect((await source.recovery.prepared()).filter((name) => name.startsWith(run))).toEqual([])
  },
)
