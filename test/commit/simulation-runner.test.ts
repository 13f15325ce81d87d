import { describe, expect, it } from 'vitest'
import { simulateRunner } from './simulation/runner-world.ts'

/** For a long run: SCHEDULES=100000. To replay one: SEED=n SCHEDULES=1. */
const schedules = Number(process.env.SCHEDULES ?? 200)
const firstSeed = Number(process.env.SEED ?? 1)

describe('transactions under simulated faults and conflicts', () => {
  it(`stay atomic and within their limits in ${schedules} schedules`, { timeout: 0 }, async () => {
    const seen = {}
    const broken = []
    for (let seed = firstSeed; seed < firstSeed + schedules && broken.length < 10; seed++) {
      const failed = (error) => ({ violations: [String(error)], tally: [] })
      const { violations, tally } = await simulateRunner(seed).catch(failed)
      if (violations.length > 0) broken.push(`seed ${seed}: ${[...new Set(violations)].join('; ')}`)
      for (const event of tally) seen[event] = (seen[event] ?? 0) + 1
    }
    if (process.env.SCHEDULES) console.log(seen)
    expect(broken).toEqual([])
    if (schedules < 200) return
    expect(Object.keys(seen)).toEqual(expect.arrayContaining(['committed', 'retry', 'TIMEOUT', 'crash']))
  })

  it('begin each attempt at the same simulated moment when a seed is replayed', async () => {
    let retries = 0
    for (let seed = 1; seed <= 10; seed++) {
      const [first, second] = [await simulateRunner(seed), await simulateRunner(seed)]
      expect(second.trace).toEqual(first.trace)
      retries += first.tally.filter((event) => event === 'retry').length
    }
    expect(retries).toBeGreaterThan(0)
  })
})
