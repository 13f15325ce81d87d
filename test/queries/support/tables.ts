import { createDatabase } from '../../support/databases.ts'

const nativeTypes = {
  int: 'integer',
  string: 'varchar(100)',
  numeric: 'decimal(12,2)',
  bigint: 'bigint',
  float: 'double precision',
  date: 'date',
}

const literal = (value) => (typeof value === 'string' ? `'${value.replaceAll("'", "''")}'` : String(value ?? null))

/** Makes a table or collection whose key is its first column, with an index on each of `indexed`. */
export async function createTable(database, name, fields, rows, indexed = []) {
  const names = Object.keys(fields)
  if (database.db) {
    const collection = await database.db.createCollection(name)
    await collection.createIndex({ [names[0]]: 1 }, { unique: true })
    for (const column of indexed) await collection.createIndex({ [column]: 1 })
    if (rows.length > 0) await collection.insertMany(rows.map((row) => documentOf(fields, row)))
    return
  }
  const columns = names.map((column) => `${column} ${nativeTypes[fields[column].replace('?', '')]}`)
  await database.sql(`create table ${name} (${columns.join(', ')}, primary key (${names[0]}))`)
  for (let start = 0; start < rows.length; start += 5000) {
    const tuples = rows.slice(start, start + 5000).map((row) => `(${names.map((column) => literal(row[column]))})`)
    await database.sql(`insert into ${name} values ${tuples}`)
  }
  for (const column of indexed) await database.sql(`create index ${name}_${column} on ${name} (${column})`)
  await database.sql(`analyze ${database.engine === 'mysql' ? 'table ' : ''}${name}`)
}

function documentOf(fields, row) {
  const stored = (type, value) => {
    if (value === null || value === undefined) return null
    return type.startsWith('date') ? new Date(value) : type.startsWith('numeric') ? Number(value) : value
  }
  return Object.fromEntries(Object.entries(fields).map(([name, type]) => [name, stored(type, row[name])]))
}

/** A new database for each name, from `{ name: engine }`. */
export async function createDatabases(engineByName) {
  const made = Object.entries(engineByName).map(async ([name, engine]) => [name, await createDatabase(engine)])
  return Object.fromEntries(await Promise.all(made))
}

export const sourcesOf = (databases) =>
  Object.fromEntries(Object.entries(databases).map(([name, { url }]) => [name, { url }]))

export const range = (count, make) => Array.from({ length: count }, (_, index) => make(index + 1))
