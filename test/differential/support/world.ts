/** A world is one seed's rows and layout, loaded into the engines and into the reference. */
import { inspect } from 'node:util'
import { openFederation } from 'entente-db'
import { passNames } from '../../../src/planner/planning.ts'
import { createDatabase } from '../../support/databases.ts'
import { withLog } from '../../support/federation.ts'
import { firstDifference, results } from './answers.ts'
import { asGraphql } from './graphql.ts'
import { drawLayout } from './layout.ts'
import { randomFrom } from './random.ts'
import { askReference, loadReference } from './reference.ts'
import { everything, Requests, redraw } from './requests.ts'
import { drawRows } from './schema.ts'
import { createTables, dropTables } from './tables.ts'

/** Databases that worlds use one after another. */
export async function createStage(engines) {
  const [reference, ...databases] = await Promise.all(['postgres', ...engines].map((engine) => createDatabase(engine)))
  return { reference, databases: Object.fromEntries(databases.map((database) => [database.engine, database])) }
}

/** `config` is a federation file, without a log, over the same rows as `stage.reference` holds. */
export async function createWorld({ reference, databases }, seed, { functions = true } = {}) {
  const random = randomFrom(seed)
  const rows = drawRows(random)
  const { entities, tables } = drawLayout(random, rows, Object.keys(databases), `w${seed}_`, functions)
  await Promise.all([loadReference(reference, rows), createTables(random, databases, tables)])
  const sources = Object.fromEntries(tables.map(({ source }) => [source, { url: databases[source].url, pool: 4 }]))
  return { random, rows, tables, config: { sources, entities }, drop: () => dropTables(databases, tables) }
}

class Difference extends Error {}

const refusalCodes = ['CONSTRAINT_VIOLATION', 'RULE_VIOLATION', 'NO_FRAGMENT', 'BAD_INPUT']

function judge({ selections }, expected, { data, errors }) {
  const [error] = errors ?? []
  if (expected.refusal)
    return refusalCodes.includes(error?.extensions.code)
      ? undefined
      : `expected a refusal (${expected.refusal}), but got ${JSON.stringify(error ?? data)}`
  return error
    ? `expected an answer, but got ${JSON.stringify(error)}`
    : firstDifference(results(selections, expected.data), results(selections, data))
}

/** The same federation, reading only the last of each set of copies. */
function onLastCopies(node) {
  if (Array.isArray(node)) return node.map(onLastCopies)
  if (typeof node !== 'object' || node === null || node.table) return node
  return Object.fromEntries(
    Object.entries(node).map(([key, member]) => [key, onLastCopies(key === 'replicas' ? member.slice(-1) : member)]),
  )
}

/**
 * Sends random requests to the seed's world and to the reference, and throws a `Difference` at the first that they
 * answer differently. Some queries also go to a second federation with some or all of the optimiser's passes off.
 * A text that ran with several values runs again with all of them at once. After each mutation all rows are compared. `tamper` may change the config. Answers with counts of what was done.
 */
export async function compareWorld(stage, seed, steps, tamper = (config) => config) {
  const { random, config, drop } = await createWorld(stage, seed)
  const disabledPasses = random.chance(0.5) ? passNames : random.some(passNames, 1, 3)
  const optimised = await openFederation(withLog(tamper(config)))
  const plain = await openFederation(withLog({ ...config, entities: onLastCopies(config.entities) }), {
    disabledPasses,
  })
  const requests = new Requests(random)
  const tally = { steps: 0, mutations: 0, refused: 0, unoptimised: 0 }
  let lastWrite = ''

  function check(request, { text, variables }, expected, answer, how = '') {
    const difference = judge(request, expected, answer)
    if (!difference) return
    const layout = Object.entries(config.entities).map(
      ([name, { from }]) => `${name}: ${inspect(from, { depth: null, breakLength: Infinity, compact: true })}`,
    )
    const sent = request === everything ? `all rows after ${lastWrite}` : `${text}\n${JSON.stringify(variables)}`
    throw new Difference([`seed ${seed}, step ${tally.steps}${how}`, sent, difference, ...layout].join('\n'))
  }

  async function compare(request, federations, withVariables) {
    const sent = asGraphql(request, withVariables)
    const [expected, ...answers] = await Promise.all([
      askReference(stage.reference, request),
      ...federations.map((federation) => federation.graphql(sent.text, sent.variables)),
    ])
    for (const [index, answer] of answers.entries()) {
      check(
        request,
        sent,
        expected,
        answer,
        federations[index] === plain ? `, without ${disabledPasses.join(', ')}` : '',
      )
    }
    if (request.operation === 'mutation') lastWrite = `${sent.text}\n${JSON.stringify(sent.variables)}`
    return { sent, expected }
  }

  /** Requests that run at once share statements. */
  async function repeatAtOnce(request, runs) {
    const twice = [...runs, ...runs]
    const answers = await Promise.all(twice.map(({ sent }) => optimised.graphql(sent.text, sent.variables)))
    for (const [index, { sent, expected }] of twice.entries())
      check(request, sent, expected, answers[index], ', at once')
  }

  async function mutate() {
    tally.steps++
    tally.mutations++
    if ((await compare(requests.mutation(), [optimised], random.chance(0.5))).expected.refusal) tally.refused++
    await compare(everything, random.chance(0.2) ? [optimised, plain] : [optimised], false)
  }

  async function query() {
    const request = requests.query()
    const withVariables = random.chance(0.6)
    const both = random.chance(0.3)
    const compared = []
    // A text that is sent again with other values runs its cached plan.
    for (let runs = withVariables ? random.between(1, 3) : 1; runs > 0 && tally.steps < steps; runs--) {
      tally.steps++
      if (both) tally.unoptimised++
      compared.push(await compare(request, both ? [optimised, plain] : [optimised], withVariables))
      redraw(request)
    }
    if (compared.length > 1) await repeatAtOnce(request, compared)
  }

  try {
    await compare(everything, [optimised, plain], false)
    while (tally.steps < steps) await (random.chance(0.22) ? mutate() : query())
    await compare(everything, [optimised, plain], false)
    return tally
  } finally {
    await Promise.all([optimised.close(), plain.close()])
    await drop()
  }
}
