/**
 * Small tables would leave most of the planner's choices untried, so here the sources report made-up statistics and
 * take only short lists. `MISLED_WORLDS=100` makes a long run.
 */
import { beforeAll, describe, expect, test } from 'vitest'
import { postgres } from '../../adapters/postgres/index.ts'
import { sqlite } from '../../adapters/sqlite/index.ts'
import { randomFrom } from '../differential/support/random.ts'
import { compareWorld, createStage } from '../differential/support/world.ts'
import { has } from '../support/databases.ts'
import { range } from './support/tables.ts'

const adapters = { postgres, sqlite }
const steps = 60

function misleading(adapter, seed) {
  const statistics = async ({ name, columns }) => {
    const random = randomFrom([...name.table].reduce((sum, letter) => (31 * sum + letter.charCodeAt(0)) | 0, seed))
    const rows = 10 ** random.between(1, 7)
    const distinct = () => Math.min(rows, 3 * 10 ** random.between(0, 6))
    return { rows, columns: new Map(columns.map((column) => [column.name, { distinct: distinct() }])) }
  }
  return { open: (options) => Object.assign(adapter.open(options), { statistics, listLengthMax: 3 }) }
}

describe.runIf(has('postgres'))('wrong statistics change no answer', () => {
  let stage
  beforeAll(async () => {
    stage = await createStage(Object.keys(adapters))
  })

  test.each(range(Number(process.env.MISLED_WORLDS ?? 2), (n) => 9000 + n))('seed %i', async (seed) => {
    const mislead = ([name, source]) => [name, { ...source, adapter: misleading(adapters[name], seed) }]
    const tamper = (config) => ({ ...config, sources: Object.fromEntries(Object.entries(config.sources).map(mislead)) })
    expect((await compareWorld(stage, seed, steps, tamper)).steps).toBe(steps)
  })
})
