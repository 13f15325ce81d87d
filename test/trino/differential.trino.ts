/** Random queries on random layouts must get the same answers from Trino as from the one reference database. */
import { inspect } from 'node:util'
import { beforeAll, expect, test } from 'vitest'
import { firstDifference, results } from '../differential/support/answers.ts'
import { asGraphql } from '../differential/support/graphql.ts'
import { askReference } from '../differential/support/reference.ts'
import { Requests } from '../differential/support/requests.ts'
import { entities } from '../differential/support/schema.ts'
import { createStage, createWorld } from '../differential/support/world.ts'
import { open } from '../support/federation.ts'
import { onTrino } from './support.ts'

const { DIFFERENTIAL_SEEDS = '1-3', DIFFERENTIAL_STEPS = '15' } = process.env
const seeds = DIFFERENTIAL_SEEDS.split(',').flatMap((range) => {
  const [first, last = first] = range.split('-').map(Number)
  return Array.from({ length: last - first + 1 }, (_, index) => first + index)
})

const expectedRefusal = /^Trino cannot run this: a MongoDB field holds JSON/

const stage = {}
beforeAll(async () => {
  Object.assign(stage, await createStage(['postgres', 'mysql', 'mongo']))
})

test.each(seeds)('seed %i', async (seed) => {
  const { random, config, drop } = await createWorld(stage, seed, { functions: false })
  const federation = await open(await onTrino(config, stage.databases))
  const requests = new Requests(random)
  const tally = { equal: 0, refused: 0 }

  async function compare(text, variables, differenceFrom) {
    const { data, errors } = await federation.graphql(text.replace('{', '@distributed {'), variables)
    if (expectedRefusal.test(errors?.[0].message)) return tally.refused++
    const layout = inspect(
      Object.values(config.entities).map(({ from }) => from),
      { depth: null, breakLength: Infinity, compact: true },
    )
    const difference = errors ? JSON.stringify(errors[0]) : await differenceFrom(data)
    expect.soft(difference, `${text}\n${JSON.stringify(variables)}\n${layout}\n`).toBeUndefined()
    if (!difference) tally.equal++
  }

  for (const { name, key, fields } of entities) {
    const names = fields.filter(({ type }) => type !== 'json').map((field) => field.name)
    const text = `query { ${name}(order_by: [${key.map((field) => `{ ${field}: asc }`)}]) { ${names} } }`
    await compare(text, {}, async (data) => firstDifference(await federation.data(text), data))
  }
  for (let step = 0; step < Number(DIFFERENTIAL_STEPS); step++) {
    const request = requests.query()
    const { text, variables } = asGraphql(request, random.chance(0.5))
    const expected = results(request.selections, (await askReference(stage.reference, request)).data)
    await compare(text, variables, (data) => firstDifference(expected, results(request.selections, data)))
  }
  console.info(`seed ${seed}: ${tally.equal} equal, ${tally.refused} refused`)
  expect(tally.equal).toBeGreaterThan(tally.refused)
  await federation.close()
  await drop()
})
