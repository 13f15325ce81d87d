/** The entities that every layout holds, and the awkward values that their rows and the requests are drawn from. */

const range = (from, to) => Array.from({ length: to - from + 1 }, (_, index) => from + index)

// biome-ignore format: a list
const words = [
  'oak', 'OAK', 'Oak', 'óak', 'oak ', 'red oak', 'red oak tree', ' elm', 'elm', 'elm\n', '', ' ', 'Z', 'ß', 'ss', 'Ñu',
  '～', '🌲', '🌳', "o'ak", 'a%b', 'a_b', 'a\\b', '$name', '?', '0', '007', 'null',
]
const shopIds = [...range(-1, 9), 2147483647]
// biome-ignore format: a list
const saleIds = [
  ...range(1, 36).map(String), '0', '-5', '9007199254740992', '9007199254740993', '9223372036854775807', '-9223372036854775808',
]

/** `traits` say which ways of storing can hold all of a field's values. */
const field = (type, values, traits = {}) => ({
  type: type.replace('?', ''),
  nullable: type.endsWith('?'),
  values,
  ...traits,
})

// biome-ignore format: a table
const declared = {
  shop: {
    key: ['id'],
    rowsMax: 9,
    fields: {
      id: field('int', shopIds, { closed: true }),
      region: field('string', ['north', 'North', 'south', 'éast', 'w'], { closed: true, bare: true }),
      tier: field('string?', ['gold', 'tin', 'Zinc'], { closed: true, bare: true }),
      name: field('string?', words),
      opened: field('date?', ['2024-03-31', '2024-02-29', '2023-12-01', '2024-01-02', '1969-12-31', '1000-01-01', '9999-12-31']),
      rating: field('float?', [0, 0.1, 0.3, 1.5, -2.5, 3, 1e21, 1.5e-7, 16777217]),
      open: field('boolean?', [true, false]),
    },
    relations: { sales: { many: 'sale', on: { id: 'shop_id' } } },
  },
  tag: {
    key: ['word'],
    rowsMax: 16,
    fields: {
      word: field('string', words),
      weight: field('numeric?', ['0', '1', '-1.5', '0.1', '0.2', '10', '9', '9007199254740993.01', '0.000000001'], { wide: true, grows: true }),
      token: field('uuid?', ['00000000-0000-0000-0000-000000000000', 'ffffffff-0000-1000-8000-00000000000a', '0a0a0a0a-ffff-1fff-8fff-ffffffffffff', '9b2e0c1d-5a4f-4c3b-9d2e-1f0a9b8c7d6e']),
      blob: field('bytes?', ['\\x', '\\x00', '\\x0001', '\\xff', '\\x6f616b']),
      notes: field('json?', [{ a: 1, b: [true, null] }, { $gt: 'é' }, {}, [], [1, 'x'], 1.5]),
    },
    relations: { sales: { many: 'sale', on: { word: 'word' } } },
  },
  sale: {
    key: ['id'],
    rowsMax: 30,
    fields: {
      id: field('bigint', saleIds),
      shop_id: field('int?', shopIds, { closed: true }),
      word: field('string?', words),
      price: field('numeric?', ['0.00', '0.10', '0.20', '0.30', '-0.01', '9.00', '10.00', '12.50', '-40.25', '9999999999.99'], { scale: 2, grows: true }),
      at: field('timestamptz?', ['2024-03-31T00:30:00+00:00', '2024-03-31T01:00:00+00:00', '2024-10-27T00:30:00+00:00', '2024-10-27T02:00:00+00:00', '2023-12-31T23:30:00+00:00', '1969-12-31T23:59:59+00:00', '2040-07-01T12:00:00+00:00']),
      seen: field('timestamp?', ['2024-03-31T02:30:00', '2024-03-31T02:30:00.0001', '2024-03-31T02:30:00.0009', '2024-03-31T02:30:00.5', '2024-01-01T00:00:00', '1969-07-20T20:17:40.000001']),
    },
    relations: {
      shop: { one: 'shop', on: { shop_id: 'id' } },
      tag: { one: 'tag', on: { word: 'word' } },
      lines: { many: 'line', on: { id: 'sale_id' } },
    },
  },
  line: {
    key: ['sale_id', 'no'],
    rowsMax: 45,
    fields: {
      sale_id: field('bigint', saleIds),
      no: field('int', [1, 2, 3, 10]),
      qty: field('int?', [0, 1, 2, 2, 9, 10, -3, 2147483647, -2147483648], { grows: true }),
      color: field('string?', ['red', 'Red', 'blue', 'yellow'], { closed: true, bare: true }),
    },
    relations: { sale: { one: 'sale', on: { sale_id: 'id' }, enforce: true, onDelete: 'cascade' } },
  },
}

const withNames = (members) => Object.entries(members).map(([name, member]) => ({ name, ...member }))

/** Parents come before the entities whose rows need them. */
export const entities = withNames(declared).map((entity) => ({
  ...entity,
  fields: withNames(entity.fields),
  relations: withNames(entity.relations),
}))

const entityNamed = (name) => entities.find((entity) => entity.name === name)
export const targetOf = (relation) => entityNamed(relation.one ?? relation.many)
export const memberOf = ({ fields, relations }, name) =>
  [...fields, ...relations].find((member) => member.name === name)
export const isNumber = ({ type }) => ['int', 'bigint', 'numeric', 'float'].includes(type)

/** The entity as a federation file declares it, but for `from`. */
export function declarationOf({ name, key, fields }) {
  const types = fields.map(({ name, type, nullable, scale }) => [name, { type, nullable, scale }])
  return { key, fields: Object.fromEntries(types), relations: declared[name].relations }
}

export const drawValue = (random, field) => (field.nullable && random.chance(0.2) ? null : random.pick(field.values))

export const drawRow = (random, { fields }) =>
  Object.fromEntries(fields.map((field) => [field.name, drawValue(random, field)]))

const keyText = ({ key }, row) => JSON.stringify(key.map((name) => row[name]))

export const withoutRepeats = (entity, rows) => [...new Map(rows.map((row) => [keyText(entity, row), row])).values()]

/** Rows by entity name. */
export function drawRows(random) {
  const rows = {}
  for (const entity of entities) {
    const count = random.chance(0.1) ? random.between(0, 3) : entity.rowsMax
    const drawn = withoutRepeats(
      entity,
      random.times(count, count * 1.5, () => drawRow(random, entity)),
    )
    rows[entity.name] = drawn.filter((row) => entity.name !== 'line' || rows.sale.some(({ id }) => id === row.sale_id))
  }
  return rows
}
