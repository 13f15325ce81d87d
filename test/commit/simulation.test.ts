import { describe, expect, it } from 'vitest'
import { simulate } from './simulation/world.ts'

/** For a long run: SCHEDULES=100000. To replay one: SEED=n SCHEDULES=1. */
const schedules = Number(process.env.SCHEDULES ?? 500)
const firstSeed = Number(process.env.SEED ?? 1)

async function firstViolation(without) {
  for (let seed = 1; seed <= 3000; seed++) {
    const { violations } = await simulate(seed, without)
    const broken = violations.find((violation) => /half|missing|took effect/.test(violation))
    if (broken) return broken
  }
}

describe('commit under simulated faults', () => {
  it(`keeps every promise in ${schedules} schedules`, { timeout: 0 }, async () => {
    const seen = {}
    const broken = []
    for (let seed = firstSeed; seed < firstSeed + schedules && broken.length < 10; seed++) {
      const { violations, tally } = await simulate(seed).catch((error) => ({ violations: [String(error)], tally: [] }))
      if (violations.length > 0) broken.push(`seed ${seed}: ${[...new Set(violations)].join('; ')}`)
      for (const event of tally) seen[event] = (seen[event] ?? 0) + 1
    }
    if (process.env.SCHEDULES) console.log(seen)
    expect(broken).toEqual([])
    if (schedules < 500) return
    const protocols = ['one-phase', 'two-phase', 'last-resource', 'compensation']
    const troubles = ['crash', 'misdirected', 'parked', 'OUTCOME_UNKNOWN', 'NOT_UNDOABLE', 'LOG_UNAVAILABLE']
    expect(Object.keys(seen)).toEqual(expect.arrayContaining([...protocols, ...troubles]))
  })

  it('leaves no row half undone after a full log and a crash within the undo', async () => {
    expect((await simulate(8212)).violations).toEqual([])
  })

  it('finds a broken transaction when the log does not sync', async () => {
    expect(await firstViolation({ sync: true })).toBeDefined()
  })

  it('finds a broken transaction when one server cannot be told from another', async () => {
    expect(await firstViolation({ identity: true })).toBeDefined()
  })

  it('finds a broken transaction when no marker row is written', async () => {
    expect(await firstViolation({ markers: true })).toBeDefined()
  })
})
