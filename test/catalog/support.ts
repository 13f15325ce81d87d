import { loadCatalog } from '../../src/catalog/load.ts'

const sources = { north: { url: 'sqlite:./north.db' }, south: { url: 'sqlite:./south.db' } }

export const table = (name, more = {}) => ({ source: 'north', table: name, ...more })

/** A config with one entity, `item`, whose key is `id`. */
export const withItem = (item = {}, rest = {}) => ({
  sources,
  ...rest,
  entities: {
    item: { key: ['id'], from: table('items'), ...item, fields: { id: 'int', ...item.fields } },
    ...rest.entities,
  },
})

/** The field `v` and its mapping to the column `c`, fitted to a column with these facts if they are given. */
export async function mappingOf(type, options, column?) {
  const from = table('items', {
    columns: { id: 'id', v: options.columns || 'constant' in options ? options : { column: 'c', ...options } },
  })
  const item = (await loadCatalog(withItem({ fields: { v: type }, from }))).entities.get('item')
  const field = item.fields.get('v')
  const mapping = item.from.mappings.get(field)
  return { field, mapping: column ? mapping.fitted({ columns: [{ name: 'c', nullable: true, ...column }] }) : mapping }
}

/** The message of the `BAD_CONFIG` that loading gives. */
export async function refusal(configOrPath) {
  const error = await loadCatalog(configOrPath).then(
    () => new Error('it loaded'),
    (thrown) => thrown,
  )
  if (error.code !== 'BAD_CONFIG') throw error
  return error.message
}
