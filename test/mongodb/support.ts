import { expect } from 'vitest'
import { mongodb } from '../../adapters/mongodb/index.ts'
import { always } from '../../src/values/filter.ts'
import { atEnd, createDatabase } from '../support/databases.ts'
import { open } from '../support/federation.ts'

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

/** An entity over a collection, whose fields are `{ name: type }` or `{ name: [type, path] }`. */
export function entityOf(table, key, fields) {
  const specs = Object.entries(fields).map(([name, spec]) => [name, ...(Array.isArray(spec) ? spec : [spec, name])])
  return {
    key,
    fields: Object.fromEntries(specs.map(([name, type]) => [name, key.includes(name) ? type : `${type}?`])),
    from: { source: 'shop', table, columns: Object.fromEntries(specs.map(([name, , path]) => [name, path])) },
  }
}

/**
 * A federation of MongoDB and a PostgreSQL that cannot prepare. `failingLast(fields)` sends a mutation with these fields
 * and then a write that PostgreSQL refuses only at its commit, and answers the error. `withLedger` lets that commit.
 */
export async function openWithLedger(url, entities, options?) {
  const ledger = await createDatabase('postgresNoPrepare')
  await ledger.sql(`create table entry (id int primary key, code int unique deferrable initially deferred);
    insert into entry values (0, 0)`)
  const entry = { key: ['id'], fields: { id: 'int', code: 'int' }, from: { source: 'ledger', table: 'entry' } }
  const config = { sources: { shop: { url }, ledger: { url: ledger.url } }, entities: { ...entities, entry } }
  const federation = await open(config, options)
  let ids = 0
  const send = (fields, code) =>
    federation.data(`mutation { ${fields} insert_entry_one(object: {id: ${++ids}, code: ${code ?? ids}}) { id } }`)
  return Object.assign(federation, {
    ledger,
    withLedger: (fields) => send(fields, undefined),
    failingLast: (fields) =>
      send(fields, 0).then(
        () => Promise.reject(new Error('the mutation committed')),
        (error) => error,
      ),
  })
}

/** What `failingLast` answers when nothing but PostgreSQL's commit went wrong. */
export const lastCommitFailed = { code: 'CONSTRAINT_VIOLATION', message: expect.stringContaining('source ledger') }
