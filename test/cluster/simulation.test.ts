import { describe, expect, test } from 'vitest'
import { firstViolation, simulateSeeds } from '../support/simulation.ts'
import { simulate } from './simulation/world.ts'

describe('gateways under simulated faults', () => {
  test('apply work at most once, never show half of it, and settle on one coordinator', { timeout: 0 }, async () => {
    const { broken, seen } = await simulateSeeds(simulate, 20)
    expect(broken).toEqual([])
    expect(seen).toEqual(
      expect.arrayContaining(['takeover', 'outcome unknown', 'read at a follower', 'read at a coordinator']),
    )
  })

  test('take the same course for the same seed', async () => {
    expect((await simulate(7)).history).toEqual((await simulate(7)).history)
  })

  test('show half of a transfer if a coordinator ignores the expiry of its lease', async () => {
    expect(await firstViolation((seed) => simulate(seed, { expiry: true }))).toContain('half of a transfer')
  })
})
