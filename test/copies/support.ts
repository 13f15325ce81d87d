import { expect, vi } from 'vitest'
import { open } from '../support/federation.ts'
import { startProxy } from '../support/proxy.ts'
import { createDatabases, createTable, isMongo, storedIn } from '../support/tables.ts'
import { writer } from '../writes/support.ts'

export const names = ['a', 'b', 'c']

export const soon = (check, timeout = 10_000) => vi.waitFor(check, { timeout, interval: 50 })

/** Three databases, each behind a proxy unless it is a file. `stage` gives each test a table of its own in them. */
export async function createSites(engines = { a: 'postgres', b: 'mysql', c: 'mongo' }) {
  const databases = await createDatabases(engines)
  const proxies = {}
  for (const name of names) if (engines[name] !== 'sqlite') proxies[name] = await startProxy(databases[name].url)
  const impatient = (name) => (isMongo(databases[name]) ? '&serverSelectionTimeoutMS=1000' : '')
  const urlOf = (name) => (proxies[name] ?? databases[name]).url + impatient(name)
  const sources = Object.fromEntries(names.map((name) => [name, { url: urlOf(name) }]))
  const heal = () => {
    for (const proxy of Object.values(proxies)) {
      proxy.intercept = undefined
      proxy.heal()
    }
  }
  let tables = 0

  /** The entity `t` has `id`, `n` and `note`, and starts with the rows 1 to 3 in every copy. */
  async function prepare(policy, { columns = {}, rows = [1, 2, 3].map((id) => [id, 100, null]), ...more } = {}) {
    heal()
    const table = `t${++tables}`
    for (const name of names) {
      const own = { id: 'int primary key', n: 'int not null', note: 'varchar(40)', ...columns[name] }
      await createTable(databases[name], table, own, rows)
      if (isMongo(databases[name])) await databases[name].db.collection(table).createIndex({ id: 1 }, { unique: true })
    }
    const from = { replicas: names.map((name) => ({ name, source: name, table })), ...policy }
    const entities = { t: { key: ['id'], fields: { id: 'int', n: 'int', note: 'string?' }, from } }
    const stored = (name) => storedIn(databases[name], table, 'id', 'n', 'note')
    const allHold = async (expected) => {
      for (const name of names) expect(await stored(name), name).toEqual(expected)
    }
    return { table, stored, allHold, config: { sources, entities, ...more } }
  }

  async function stage(policy, options?) {
    const prepared = await prepare(policy, options)
    return { ...prepared, ...(await enter(prepared.config)) }
  }

  return { databases, proxies, sources, heal, prepare, stage }
}

export function replicasOf({ internals: { engine } }) {
  return {
    status: (probe) => engine.admin.copies({ probe }),
    rebuild: (entity, copy) => engine.admin.rebuildCopy({ entity, copy }),
    trust: (entity, copy) => engine.admin.trustCopy({ entity, copy }),
    retry: (entity, copy) => engine.admin.retryCopies({ entity, copy }),
  }
}

export async function enter(config) {
  const federation = await open(config)
  const copies = replicasOf(federation)
  const status = async (name) => (await copies.status()).find(({ copy }) => copy === name)
  const settled = () =>
    soon(async () => {
      for (const one of await copies.status()) expect(one).toMatchObject({ state: 'current', up: true })
    })
  /** The sources that answer a query. */
  const readFrom = async (directive = '') => {
    const { errors, extensions } = await federation.graphql(`query ${directive} { t { id } }`, {}, { analyze: true })
    return errors ? errors[0].extensions.code : Object.keys(extensions.sources).join()
  }
  return { federation, copies, status, settled, readFrom, ...writer(federation) }
}
