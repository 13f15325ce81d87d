import { afterAll, describe, expect, test } from 'vitest'
import { has } from '../support/databases.ts'
import { idAt, lazily, openItems } from './support/items.ts'
import { settings } from './support/settings.ts'
import { add, commit, insert, read, stage, write } from './support/stage.ts'

const engines = ['postgres', 'mysql', 'mongo']
const [atPostgres, atMysql, atMongo] = engines.map((_, site) => idAt(site))

describe.runIf(has(...engines))('the classic schedules', () => {
  describe.concurrent.each(settings)('under $scheduler with $deadlock', (transactions) => {
    const opened = lazily(() => openItems(engines, {}, { transactions }))
    afterAll(async () => (await opened()).federation.close())

    test.sequential('adding 1 and doubling turn 4 into 10 or 9', async () => {
      const { items, federation } = await opened()
      const f = atPostgres
      await items.reset({ [f]: 4 })
      await stage(federation, [
        ['A', read(f)],
        ['B', read(f)],
        ['A', write(f, (was) => was + 1)],
        ['B', write(f, (was) => was * 2)],
      ])
      expect([[10], [9]]).toContainEqual(await items.values([f]))
    })

    test.sequential('a sum taken during a transfer is whole', async () => {
      const { items, federation } = await opened()
      await items.reset({ [atMysql]: 40, [atPostgres]: 50, [atMongo]: 30 })
      const { seen } = await stage(federation, [
        ['sum', read(atMysql)],
        ['sum', read(atPostgres)],
        ['move', add(atMongo, -10)],
        ['move', add(atMysql, 10)],
        ['sum', read(atMongo)],
      ])
      expect(seen.sum.reduce((sum, value) => sum + value)).toBe(120)
      expect(await items.values([atMysql, atPostgres, atMongo])).toEqual([50, 50, 20])
    })

    test.sequential('two transactions take one order at both sources', async () => {
      const { items, federation } = await opened()
      await items.reset({ [atPostgres]: 1, [atMongo]: 1 })
      const multiply = (id) => (tx, seen) => read(id)(tx, seen).then(() => write(id, seen.at(-1) * 5)(tx, seen))
      await stage(federation, [
        ['add', add(atPostgres, 5)],
        ['multiply', multiply(atMongo)],
        ['add', add(atMongo, 5)],
        ['multiply', multiply(atPostgres)],
      ])
      expect(['30,30', '10,10']).toContain(String(await items.values([atPostgres, atMongo])))
    })

    test.sequential('a row that was looked for does not appear behind the searcher', async () => {
      const { items, federation } = await opened()
      const [f, g] = [atPostgres, atMysql]
      await items.reset({ [g]: 7 })
      const ifAbsent = (step) => async (tx, seen) => seen[0] === null && step(tx, seen)
      await stage(federation, [
        ['A', read(f)],
        ['B', read(f)],
        ['B', ifAbsent(insert(f, 1))],
        ['B', ifAbsent(write(g, 1))],
        ['B', commit],
        ['A', write(g, (found) => (found === null ? 0 : 1))],
      ])
      expect(await items.values([f, g])).toEqual([1, 1])
    })
  })
})
