import { beforeAll, describe, expect, test } from 'vitest'
import { passNames } from '../../src/planner/planning.ts'
import { has } from '../support/databases.ts'
import { questions, valuesIn } from './support/questions.ts'
import { openReading } from './support/reading.ts'
import { createReference, createShop, layouts } from './support/shop.ts'
import { createDatabases } from './support/tables.ts'

describe.runIf(has('postgres', 'mysql', 'mongo'))('a federation answers as one database does', () => {
  let reference
  let databases
  beforeAll(async () => {
    reference = await createReference()
    databases = await createDatabases({ postgres: 'postgres', mysql: 'mysql', sqlite: 'sqlite', mongo: 'mongo' })
  })

  async function check(reading, name) {
    const [request, sql] = questions[name]
    const expected = (await reference(sql)).flat()
    expect(expected).not.toEqual([])
    expect(valuesIn(await reading.data(request)), name).toEqual(expected)
  }

  describe.each([
    ['together', ['postgres']],
    ['together', ['mongo']],
    ['paired', ['postgres', 'mysql']],
    ['apart', ['mysql', 'postgres', 'mongo', 'sqlite']],
    ['fragmented', ['postgres', 'mysql', 'sqlite', 'mongo']],
  ])('%s, on %s', (layout, engines) => {
    let config
    let reading
    beforeAll(async () => {
      const placed = Object.fromEntries(engines.map((engine, index) => ['abcd'[index], databases[engine]]))
      config = await createShop(placed, layouts[layout], `${layout}_`)
      reading = await openReading(config)
    })

    test.each(Object.keys(questions))('%s', (name) => check(reading, name))

    test('with the optimiser off', async () => {
      const plain = await openReading(config, { disabledPasses: passNames })
      for (const name of Object.keys(questions)) await check(plain, name)
      await plain.engine.close()
    })
  })
})
