import { setTimeout as sleep } from 'node:timers/promises'
import { createDatabase } from '../../support/databases.ts'
import { open } from '../../support/federation.ts'

const idsPerSite = 1000

/** The key of a site's `nth` row. */
export const idAt = (site, nth = 0) => site * idsPerSite + nth
export const siteOf = (id) => Math.floor(id / idsPerSite)
export const byId = (id) => ({ id: { _eq: id } })

export const itemFields = { id: 'int', value: 'int', note: 'string?' }

let tables = 0

/**
 * Sends a statement until it passes. SQLite's client must not wait for a lock, since that would block this thread and the
 * lock's holder with it. MySQL refuses a statement that queues between another's shared lock and its upgrade.
 */
async function whenFree({ engine, sql }, statement) {
  const refused = (error) => (['SQLITE_BUSY', 'ER_LOCK_DEADLOCK'].includes(error.code) ? false : Promise.reject(error))
  if (engine === 'sqlite') await sql('pragma busy_timeout = 0')
  while (!(await sql(statement).catch(refused))) await sleep(2)
}

/** A table of items in a database, with the ways in which its own application would use it. */
async function createTable(database, table) {
  if (database.sql) {
    await database.sql(`create table ${table} (id int primary key, value int not null, note text)`)
    return {
      clear: () => database.sql(`delete from ${table}`),
      insert: (id, value) => database.sql(`insert into ${table} (id, value) values (${id}, ${value})`),
      add: (id, amount) => whenFree(database, `update ${table} set value = value + ${amount} where id = ${id}`),
      rows: () => database.sql(`select id, value, note from ${table}`),
    }
  }
  const collection = await database.db.createCollection(table)
  return {
    columns: { id: '_id', value: 'value', note: 'note' },
    clear: () => collection.deleteMany({}),
    insert: (_id, value) => collection.insertOne({ _id, value }, { writeConcern: { w: 'majority' } }),
    add: (_id, value) => collection.updateOne({ _id }, { $inc: { value } }),
    rows: async () => (await collection.find().toArray()).map(({ _id, ...rest }) => ({ id: _id, ...rest })),
  }
}

const made = new Map()

/** Making a database is slow, so a file's tests share them; but not SQLite's, which are locked as a whole. */
function databaseFor(engine, site, engines) {
  const key = `${engine} ${engines.slice(0, site).filter((other) => other === engine).length}`
  if (engine === 'sqlite' || !made.has(key)) made.set(key, createDatabase(engine))
  return made.get(key)
}

/** The entity `item`, in new tables: the first thousand keys on the first engine, and so on. */
export async function createItems(engines) {
  const table = `item_${++tables}`
  const databases = await Promise.all(engines.map(databaseFor))
  const sites = await Promise.all(databases.map((database) => createTable(database, table)))
  const union = sites.map(({ columns }, site) => ({
    source: `site${site}`,
    table,
    where: { id: { _gte: idAt(site), _lt: idAt(site + 1) } },
    ...(columns && { columns }),
  }))
  const rows = async () => (await Promise.all(sites.map((site) => site.rows()))).flat()

  return {
    table,
    databases,
    rows,
    add: (id, amount) => sites[siteOf(id)].add(id, amount),
    /** Leaves just these rows, given as values by key. */
    async reset(values) {
      await Promise.all(sites.map((site) => site.clear()))
      for (const [id, value] of Object.entries(values)) await sites[siteOf(Number(id))].insert(Number(id), value)
    },
    /** The stored values of these keys; null where there is no row. */
    async values(ids) {
      const stored = await rows()
      return ids.map((id) => stored.find((row) => row.id === id)?.value ?? null)
    },
    /** `source` is added to every source's settings, `item` to the entity's, and `urls` replaces some of their addresses. */
    open({ source, item: more, urls = [], entities, ...config } = {}, options?) {
      const sources = databases.map(({ url }, site) => [`site${site}`, { url: urls[site] ?? url, ...source }])
      const item = { key: ['id'], fields: itemFields, from: { union }, ...more }
      return open({ sources: Object.fromEntries(sources), entities: { item, ...entities }, ...config }, options)
    },
  }
}

export const countersOf = (federation) => federation.internals.engine.concurrency.counters

/** Items that hold these values, and an open federation over them. */
export async function openItems(engines, values, config?, options?) {
  const items = await createItems(engines)
  await items.reset(values)
  return { items, federation: await items.open(config, options) }
}

/** Makes something when a test first asks for it. */
export function lazily(make) {
  const made = []
  return () => (made[0] ??= make())
}
