/** Random writes, each as a GraphQL field and as the plain SQL that means the same. */
import { mapped, someId } from './changes.ts'

const valuesOf = {
  n: (random) => random.between(0, 30),
  amount: (random) => random.pick(['2', '3', '0.5', '0.5', '0.25', '0.125']),
  label: (random) => (random.chance(0.15) ? 'much too long' : random.pick(['a', 'bb'])),
  parent: (random) => (random.chance(0.5) ? null : someId(random)),
}

const inGraphql = (row) => `{${Object.entries(row).map(([name, value]) => `${name}: ${JSON.stringify(value)}`)}}`
const inSql = (value) => (typeof value === 'string' && Number.isNaN(Number(value)) ? `'${value}'` : String(value))

const someValues = (random, low, high) =>
  Object.fromEntries(random.some(Object.keys(valuesOf), low, high).map((name) => [name, valuesOf[name](random)]))

function filter(random, oneRow = random.chance(0.6)) {
  const id = someId(random)
  if (oneRow) return [`{id: {_eq: ${id}}}`, `id = ${id}`]
  return [`{id: {_gte: ${id}, _lte: ${id + 3}}}`, `id between ${id} and ${id + 3}`]
}

/** `rows` are the values that the write sends. */
export function randomWrite(random) {
  const table = random.pick(mapped)
  const update = ([where, condition], operator, row) => {
    const assignments = Object.entries(row).map(
      ([name, value]) => `${name} = ${operator === '_inc' ? `${name} + ` : ''}${inSql(value)}`,
    )
    return {
      field: `update_${table}(where: ${where}, ${operator}: ${inGraphql(row)})`,
      sql: [`update ${table} set ${assignments} where ${condition}`],
      matched: `select id from ${table} where ${condition}`,
      // The engine may take the rows in any order. In this one, an increment meets the next value of a unique column.
      inWorstOrder: operator === '_inc' && {
        ids: `select id from ${table} where ${condition} order by n`,
        update: (id) => `update ${table} set ${assignments} where id = ${id}`,
      },
      rows: [row],
    }
  }
  const insert = () => {
    const rows = random.times(1, 2, () => ({ id: random.between(1, 40), ...someValues(random, 0, 3) }))
    return {
      field: `insert_${table}(objects: [${rows.map(inGraphql)}])`,
      sql: rows.map((row) => `insert into ${table} (${Object.keys(row)}) values (${Object.values(row).map(inSql)})`),
      rows,
    }
  }
  const remove = ([where, condition] = filter(random)) => ({
    field: `delete_${table}(where: ${where})`,
    sql: [`delete from ${table} where ${condition}`],
    rows: [],
  })
  const write = random.weighted(
    [3, insert],
    [3, remove],
    [3, () => update(filter(random), '_set', someValues(random, 1, 2))],
    [2, () => update(filter(random), '_inc', random.chance(0.5) ? { n: 1 } : { amount: valuesOf.amount(random) })],
    [1, () => update(filter(random, true), '_set', { id: someId(random) })],
  )
  return { table, ...write }
}
