/** The right answers: all the rows in one PostgreSQL database, asked in plain SQL. Nothing here comes from Entente. */
import { Slot, Word } from './requests.ts'
import { entities, memberOf, targetOf } from './schema.ts'

const types = { int: 'integer', float: 'float8', string: 'text', json: 'jsonb', bytes: 'bytea' }
const typeOf = ({ type }) => types[type] ?? type
const signs = { _eq: '=', _neq: '<>', _gt: '>', _gte: '>=', _lt: '<', _lte: '<=', _like: 'like', _nlike: 'not like' }

const plain = (node) => (node instanceof Slot ? node.value : node instanceof Word ? node.text : node)
const only = (object) => Object.entries(object)[0]
const all = (conditions) => `(${conditions.join(' and ') || 'true'})`
const object = (pairs) => `json_build_object(${pairs.map(([name, value]) => `'${name}', ${value}`)})`

function constant(field, value) {
  if (value === null || value === undefined) return `null::${typeOf(field)}`
  const text = field.type === 'json' ? JSON.stringify(value) : String(value)
  return `'${text.replaceAll("'", "''")}'::${typeOf(field)}`
}

let aliases = 0
const newAlias = () => `t${aliases++}`
const link = ({ on }, outer, inner) =>
  Object.entries(on).map(([mine, theirs]) => `${outer}.${mine} = ${inner}.${theirs}`)

function compare(subject, field, comparisons) {
  const conditions = Object.entries(comparisons).map(([op, given]) => {
    const value = plain(given)
    if (op === '_is_null') return `${subject} is ${value ? '' : 'not '}null`
    if (op === '_in' || op === '_nin') {
      return `${subject} ${op === '_in' ? '= any' : '<> all'} (array[${value.map((each) => constant(field, each))}]::${typeOf(field)}[])`
    }
    if (op.endsWith('ilike'))
      return `${subject} collate "und-x-icu" ${op === '_ilike' ? '' : 'not '}ilike ${constant(field, value)}`
    // With (?p), as in RE2, a dot matches no line break.
    if (op.endsWith('regex')) return `${subject} ${op === '_regex' ? '~' : '!~'} ${constant(field, `(?p)${value}`)}`
    return `${subject} ${signs[op]} ${constant(field, value)}`
  })
  return all(conditions)
}

function filter(entity, alias, where = {}) {
  const conditions = Object.entries(where).map(([name, inner]) => {
    if (name === '_not') return `not ${filter(entity, alias, inner)}`
    if (name === '_and') return all(inner.map((each) => filter(entity, alias, each)))
    if (name === '_or') return `(${inner.map((each) => filter(entity, alias, each)).join(' or ') || 'false'})`
    const member = memberOf(entity, name.replace('_aggregate', ''))
    if (member.type) return compare(`${alias}.${name}`, member, inner)
    if (name === member.name) return `exists ${related(member, alias, () => '1', inner)}`
    const { predicate, filter: counted, arguments: columns, distinct } = inner.count
    const count = { fn: 'count', columns: columns?.map(({ text }) => ({ name: text })), distinct }
    return compare(
      related(member, alias, (other) => measure(other, count), counted),
      { type: 'bigint' },
      predicate,
    )
  })
  return all(conditions)
}

function related(relation, outer, output, where?) {
  const [target, alias] = [targetOf(relation), newAlias()]
  return `(select ${output(alias)} from ${target.name} ${alias} where ${all([...link(relation, outer, alias), filter(target, alias, where)])})`
}

function measure(alias, { fn, field, columns, distinct }) {
  if (field) return `${fn}(${alias}.${field.name})`
  if (!columns) return 'count(*)'
  const cells = columns.map(({ name }) => `${alias}.${name}`)
  return `count(${distinct ? 'distinct ' : ''}(${cells})) filter (where ${all(cells.map((cell) => `${cell} is not null`))})`
}

/** Reads `{ sum: { price: leaf } }` or `{ count: leaf }`. */
function measureIn(entity, input) {
  const [fn, inner] = only(input)
  if (fn === 'count') return [{ fn }, inner]
  return [{ fn, field: memberOf(entity, only(inner)[0]) }, only(inner)[1]]
}

const measureType = ({ fn, field }) =>
  fn === 'count'
    ? { type: 'int' }
    : fn === 'avg'
      ? { type: 'float' }
      : fn === 'sum' && field.type !== 'float'
        ? { ...field, type: 'numeric' }
        : field

function along(entity, alias, [name, ...rest]) {
  const relation = memberOf(entity, name)
  return rest.length === 0
    ? `${alias}.${name}`
    : related(relation, alias, (inner) => along(targetOf(relation), inner, rest))
}

function flatten(term, path = []) {
  return term instanceof Word ? [path, term] : flatten(only(term)[1], [...path, only(term)[0]])
}

const directed = (value, { text }) => `${value} ${text.replaceAll('_', ' ')}`

function orderTerm(entity, alias, term) {
  const [path, direction] = flatten(term)
  if (!path[0].endsWith('_aggregate')) return directed(along(entity, alias, path), direction)
  const relation = memberOf(entity, path[0].replace('_aggregate', ''))
  const [measured] = measureIn(targetOf(relation), only(term)[1])
  return directed(
    related(relation, alias, (inner) => measure(inner, measured)),
    direction,
  )
}

const page = ({ limit, offset }) => `limit ${plain(limit) ?? 'all'} offset ${plain(offset) ?? 0}`

function shown({ type, scale }, value) {
  if (type === 'numeric') return scale ? `round(${value}, ${scale})::text` : `trim_scale(${value}::numeric)::text`
  return type === 'bigint' ? `${value}::text` : value
}

function rowsOf({ entity, args, relation }, outer) {
  const alias = newAlias()
  const order = [
    ...(args.order_by ?? []).map((term) => orderTerm(entity, alias, term)),
    ...entity.key.map((name) => `${alias}.${name}`),
  ]
  const where = all([...(relation ? link(relation, outer, alias) : []), filter(entity, alias, args.where)])
  const numbered = `select ${alias}.*, row_number() over (order by ${order}) as place from ${entity.name} ${alias} where ${where}`
  const distinct = args.distinct_on?.map(plain)
  const kept = distinct
    ? `select distinct on (${distinct}) * from (${numbered}) numbered order by ${distinct}, place`
    : numbered
  return `(select * from (${kept}) kept order by place ${page(args)})`
}

const rowOf = ({ fields, children }, alias) =>
  object([
    ...fields.map((field) => [field.name, shown(field, `${alias}.${field.name}`)]),
    ...children.map((child, index) => [`r${index}`, answerOf(child, alias)]),
  ])

const listOf = (element, order) => `coalesce(json_agg(${element} order by ${order}), '[]')`

const measuresOf = (measures, alias) =>
  object(
    measures.map((each, index) => {
      const value = shown(measureType(each), measure(alias, each))
      return [`m${index}`, each.field ? object([[each.field.name, value]]) : value]
    }),
  )

function answerOf(selection, outer?) {
  const { kind, entity, args, relation } = selection
  const alias = newAlias()
  if (kind === 'groups') return groupsOf(selection)
  if (kind === 'list')
    return `(select ${listOf(rowOf(selection, alias), `${alias}.place`)} from ${rowsOf(selection, outer)} ${alias})`
  if (kind === 'row') {
    const byKey = Object.entries(args).map(([name, slot]) =>
      compare(`${alias}.${name}`, memberOf(entity, name), { _eq: slot }),
    )
    return `(select ${rowOf(selection, alias)} from ${entity.name} ${alias} where ${all(relation ? link(relation, outer, alias) : byKey)})`
  }
  const nodes = selection.nodes ? [['nodes', listOf(rowOf(selection.nodes, alias), `${alias}.place`)]] : []
  return `(select ${object([['aggregate', measuresOf(selection.measures, alias)], ...nodes])} from ${rowsOf(selection, outer)} ${alias})`
}

function groupsOf({ entity, args, keys, measures }) {
  const alias = newAlias()
  const keyed = `select *, ${keys.map((path, index) => `${along(entity, alias, path)} as k${index}`)} from ${entity.name} ${alias}`
  const keyOf = (path, index) => {
    const field = path.reduce((owner, name) => memberOf(owner.on ? targetOf(owner) : owner, name), entity)
    return [`k${index}`, path.reduceRight((inner, name) => object([[name, inner]]), shown(field, `g.k${index}`))]
  }
  const order = args.order_by?.map(({ key, aggregate }) => {
    const [path, direction] = flatten(key ?? aggregate)
    const index = keys.findIndex((other) => other.join() === path.join())
    return directed(key ? `g.k${index}` : measure('g', measureIn(entity, aggregate)[0]), direction)
  })
  const [tested, comparisons] = args.having ? measureIn(entity, args.having.aggregate) : []
  return `(select ${listOf('answer', 'place')} from (
    select ${object([...keys.map(keyOf), ['aggregate', measuresOf(measures, 'g')]])} as answer,
      row_number() over (${order ? `order by ${order}` : ''}) as place
    from (${keyed} where ${filter(entity, alias, args.where)}) g
    group by ${keys.map((_, index) => `g.k${index}`)}
    having ${tested ? compare(measure('g', tested), measureType(tested), comparisons) : 'true'}
    order by place ${page(args)}) groups)`
}

const tuplesOf = ({ fields }, rows) =>
  rows.map((row) => `(${fields.map((field) => constant(field, plain(row[field.name])))})`)

function writeOf({ kind, entity, args }) {
  const table = `${entity.name} as w`
  if (kind === 'delete') return `delete from ${table} where ${filter(entity, 'w', args.where)}`
  if (kind === 'update') {
    const assignments = Object.entries(args._set ?? args._inc).map(
      ([name, slot]) => `${name} = ${args._inc ? `${name} + ` : ''}${constant(memberOf(entity, name), slot.value)}`,
    )
    return `update ${table} set ${assignments} where ${filter(entity, 'w', args.where)}`
  }
  const updated = args.on_conflict?.update_columns.map(({ text }) => `${text} = excluded.${text}`)
  const onConflict = updated
    ? `on conflict (${entity.key}) do ${updated.length > 0 ? `update set ${updated} where ${filter(entity, 'w', args.on_conflict.where)}` : 'nothing'}`
    : ''
  return `insert into ${table} values ${tuplesOf(entity, args.objects)} ${onConflict}`
}

/** The inserts of the rows that are nested in new ones. */
function nestedWritesOf({ entity, args }) {
  return (args.objects ?? []).flatMap((parent) =>
    entity.relations
      .filter(({ name }) => parent[name])
      .map((relation) => {
        const links = Object.fromEntries(Object.entries(relation.on).map(([mine, theirs]) => [theirs, parent[mine]]))
        const objects = parent[relation.name].data.map((child) => ({ ...child, ...links }))
        return writeOf({ kind: 'insert', entity: targetOf(relation), args: { objects } })
      }),
  )
}

async function write(sql, selection) {
  const { entity, returning } = selection
  const perform = (statement) => sql(`${statement} returning w::text as row`)
  const written = await perform(writeOf(selection))
  let affected_rows = written.length
  for (const statement of nestedWritesOf(selection)) affected_rows += (await perform(statement)).length
  if (!returning) return { affected_rows }
  const rows = await sql(`select ${rowOf(returning, 'w')} as row from unnest($1::text[]::public.${entity.name}[]) w`, [
    written.map(({ row }) => row),
  ])
  return { affected_rows, returning: rows.map(({ row }) => row) }
}

/** Fills the database with these rows, in place of any from before. */
export async function loadReference({ sql }, rows) {
  await sql(`set timezone = 'UTC'; set jit = off; drop table if exists ${entities.map(({ name }) => name)}`)
  for (const entity of entities) {
    const columns = entity.fields.map(
      (field) => `${field.name} ${typeOf(field)}${field.type === 'string' ? ' collate "C"' : ''}`,
    )
    const references = entity.relations
      .filter(({ enforce }) => enforce)
      .map(({ one, on, onDelete }) => `foreign key (${Object.keys(on)}) references ${one} on delete ${onDelete}`)
    await sql(`create unlogged table ${entity.name} (${[...columns, `primary key (${entity.key})`, ...references]})`)
    if (rows[entity.name].length > 0)
      await sql(`insert into ${entity.name} values ${tuplesOf(entity, rows[entity.name])}`)
  }
}

/** What a write may rightly run into: a repeated key, a missing parent, an overflow. */
const refusals = ['23505', '23503', '22003']

/** `{ data }`, or `{ refusal }` if the database refuses a mutation. */
export async function askReference({ sql }, { operation, selections }) {
  aliases = 0
  if (operation === 'query') {
    const [row] = await sql(`select ${object(selections.map((each, index) => [`r${index}`, answerOf(each)]))} as data`)
    return row
  }
  const data = {}
  await sql('begin')
  try {
    for (const [index, selection] of selections.entries()) data[`r${index}`] = await write(sql, selection)
    await sql('commit')
    return { data }
  } catch (error) {
    await sql('rollback')
    if (!refusals.includes(error.code)) throw error
    return { refusal: error.message }
  }
}
