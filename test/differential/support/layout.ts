/** Spreads rows over tables at random, and gives the `from` that puts them together again. */
import Big from 'big.js'
import { declarationOf, drawValue, entities } from './schema.ts'
import { drawWay, inMicroseconds } from './storage.ts'

const oddNames = [(name) => name, (name) => `c_${name}`, (name) => `${name} Ñ`, (name) => `"${name}\`?`]

/**
 * `{ entities, tables }`: the entities of a federation file, and for each table its `source`, `name`, `columns`
 * (`{ name, kind }`), `key` and `rows` (lists of cells). Sources are named as their engines. Without `functions`, no converter is one.
 */
export function drawLayout(random, rows, engines, prefix, functions) {
  const layout = new Layout(random, engines, prefix, functions)
  const placed = entities.map((entity) => [
    entity.name,
    { ...declarationOf(entity), from: layout.place(entity, rows[entity.name]) },
  ])
  return { entities: Object.fromEntries(placed), tables: layout.tables }
}

class Layout {
  tables = []
  /** The fragments of `sale` that lines may follow, with the ids that each holds. */
  saleFragments = []

  constructor(random, engines, prefix, functions) {
    this.functions = functions
    this.random = random
    this.prefix = prefix
    // Few sources and plain columns let the planner push joins and groups; many and odd ones make it do the work.
    this.engines = random.some(engines, 1, random.pick([1, 2, 6, 6]))
    this.oddness = random.pick([0, 0.2, 0.5, 0.8])
    this.depth = random.pick([0, 1, 1, 2, 2, 3])
  }

  place(entity, rows) {
    const share = { entity, rows, fields: entity.fields, depth: this.depth, split: [], top: true }
    if (entity.name !== 'line' || this.saleFragments.length === 0 || this.random.chance(0.4)) return this.form(share)
    const union = this.saleFragments.map(({ name, ids }) => ({
      ...this.form({ ...this.below(share), rows: rows.filter((row) => ids.includes(row.sale_id)) }),
      follows: { relation: 'sale', fragment: name },
    }))
    return { union }
  }

  below = (share) => ({ ...share, depth: share.depth - 1, top: false })

  form(share) {
    if (share.depth <= 0) return this.part(share)
    return this.random.weighted(
      [2, () => this.part(share)],
      [4, () => this.union(share)],
      [valueFields(share).length > 1 ? 2 : 0, () => this.join(share)],
      [1, () => ({ replicas: [0, 1].map(() => this.form(this.below(share))) })],
      [1, () => this.merge(share)],
    )
  }

  union(share) {
    const { random } = this
    // A vertical fragment may be split by a field that another one holds.
    const candidates = (random.chance(0.2) ? share.entity.fields : share.fields)
      .filter((field) => !share.split.includes(field) && !['json', 'bytes'].includes(field.type))
      .filter((field) => !share.merged || share.entity.key.includes(field.name))
    const field = random.chance(0.85) ? random.pick(candidates) : undefined
    const classes = field ? drawClasses(random, field) : [{}, {}]
    const homes = share.rows.map((row) =>
      field ? classes.find(({ holds }) => holds(row[field.name])) : random.pick(classes),
    )
    const oneTable = share.fields.includes(field) && random.chance(0.15) && this.part(share)
    const union = classes.map((home, index) => {
      const { comparisons, only } = home
      const rows = share.rows.filter((_, row) => homes[row] === home)
      const constants = only === undefined ? share.constants : { ...share.constants, [field.name]: only }
      const member = oneTable || this.form({ ...this.below(share), rows, constants, split: [...share.split, field] })
      const where = comparisons && { _or: comparisons.map((comparison) => ({ [field.name]: comparison })) }
      if (!share.top || share.entity.name !== 'sale') return { ...member, where }
      this.saleFragments.push({ name: `sales${index}`, ids: rows.map(({ id }) => id) })
      return { ...member, where, name: `sales${index}` }
    })
    return { union }
  }

  join(share) {
    const values = valueFields(share)
    const later = this.random.some(values, 1, values.length - 1)
    const holding = (keeps) => ({ ...this.below(share), fields: share.fields.filter(keeps) })
    const needed = (row) => later.some(({ name }) => row[name] !== null) || this.random.chance(0.5)
    const second = holding((field) => later.includes(field) || !values.includes(field))
    return {
      join: [
        this.form(holding((field) => !later.includes(field))),
        this.form({ ...second, rows: share.rows.filter(needed) }),
      ],
    }
  }

  /** Where both have a row, each value is in the first, over anything in the second, or only in the second. */
  merge(share) {
    const { random } = this
    const [first, second] = [[], []]
    for (const row of share.rows) {
      if (random.chance(0.5)) {
        random.pick([first, second]).push(row)
        continue
      }
      const [upper, lower] = [{ ...row }, { ...row }]
      for (const field of valueFields(share).filter(
        (field) => row[field.name] !== null && !share.split.includes(field),
      )) {
        if (field.nullable && random.chance(0.5)) upper[field.name] = null
        else if (!field.grows) lower[field.name] = drawValue(random, field)
      }
      first.push(upper)
      second.push(lower)
    }
    return { merge: [first, second].map((rows) => this.form({ ...this.below(share), rows, merged: true })) }
  }

  part({ entity, rows, fields, constants = {} }) {
    const { random } = this
    const table = this.table(entity.name)
    const documents = table.source.startsWith('mongo')
    const embedded = documents && entity.name === 'line' && random.chance(0.5)
    const encoders = []
    const columns = {}
    const pieces = fields.filter((field) => field.bare && !(field.name in constants))
    if (pieces.length > 1 && random.chance(this.oddness / 2)) {
      table.columns.push({ name: 'pieces', kind: 'string' })
      encoders.push((row) => [pieces.map(({ name }) => row[name]).join('/')])
      for (const [part, { name }] of pieces.entries()) columns[name] = { column: 'pieces', separator: '/', part }
    }
    for (const field of fields.filter(({ name }) => !(name in columns))) {
      const isKey = entity.key.includes(field.name)
      if (field.name in constants && !isKey && random.chance(0.6)) {
        columns[field.name] = { constant: constants[field.name] }
        continue
      }
      // With no text to go by, a time is written to MongoDB as a date, which has no microseconds.
      const needsFormat = documents && field.type === 'timestamp' && rows.every((row) => row[field.name] === null)
      const { kinds, encode, mapping, crosswalk } = needsFormat
        ? inMicroseconds
        : drawWay(random, field, isKey, this.oddness, this.functions)
      const isId =
        documents && field.name === entity.key[0] && (embedded || (entity.key.length === 1 && random.chance(0.5)))
      const path = embedded ? 'lines.' : documents && random.chance(0.2) ? 'inner.' : ''
      const stem = isId
        ? '_id'
        : path + random.pick(random.chance(this.oddness) ? oddNames : oddNames.slice(0, 1))(field.name)
      const names = kinds.map((_, index) => (index === 0 ? stem : `${stem}${index}`))
      table.columns.push(...kinds.map((kind, index) => ({ name: names[index], kind })))
      if (isKey) table.key.push(...names)
      if (isId && embedded) table.parents = field.values.map((value) => encode(value)[0])
      encoders.push((row) => encode(row[field.name]))
      const lookup = crosswalk && { lookup: this.crosswalk(field, crosswalk) }
      columns[field.name] = { ...(names.length > 1 ? { columns: names } : { column: stem }), ...mapping, ...lookup }
    }
    table.rows = rows.map((row) => encoders.flatMap((encode) => encode(row)))
    const part = { source: table.source, table: table.name, columns }
    if (embedded) return { ...part, unnest: 'lines' }
    return random.chance(this.oddness / 3) && !table.key.includes('_id')
      ? { ...part, fixed: this.hideRows(table) }
      : part
  }

  /** Adds a deleted twin of some rows. */
  hideRows(table) {
    table.columns.push({ name: 'deleted', kind: 'int' })
    table.key.push('deleted')
    table.rows = table.rows.flatMap((cells) => [[...cells, 0], ...(this.random.chance(0.3) ? [[...cells, 1]] : [])])
    return { deleted: 0 }
  }

  crosswalk(field, pairs) {
    const table = this.table('crosswalk')
    const columns = [
      { name: 'theirs', kind: 'string' },
      { name: 'ours', kind: field.type },
    ]
    Object.assign(table, { columns, key: ['theirs'], rows: pairs })
    return { source: table.source, table: table.name, local: 'theirs', global: 'ours' }
  }

  table(stem) {
    const table = {
      source: this.random.pick(this.engines),
      name: `${this.prefix}${stem}${this.tables.length}`,
      columns: [],
      key: [],
      rows: [],
    }
    this.tables.push(table)
    return table
  }
}

const valueFields = ({ entity, fields }) => fields.filter(({ name }) => !entity.key.includes(name))

/** Classes that hold each of the field's values just once: `comparisons` (any of them), and `holds`, their meaning. */
function drawClasses(random, field) {
  const chosen = random.some(field.values, 1, field.type === 'boolean' ? 1 : 3)
  const [pivot] = chosen
  const below = (value) =>
    ['int', 'bigint', 'numeric', 'float'].includes(field.type)
      ? Big(value).lt(pivot)
      : Buffer.from(value).compare(Buffer.from(pivot)) < 0
  const split = (inside, outside, holds, only?) => [
    { comparisons: [inside], holds: (value) => value !== null && holds(value), only },
    { comparisons: [outside], holds: (value) => value !== null && !holds(value) },
  ]
  const hasRoomBelow = field.type !== 'boolean' && field.values.some(below)
  const classes = random.weighted(
    [1, () => split({ _eq: pivot }, { _neq: pivot }, (value) => value === pivot, pivot)],
    [1, () => split({ _in: chosen }, { _nin: chosen }, (value) => chosen.includes(value))],
    [hasRoomBelow ? 2 : 0, () => split({ _lt: pivot }, { _gte: pivot }, below)],
  )
  if (!field.nullable) return classes
  if (random.chance(0.4))
    return [...classes, { comparisons: [{ _is_null: true }], holds: (value) => value === null, only: null }]
  const [first, { comparisons, holds }] = classes
  return [
    first,
    { comparisons: [...comparisons, { _is_null: true }], holds: (value) => value === null || holds(value) },
  ]
}
