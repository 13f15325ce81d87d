/**
 * The same rows in one PostgreSQL database and spread at random over the engines must give the same answers.
 * For a long run: DIFFERENTIAL_SEEDS=1-200 DIFFERENTIAL_STEPS=250 npx vitest run test/differential
 */
import { beforeAll, describe, expect, test } from 'vitest'
import { sqlite } from '../../adapters/sqlite/index.ts'
import { mapLeaves } from '../../src/values/filter.ts'
import { allEngines, has } from '../support/databases.ts'
import { compareWorld, createStage } from './support/world.ts'

const { DIFFERENTIAL_SEEDS = '1-10', DIFFERENTIAL_STEPS = '60' } = process.env
const steps = Number(DIFFERENTIAL_STEPS)
const seeds = DIFFERENTIAL_SEEDS.split(',').flatMap((range) => {
  const [first, last = first] = range.split('-').map(Number)
  return Array.from({ length: last - first + 1 }, (_, index) => first + index)
})

describe.runIf(has(...allEngines))('a random layout answers as one database does', () => {
  const stage = {}
  beforeAll(async () => {
    Object.assign(stage, await createStage(allEngines))
  })

  test.each(seeds)('seed %i', { timeout: 60_000 + steps * 2000 }, async (seed) => {
    expect((await compareWorld(stage, seed, steps)).steps).toBe(steps)
  })
})

describe.runIf(has('postgres'))('a fault planted in a pushdown is caught', () => {
  const faults = {
    'a bound that loses its own value': (select) => ({
      ...select,
      where: mapLeaves(select.where, (leaf) => (leaf.op === 'gte' ? { ...leaf, op: 'gt' } : leaf)),
    }),
    'nulls at the wrong end': (select) => ({
      ...select,
      order: select.order?.map((term) => ({ ...term, nullsFirst: !term.nullsFirst })),
    }),
  }

  function faulty(distort) {
    const open = (options) => {
      const source = sqlite.open(options)
      const compile = source.compile.bind(source)
      return Object.assign(source, { compile: (select) => compile(distort(select)) })
    }
    return (config) => ({ ...config, sources: { sqlite: { ...config.sources.sqlite, adapter: { open } } } })
  }

  test.each(Object.keys(faults))('%s', async (fault) => {
    const stage = await createStage(['sqlite'])
    const search = async () => {
      for (let seed = 1; seed <= 10; seed++) await compareWorld(stage, seed, 150, faulty(faults[fault]))
    }
    await expect(search()).rejects.toThrow(/^data\..*: expected .*\nbut got /m)
  })
})
