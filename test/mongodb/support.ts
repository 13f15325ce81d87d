import { mongodb } from '../../adapters/mongodb/index.ts'
import { always } from '../../src/values/filter.ts'
import { atEnd, createDatabase } from '../support/databases.ts'

export function openSource(url, options?) {
  const source = mongodb.open({ name: 'crm', url, folder: '.', readOnly: false, ...options })
  atEnd(() => source.close())
  return source
}

export const begin = (source, options?) =>
  source.begin({
    owner: 'test',
    serializable: false,
    idleMs: 30_000,
    lockWaitMs: 10_000,
    signal: new AbortController().signal,
    ...options,
  })

export async function write(source, change, journal?) {
  const branch = await begin(source)
  try {
    const written = await branch.write(change, journal)
    await branch.commit()
    return written
  } finally {
    await branch.rollback()
  }
}

/** A collection as statements see it. `columns` has a column for each path, of the type given for it. */
export async function tableOf(source, name, types, unnest?) {
  const table = { info: await source.describe({ table: name }), unnest }
  const columns = Object.fromEntries(Object.entries(types).map(([path, type]) => [path, { table, name: path, type }]))
  const all = Object.values(columns)
  const match = (where) => ({
    columns: Object.keys(where).map((path) => columns[path]),
    tuples: [Object.values(where)],
  })
  return {
    table,
    columns,
    select: (select?) => source.compile({ from: table, where: always, output: all, ...select }),
    insert: (...rows) => ({ kind: 'insert', table, columns: all, rows, returning: all }),
    delete: (where) => ({ kind: 'delete', table, match: match(where) }),
    update: (where, path, op, value) => ({
      kind: 'update',
      table,
      match: match(where),
      assignments: [{ column: columns[path], op, value }],
    }),
  }
}

/** A new database with one collection, `items`, filled by a direct client. */
export async function setUp(engine, documents, types, { unnest = undefined, options = {} } = {}) {
  const database = await createDatabase(engine)
  const collection = await database.db.createCollection('items', options)
  if (documents.length > 0) await collection.insertMany(documents)
  const source = openSource(database.url)
  const items = await tableOf(source, 'items', types, unnest)
  const read = (select?) => source.read(items.select(select), [])
  const stored = () => collection.find({}, { promoteValues: false, bsonRegExp: true }).sort({ _id: 1 }).toArray()
  return { ...database, ...items, collection, source, read, stored }
}
