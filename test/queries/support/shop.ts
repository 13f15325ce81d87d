/** A shop whose rows can be laid out in any way, and the same rows in one database, to be asked in plain SQL. */
import { createDatabase } from '../../support/databases.ts'
import { createTable, range, sourcesOf } from './tables.ts'

const fields = {
  region: { id: 'int', name: 'string' },
  customer: { id: 'int', name: 'string', region_id: 'int?', tier: 'string', credit: 'int?' },
  sale: { id: 'int', customer_id: 'int?', product_id: 'int', day: 'date', total: 'numeric', note: 'string?' },
  product: { id: 'int', name: 'string', price: 'int' },
}

const relations = {
  region: { customers: { many: 'customer', on: { id: 'region_id' } } },
  customer: {
    region: { one: 'region', on: { region_id: 'id' } },
    sales: { many: 'sale', on: { id: 'customer_id' } },
  },
  sale: {
    customer: { one: 'customer', on: { customer_id: 'id' } },
    product: { one: 'product', on: { product_id: 'id' } },
  },
  product: { sales: { many: 'sale', on: { id: 'product_id' } } },
}

const indexed = { region: [], customer: ['region_id'], sale: ['customer_id', 'product_id'], product: [] }

const rows = {
  region: range(6, (id) => ({ id, name: ['north', 'South', 'east', 'west', 'Ávila', 'empty'][id - 1] })),
  customer: range(400, (id) => ({
    id,
    name: `c${(id * 37) % 401}`,
    region_id: id % 29 === 0 ? null : 1 + (id % 5),
    tier: id % 50 === 0 ? 'gold' : id % 3 === 0 ? 'silver' : 'plain',
    credit: id % 7 === 0 ? null : (id * 13) % 100,
  })),
  sale: range(3000, (id) => ({
    id,
    customer_id: id % 97 === 0 ? null : id % 101 === 0 ? 999 : 1 + ((id * id) % 379),
    product_id: 1 + ((id * 7) % 40),
    day: new Date(Date.UTC(2024, 0, 1 + ((id * 11) % 300))).toISOString().slice(0, 10),
    total: ((id * 7919) % 4000) / 4,
    note: id % 4 === 0 ? null : ['gift', 'Gift', 'rush'][id % 3],
  })),
  product: range(45, (id) => ({ id, name: `p${id}`, price: (id * 17) % 30 })),
}

/** Each layout gives an entity's `from`, by calling `put(source, { table, columns, where, keeps })` for its parts. */
export const layouts = {
  together: (put) => put('a'),
  apart: (put, entity) => put({ sale: 'a', customer: 'b', product: 'c', region: 'd' }[entity]),
  paired: (put, entity) => put(entity === 'sale' || entity === 'customer' ? 'a' : 'b'),
  fragmented(put, entity) {
    const upTo = (id) => ({ where: { id: { _lte: id } }, keeps: (row) => row.id <= id })
    const past = (id) => ({ where: { id: { _gt: id } }, keeps: (row) => row.id > id })
    if (entity === 'sale') return { union: [put('a', upTo(1200)), put('d', past(1200))] }
    if (entity === 'region') return { replicas: [put('c'), put('b')] }
    if (entity === 'product') {
      const priced = put('a', { columns: ['id', 'price'] })
      return { merge: [put('c', { keeps: ({ id }) => id % 2 === 0 }), put('b', { columns: ['id', 'name'] }), priced] }
    }
    const columns = ['id', 'name', 'region_id']
    const names = { union: [put('b', { columns, ...upTo(150) }), put('d', { columns, ...past(150) })] }
    return { join: [names, put('a', { columns: ['id', 'tier', 'credit'] })] }
  },
}

/** Loads the rows into the databases `a` to `d`, and answers the federation's config. */
export async function createShop(databases, layout, prefix = '') {
  const loads = []
  const entityOf = (entity) => {
    const put = (source, { columns = Object.keys(fields[entity]), where, keeps = () => true } = {}) => {
      const table = prefix + entity
      const own = Object.fromEntries(columns.map((name) => [name, fields[entity][name]]))
      const indexes = indexed[entity].filter((name) => columns.includes(name))
      loads.push(() => createTable(databases[source], table, own, rows[entity].filter(keeps), indexes))
      return { name: `${entity}_${source}`, source, table, columns, ...(where && { where }) }
    }
    return [entity, { key: ['id'], fields: fields[entity], relations: relations[entity], from: layout(put, entity) }]
  }
  const entities = Object.fromEntries(Object.keys(fields).map(entityOf))
  for (const load of loads) await load()
  return { sources: sourcesOf(databases), entities }
}

export async function createReference() {
  const database = await createDatabase('sqlite')
  await createShop({ a: database }, layouts.together)
  return async (text) => (await database.sql(text)).map(Object.values)
}
