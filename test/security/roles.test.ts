/** A role's answer is the admin's answer on a copy of the data that holds only what the role may see. */
import fc from 'fast-check'
import { expect, it } from 'vitest'
import { auth, bearer, openShop } from '../graphql/shop.ts'

const seed = Number(process.env.SEED ?? 8)
const numRuns = Number(process.env.ROLE_RUNS ?? 60)

const values = {
  customer: { id: [1, 4, 7, 10], name: ['a', 'b', 'B'], state: ['HGO', 'GRO', 'MRL'], balance: [0, 5, 9] },
  invoice: { id: [1, 9, 20], customer_id: [1, 4, 7], total: [0, 3, 6], note: ['open', 'secret', 'paid'] },
  line: { id: [1, 15, 30], item: ['bolt', 'nut'], qty: [1, 2, 3] },
}
const relations = {
  customer: { many: ['invoices', 'invoice'] },
  invoice: { one: ['customer', 'customer'], many: ['lines', 'line'] },
  line: { one: ['invoice', 'invoice'] },
}
const amounts = { customer: 'balance', invoice: 'total', line: 'qty' }

const table = (count, fields) =>
  fc.sample(fc.record(fields), { seed, numRuns: count }).map((row, at) => ({ id: at + 1, ...row }))
const upTo = (max) => fc.constantFrom(...Array.from({ length: max }, (_, at) => at + 1))
const among = (list) => fc.constantFrom(...list)
const rows = {
  customer: table(12, { name: among(values.customer.name), state: among(values.customer.state), balance: upTo(9) }),
  invoice: table(36, { customer_id: fc.option(upTo(13)), total: upTo(8), note: fc.option(among(values.invoice.note)) }),
  line: table(70, { invoice_id: upTo(37), item: among(values.line.item), qty: upTo(4) }),
}

const grant = (entity, where, ...more) => ({
  clerk: { select: { fields: [...Object.keys(values[entity]), ...more], where } },
})
const access = {
  customer: grant('customer', { _or: [{ state: { _eq: { $claim: 'state' } } }, { balance: { _lt: 3 } }] }),
  invoice: grant('invoice', { note: { _neq: 'secret' } }),
  line: grant('line', { invoice: { total: { _lte: { $claim: 'most' } } } }, 'invoice_id'),
}

const visibleTo = ({ state, most }) => ({
  customer: rows.customer.filter((row) => row.state === state || row.balance < 3),
  invoice: rows.invoice.filter(({ note }) => note !== null && note !== 'secret'),
  line: rows.line.filter(({ invoice_id }) => rows.invoice.some(({ id, total }) => id === invoice_id && total <= most)),
})

/** A template whose holes are arbitraries. */
const gql = (parts, ...holes) =>
  fc
    .tuple(...holes.map((hole) => (hole instanceof fc.Arbitrary ? hole : fc.constant(hole))))
    .map((filled) => String.raw(parts, ...filled))
const either = (...choices) => fc.oneof(...choices.filter(Boolean))
const maybe = (choice) => fc.option(choice, { nil: '', freq: 2 })
const fieldOf = (entity) => among(Object.keys(values[entity]))
const operator = among(['_eq', '_neq', '_gt', '_lte'])
const direction = among(['asc', 'desc', 'asc_nulls_first', 'desc_nulls_last'])

function where(entity, depth) {
  const { one, many } = relations[entity]
  const comparisons = Object.entries(values[entity]).map(
    ([field, known]) => gql`{ ${field}: { ${operator}: ${among(known.map((value) => JSON.stringify(value)))} } }`,
  )
  const leaf = either(...comparisons, fc.constant('{}'))
  if (depth === 0) return leaf
  const inner = where(entity, depth - 1)
  return either(
    leaf,
    gql`{ _not: ${inner} }`,
    gql`{ ${among(['_and', '_or'])}: [${inner}, ${inner}] }`,
    one && gql`{ ${one[0]}: ${where(one[1], depth - 1)} }`,
    many && gql`{ ${many[0]}: ${where(many[1], depth - 1)} }`,
    many && gql`{ ${many[0]}_aggregate: { count: { predicate: { ${operator}: ${among([0, 1, 2])} } } } }`,
  )
}

function order(entity) {
  const { one, many } = relations[entity]
  return either(
    gql`{ ${fieldOf(entity)}: ${direction} }`,
    one && gql`{ ${one[0]}: ${order(one[1])} }`,
    many && gql`{ ${many[0]}_aggregate: { count: ${direction} } }`,
    many && gql`{ ${many[0]}_aggregate: { max: { ${amounts[many[1]]}: ${direction} } } }`,
  )
}

const args = (entity) =>
  gql`(order_by: ${order(entity)} ${maybe(gql`where: ${where(entity, 2)}`)} ${maybe(gql`limit: ${upTo(4)}`)})`
const measures = (entity) => gql`aggregate { count sum { ${amounts[entity]} } max { ${fieldOf(entity)} } }`

function row(entity, depth) {
  const { one, many } = depth > 0 ? relations[entity] : {}
  return gql`{ id ${fieldOf(entity)}
    ${one ? maybe(gql`${one[0]} ${row(one[1], depth - 1)}`) : ''}
    ${many ? maybe(gql`${many[0]} ${args(many[1])} ${row(many[1], depth - 1)}`) : ''}
    ${many ? maybe(gql`${many[0]}_aggregate { ${measures(many[1])} }`) : ''}
  }`
}

function groups(entity) {
  const { one } = relations[entity]
  const keys = Object.keys(values[entity]).map((field) => [field, `${field}: asc`])
  for (const field of one ? Object.keys(values[one[1]]) : []) {
    keys.push([`${one[0]} { ${field} }`, `${one[0]}: { ${field}: asc }`])
  }
  return among(keys).chain(
    ([key, by]) =>
      gql`${entity}_groups(where: ${where(entity, 1)}, order_by: { key: { ${by} } }) { key { ${key} } ${measures(entity)} }`,
  )
}

const request = either(
  ...Object.keys(values).flatMap((entity) => [
    gql`{ ${entity} ${args(entity)} ${row(entity, 2)} }`,
    gql`{ ${entity}_by_pk(id: ${upTo(12)}) ${row(entity, 2)} }`,
    gql`{ ${entity}_aggregate ${args(entity)} { ${measures(entity)} nodes ${row(entity, 1)} } }`,
    gql`{ ${groups(entity)} }`,
  ]),
)

it("a role's answer is the admin's answer on what the role may see", { timeout: 60_000 + numRuns * 200 }, async () => {
  const whole = await openShop({ spread: true, rows, access, auth })
  const callers = []
  for (const claims of [{ state: 'HGO', most: 4 }, { state: 'GRO', most: 6 }, {}]) {
    const copy = await openShop({ rows: visibleTo(claims) })
    callers.push({ copy, headers: await bearer({ role: 'clerk', ...claims }) })
  }
  let telling = 0
  await fc.assert(
    fc.asyncProperty(request, async (text) => {
      const unfiltered = JSON.stringify({ data: await whole.data(text) })
      for (const { copy, headers } of callers) {
        const answer = await whole.post(text, {}, headers)
        expect(answer.json).toEqual({ data: await copy.data(text) })
        if (answer.text !== unfiltered) telling++
      }
    }),
    { seed, numRuns },
  )
  // Most requests must be ones that the filters change, or their agreement would show nothing.
  expect(telling).toBeGreaterThan((numRuns * callers.length) / 2)
})
