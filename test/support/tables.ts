/** Tables that a test can make, fill and read in the same way on every engine, past Entente. */
import { createDatabase } from './databases.ts'

export const isMongo = ({ engine }) => engine.startsWith('mongo')

/** By source name, as in `{ north: 'postgres' }`. `sources` is for the federation file. */
export async function createDatabases(enginesByName) {
  const entries = await Promise.all(
    Object.entries(enginesByName).map(async ([name, engine]) => [name, await createDatabase(engine)]),
  )
  return {
    ...Object.fromEntries(entries),
    sources: Object.fromEntries(entries.map(([name, { url }]) => [name, { url }])),
  }
}

/** `columns` maps each name to its SQL definition. `rows` are lists of values, in that order. */
export async function createTable(database, table, columns, rows = [], constraints = []) {
  const names = Object.keys(columns)
  if (isMongo(database)) {
    const collection = await database.db.createCollection(table)
    const documents = rows.map((row) => Object.fromEntries(names.map((name, index) => [name, row[index]])))
    if (rows.length > 0) await collection.insertMany(documents)
    return
  }
  const definitions = [...names.map((name) => `${name} ${columns[name]}`), ...constraints]
  await database.sql(`create table ${table} (${definitions.join(', ')})`)
  const literal = (value) => (typeof value === 'string' ? `'${value.replaceAll("'", "''")}'` : String(value))
  if (rows.length > 0) await database.sql(`insert into ${table} values ${rows.map((row) => `(${row.map(literal)})`)}`)
}

/** The named columns of every row, as text with `|` between the values, sorted. */
export async function storedIn(database, table, ...columns) {
  const rows = isMongo(database)
    ? await database.db.collection(table).find().toArray()
    : await database.sql(`select ${columns} from ${table}`)
  return rows.map((row) => columns.map((column) => String(row[column] ?? null)).join('|')).sort()
}
