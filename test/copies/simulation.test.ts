import { describe, expect, test } from 'vitest'
import { firstViolation, simulateSeeds } from '../support/simulation.ts'
import { simulate } from './simulation/world.ts'

describe('replicas under simulated outages and crashes', () => {
  test('never give a stale answer, and all catch up in the end', { timeout: 0 }, async () => {
    const { broken, seen } = await simulateSeeds(simulate, 20)
    expect(broken).toEqual([])
    expect(seen).toEqual(expect.arrayContaining(['catch-up', 'rebuild', 'replica-changed']))
  })

  test('take the same course for the same seed', async () => {
    expect((await simulate(7)).history).toEqual((await simulate(7)).history)
  })

  test('lose a write if the log does not sync their backlogs', async () => {
    expect(await firstViolation((seed) => simulate(seed, { sync: true }))).toContain('acknowledged write')
  })
})
