/** Makes answers comparable: lists that have no promised order are sorted, and sums of floats are rounded. */

const sorted = (list) =>
  list
    .map((element) => [JSON.stringify(element), element])
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([, element]) => element)
const isOrdered = ({ order_by, limit, offset }) => Boolean(order_by || limit || offset)
const inOrder = (args, list) => (isOrdered(args) ? list : sorted(list))

function withSortedKeys(value) {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return value
  return Object.fromEntries(
    Object.keys(value)
      .sort()
      .map((key) => [key, withSortedKeys(value[key])]),
  )
}

const row = ({ children }, given) => given && withSortedKeys({ ...given, ...results(children, given) })

function measured({ measures }, { aggregate, ...rest }) {
  const rounded = measures.map(({ fn, field }, index) => {
    const value = aggregate[`m${index}`]
    const number = (fn === 'avg' || fn === 'sum') && value[field.name]
    return typeof number === 'number' ? Number(number.toPrecision(11)) : value
  })
  return { ...rest, aggregate: rounded }
}

const rows = (members, list) => list.map((each) => row(members, each))
const groups = (selection, list) => list.map((each) => withSortedKeys(measured(selection, each)))

function result(selection, given) {
  const { kind, args, nodes, returning } = selection
  if (kind === 'row') return row(selection, given)
  if (kind === 'list') return inOrder(args, rows(selection, given))
  if (kind === 'groups') return inOrder(args, groups(selection, given))
  if (kind === 'aggregate')
    return { ...measured(selection, given), nodes: nodes && inOrder(args, rows(nodes, given.nodes)) }
  return { ...given, returning: returning && sorted(rows(returning, given.returning)) }
}

export const results = (selections, data) =>
  Object.fromEntries(selections.map((selection, index) => [`r${index}`, result(selection, data[`r${index}`])]))

/** The path of the first place where two answers differ, with what each has there; `undefined` if they are the same. */
export function firstDifference(expected, actual, path = 'data') {
  if (expected === actual) return undefined
  const comparable = [expected, actual].every((value) => typeof value === 'object' && value !== null)
  if (!comparable || expected.length !== actual.length)
    return `${path}: expected ${JSON.stringify(expected)}\nbut got ${JSON.stringify(actual)}`
  for (const key of new Set([...Object.keys(expected), ...Object.keys(actual)])) {
    const difference = firstDifference(expected[key], actual[key], `${path}.${key}`)
    if (difference) return difference
  }
}
