/**
 * Random requests, as data. A selection is `{ kind, name, entity, args, … }`, with its arguments in Hasura's shape.
 * Each value in them is a `Slot`, so that one text can be sent again with other values.
 */
import { drawRow, drawValue, entities, isNumber, targetOf, withoutRepeats } from './schema.ts'

export class Slot {
  constructor(type, draw) {
    this.type = type
    this.draw = draw
    this.value = draw()
  }
}

/** A value of a GraphQL enum. */
export class Word {
  constructor(text) {
    this.text = text
  }
}

const scalars = { int: 'Int', float: 'Float', string: 'String', boolean: 'Boolean', json: 'jsonb', bytes: 'bytea' }
const scalarOf = ({ type }) => scalars[type] ?? type
const directions = [
  'asc',
  'desc',
  'asc',
  'desc',
  'asc_nulls_first',
  'asc_nulls_last',
  'desc_nulls_first',
  'desc_nulls_last',
]
const likes = [
  'o%',
  '%ak',
  '%a%',
  '_ak',
  'OAK',
  'oak',
  'ó%',
  'ñ_',
  '_',
  '%',
  '',
  '% ',
  'a\\%b',
  'a_b',
  'a\\\\b',
  'elm_',
  '%e%',
  'r%d%',
  'N%',
]
const regexes = ['^o', 'ak$', '^elm$', '^.$', '[A-Z]', 'o.k', '^(red|tin)', '^$', 'l+', '[0-9]{3}', '\\$']

/** Values that no row holds, and that some columns could not hold. */
const strangers = {
  int: [5, -2147483647, 100],
  bigint: ['9007199254740994', '37'],
  numeric: ['0.105', '0.0999999999999999999', '-0.001', '1e30', '9007199254740993'],
  float: [0.30000000000000004, 16777216, -1e300],
  string: ['N/A', 'oa', 'p', 'north ', 'z', '🌱'],
  date: ['2024-03-30', '0001-01-01'],
  timestamp: ['2024-03-31T02:30:00.0005'],
  timestamptz: ['2024-10-27T01:30:00+00:00', '2024-03-31T03:00:00+02:00', '2024-03-31T00:30:00.000001+00:00'],
}

const comparable = ({ fields }) => fields.filter(({ type }) => type !== 'json')
const withExtremes = ({ fields }) => fields.filter(({ type }) => !['json', 'boolean', 'uuid', 'bytes'].includes(type))
const valueFields = ({ fields, key }) => fields.filter(({ name }) => !key.includes(name))
const ones = ({ relations }) => relations.filter(({ one }) => one)
const manies = ({ relations }) => relations.filter(({ many }) => many)
const nest = (path, leaf) => path.reduceRight((inner, name) => ({ [name]: inner }), leaf)

export class Requests {
  constructor(random) {
    this.random = random
  }

  query() {
    const { random } = this
    const entity = random.pick(entities)
    const { name } = entity
    const selection = random.weighted(
      [5, () => this.list(name, entity, 2)],
      [1, () => ({ kind: 'row', name: `${name}_by_pk`, entity, args: this.key(entity), ...this.members(entity, 2) })],
      [2, () => this.aggregate(`${name}_aggregate`, entity, 2)],
      [2, () => this.groups(entity)],
    )
    return { operation: 'query', selections: [selection] }
  }

  mutation() {
    return { operation: 'mutation', selections: this.random.times(1, this.random.pick([1, 1, 3]), () => this.write()) }
  }

  operand(field) {
    const { random } = this
    return () => random.pick((random.chance(0.15) && strangers[field.type]) || field.values)
  }

  comparison(field) {
    const { random } = this
    const [type, draw] = [scalarOf(field), this.operand(field)]
    const isText = field.type === 'string'
    return random.weighted(
      [3, () => ({ [random.pick(['_eq', '_eq', '_neq'])]: new Slot(type, draw) })],
      [3, () => ({ [random.pick(['_gt', '_gte', '_lt', '_lte'])]: new Slot(type, draw) })],
      [1, () => ({ _gte: new Slot(type, draw), _lt: new Slot(type, draw) })],
      [2, () => ({ [random.pick(['_in', '_nin'])]: new Slot(`[${type}!]`, () => random.times(0, 5, draw)) })],
      [1, () => ({ _is_null: new Slot('Boolean', () => random.chance(0.5)) })],
      [
        isText ? 3 : 0,
        () => ({ [random.pick(['_like', '_nlike', '_ilike', '_nilike'])]: new Slot(type, () => random.pick(likes)) }),
      ],
      [isText ? 1 : 0, () => ({ [random.pick(['_regex', '_nregex'])]: new Slot(type, () => random.pick(regexes)) })],
    )
  }

  where(entity, depth) {
    const { random } = this
    const deeper = depth > 0 ? 1 : 0
    const onField = (field) => ({ [field.name]: this.comparison(field) })
    const through = (relation) => ({
      [relation.name]: random.chance(0.15) ? {} : this.where(targetOf(relation), depth - 1),
    })
    return random.weighted(
      [5, () => onField(random.pick(comparable(entity)))],
      [
        2 * deeper,
        () => ({
          [random.pick(['_and', '_or', '_or'])]: random.times(random.chance(0.05) ? 0 : 2, 3, () =>
            this.where(entity, depth - 1),
          ),
        }),
      ],
      [deeper, () => ({ _not: this.where(entity, depth - 1) })],
      [2 * deeper, () => through(random.pick(entity.relations))],
      [0.6 * deeper * manies(entity).length, () => this.counted(random.pick(manies(entity)), depth - 1)],
    )
  }

  counted(relation, depth) {
    const { random } = this
    const target = targetOf(relation)
    const count = { predicate: this.comparison({ type: 'int', values: [0, 1, 2, 3] }) }
    if (random.chance(0.4)) count.filter = this.where(target, depth)
    if (random.chance(0.3))
      Object.assign(count, {
        arguments: [new Word(random.pick(comparable(target)).name)],
        distinct: random.chance(0.5),
      })
    return { [`${relation.name}_aggregate`]: { count } }
  }

  /** The names from an entity to a field of its own, or of one that its `one` relations reach. */
  path(entity) {
    const relation = this.random.chance(0.3) && this.random.pick(ones(entity))
    return relation ? [relation.name, ...this.path(targetOf(relation))] : [this.random.pick(comparable(entity)).name]
  }

  /** `{ fn, field }`. Sums and averages that are rounded depend on the order of adding, so they order and filter nothing. */
  measure(entity, exact) {
    const { random } = this
    const summed = entity.fields.filter((field) => isNumber(field) && !(exact && field.type === 'float'))
    return random.weighted(
      [2, () => ({ fn: 'count' })],
      [
        exact ? 0 : 2,
        () => ({
          fn: 'count',
          columns: random.some(comparable(entity), 1, random.pick([1, 1, 2])),
          distinct: random.chance(0.6),
        }),
      ],
      [3, () => ({ fn: exact || random.chance(0.6) ? 'sum' : 'avg', field: random.pick(summed) })],
      [3, () => ({ fn: random.pick(['min', 'max']), field: random.pick(withExtremes(entity)) })],
    )
  }

  direction = () => new Word(this.random.pick(directions))
  byMeasure = ({ fn, field }, leaf) => nest(field ? [fn, field.name] : [fn], leaf)

  orderTerm(entity) {
    const relation = this.random.chance(0.15) && this.random.pick(manies(entity))
    if (!relation) return nest(this.path(entity), this.direction())
    return { [`${relation.name}_aggregate`]: this.byMeasure(this.measure(targetOf(relation), true), this.direction()) }
  }

  page() {
    const { random } = this
    return {
      ...(random.chance(0.4) && { limit: new Slot('Int', () => random.pick([0, 1, 1, 2, 3, 5, 20])) }),
      ...(random.chance(0.15) && { offset: new Slot('Int', () => random.between(0, 4)) }),
    }
  }

  listArguments(entity, depth, plainness = 0) {
    const { random } = this
    const args = random.chance(0.7) ? { where: this.where(entity, depth) } : {}
    if (random.chance(plainness)) return args
    const distinct = random.chance(0.12) ? random.some(comparable(entity), 1, 2) : []
    const order = [
      ...distinct.map(({ name }) => ({ [name]: this.direction() })),
      ...random.times(0, 2, () => this.orderTerm(entity)),
    ]
    return {
      ...args,
      ...(distinct.length > 0 && { distinct_on: distinct.map(({ name }) => new Word(name)) }),
      ...(order.length > 0 && { order_by: order }),
      ...this.page(),
    }
  }

  members(entity, depth) {
    const { random } = this
    const related = (relation) => {
      const target = targetOf(relation)
      if (relation.one)
        return { kind: 'row', name: relation.name, entity: target, args: {}, ...this.members(target, depth - 1) }
      return random.chance(0.6)
        ? this.list(relation.name, target, depth - 1)
        : this.aggregate(`${relation.name}_aggregate`, target, depth - 1)
    }
    const relations = depth > 0 && random.chance(0.5) ? random.some(entity.relations, 1, 2) : []
    return {
      fields: random.some(entity.fields, 1, 4),
      children: relations.map((relation) => ({ ...related(relation), relation })),
    }
  }

  list(name, entity, depth) {
    return { kind: 'list', name, entity, args: this.listArguments(entity, depth), ...this.members(entity, depth) }
  }

  aggregate(name, entity, depth) {
    const nodes = this.random.chance(0.15) ? this.members(entity, 0) : undefined
    return {
      kind: 'aggregate',
      name,
      entity,
      args: this.listArguments(entity, depth, 0.7),
      measures: this.measures(entity),
      nodes,
    }
  }

  measures = (entity) => this.random.times(1, 3, () => this.measure(entity, false))

  groups(entity) {
    const { random } = this
    const keys = [...new Set(random.times(1, 2, () => this.path(entity).join('.')))].map((path) => path.split('.'))
    const args = random.chance(0.5) ? { where: this.where(entity, 1) } : {}
    if (random.chance(0.3)) {
      const measure = this.measure(entity, true)
      const type = measure.fn === 'sum' ? (measure.field.type === 'int' ? 'bigint' : 'numeric') : measure.field?.type
      const values = measure.field?.values.map((value) => (measure.fn === 'sum' ? String(value) : value))
      const subject = values ? { type, values } : { type: 'int', values: [0, 1, 2, 3, 5] }
      args.having = { aggregate: this.byMeasure(measure, this.comparison(subject)) }
    }
    if (random.chance(0.6)) {
      const byMeasure = random.times(0, 1, () => ({
        aggregate: this.byMeasure(this.measure(entity, true), this.direction()),
      }))
      Object.assign(
        args,
        { order_by: [...byMeasure, ...keys.map((path) => ({ key: nest(path, this.direction()) }))] },
        this.page(),
      )
    }
    return { kind: 'groups', name: `${entity.name}_groups`, entity, args, keys, measures: this.measures(entity) }
  }

  slots = (fields, draw) =>
    Object.fromEntries(fields.map((field) => [field.name, new Slot(scalarOf(field), () => draw(field))]))

  key(entity) {
    return this.slots(
      entity.fields.filter(({ name }) => entity.key.includes(name)),
      (field) => this.random.pick(field.values),
    )
  }

  write() {
    const { random } = this
    const entity = random.pick(entities)
    const [kind, args] = random.weighted(
      [5, () => ['insert', this.insertion(entity)]],
      [5, () => ['update', this.change(entity)]],
      [1.5, () => ['delete', { where: this.target(entity, 0.6) }]],
    )
    const returning = random.chance(0.6) ? this.members(entity, kind === 'delete' ? 0 : 1) : undefined
    return { kind, name: `${kind}_${entity.name}`, entity, args, returning }
  }

  /** The filter of a write. `narrow` is the chance that it names one key. */
  target(entity, narrow) {
    if (!this.random.chance(narrow)) return { _and: this.random.times(1, 2, () => this.where(entity, 1)) }
    return Object.fromEntries(Object.entries(this.key(entity)).map(([name, slot]) => [name, { _eq: slot }]))
  }

  /** Up to `count` rows with different keys, without the fields `omitted` and without some of their nulls. */
  newRows(entity, count, omitted = []) {
    const { random } = this
    const rows = random.times(1, count, () => drawRow(random, entity))
    const isGiven = (row, name) => !omitted.includes(name) && (row[name] !== null || random.chance(0.5))
    return withoutRepeats(entity, rows).map((row) => {
      const given = entity.fields.filter(({ name }) => isGiven(row, name))
      return this.slots(given, ({ name }) => row[name])
    })
  }

  insertion(entity) {
    const { random } = this
    if (random.chance(0.7)) {
      const update_columns = random.some(valueFields(entity), 0, 3).map(({ name }) => new Word(name))
      const where = random.chance(0.2) && { where: this.where(entity, 0) }
      const on_conflict = { constraint: new Word(`${entity.name}_pkey`), update_columns, ...where }
      return { objects: this.newRows(entity, 4), on_conflict }
    }
    const relation = random.pick(manies(entity))
    if (!relation || random.chance(0.4)) return { objects: this.newRows(entity, 2) }
    const data = this.newRows(targetOf(relation), 2, Object.values(relation.on))
    return { objects: [{ ...this.newRows(entity, 1)[0], [relation.name]: { data } }] }
  }

  change(entity) {
    const { random } = this
    const set = (fields) => this.slots(random.some(fields, 1, 3), (field) => drawValue(random, field))
    const increment = (field) => random.pick(field.type === 'int' ? [1, -2] : ['0.1', '-3', '0.01'])
    const growing = entity.fields.filter(({ grows }) => grows)
    return random.weighted(
      [3, () => ({ where: this.target(entity, 0.3), _set: set(valueFields(entity)) })],
      [1, () => ({ where: this.target(entity, 0.8), _set: set(entity.fields) })],
      [growing.length, () => ({ where: this.target(entity, 0.2), _inc: this.slots(growing, increment) })],
    )
  }
}

/** Every row and field of every entity. */
export const everything = {
  operation: 'query',
  selections: entities.map((entity) => ({
    kind: 'list',
    name: entity.name,
    entity,
    args: {},
    fields: entity.fields,
    children: [],
  })),
}

/** Gives the request's slots new values. */
export function redraw(node) {
  if (node instanceof Slot) node.value = node.draw()
  else if (typeof node === 'object' && node !== null) {
    for (const [key, member] of Object.entries(node)) if (key !== 'entity') redraw(member)
  }
}
