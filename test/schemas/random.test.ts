/**
 * Random schemas that change while they are served. For a long run:
 * SCHEMA_SEEDS=1-12 SCHEMA_STEPS=420 npx vitest run test/schemas/random
 */
import { afterEach, describe, expect, test, vi } from 'vitest'
import { DescriptionChecks } from '../../adapters/sql/introspection/descriptions.ts'
import { SqlSource } from '../../adapters/sql/source.ts'
import { compareRandomSchema } from './random/comparison.ts'
import { available, gateWith } from './support.ts'

const { SCHEMA_SEEDS = '1-2', SCHEMA_STEPS = '60', SHOW_FIGURES } = process.env
const steps = Number(SCHEMA_STEPS)
const [first, last = first] = SCHEMA_SEEDS.split('-').map(Number)
const seeds = Array.from({ length: last - first + 1 }, (_, index) => first + index)

afterEach(() => vi.restoreAllMocks())

describe.each(available('postgres', 'mysql', 'mysql8', 'sqlite'))('on %s', async (engine) => {
  const gate = await gateWith()

  test.each(seeds)('seed %i', { timeout: 60_000 + steps * 2000 }, async (seed) => {
    const counts = await compareRandomSchema(engine, gate, seed, steps)
    if (SHOW_FIGURES) console.log(engine, seed, JSON.stringify(counts))
    expect(counts.commits + counts.refusals + counts.alterations + counts.localWrites).toBe(steps)
  })

  test('a difference is found when descriptions are not checked', { timeout: 180_000 }, async () => {
    vi.spyOn(DescriptionChecks.prototype, 'use').mockReturnValue()
    vi.spyOn(DescriptionChecks.prototype, 'verify').mockResolvedValue()
    vi.spyOn(SqlSource.prototype, 'outdated').mockResolvedValue([])
    const search = async () => {
      for (let seed = 1; seed <= 10; seed++) await compareRandomSchema(engine, gate, seed, 100)
    }
    await expect(search()).rejects.toThrow(/^the dump differs|^plain SQL|^expected .* to include/)
  })
})
