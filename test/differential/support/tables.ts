/** Creates a layout's tables with each engine's own client, in the types and collations that trip comparisons up. */
import { Binary, Decimal128, Double, Long, UUID } from 'mongodb'

// biome-ignore format: a table
const sqlTypes = {
  //            PostgreSQL, MySQL, SQLite
  int:         [['integer'], ['int'], ['integer']],
  bigint:      [['bigint'], ['bigint'], ['bigint']],
  numeric:     [['numeric(15,2)', 'numeric'], ['decimal(15,2)'], ['decimal(15,2)']],
  wide:        [['numeric'], ['decimal(34,10)'], ['text']],
  float:       [['double precision'], ['double'], ['real']],
  boolean:     [['boolean'], ['tinyint(1)'], ['boolean']],
  string:      [['text', 'varchar(60) collate "en-x-icu"'], ['varchar(60)', 'varchar(60) collate utf8mb4_bin'], ['text', 'text collate nocase', 'text collate rtrim']],
  date:        [['date'], ['date'], ['date']],
  timestamp:   [['timestamp'], ['datetime(6)'], ['datetime']],
  timestamptz: [['timestamptz'], ['datetime(6)'], ['datetime']],
  uuid:        [['uuid'], ['char(36)'], ['text']],
  bytes:       [['bytea'], ['varbinary(20)', 'blob'], ['blob']],
  json:        [['jsonb', 'json'], ['json'], ['text']],
}

const bytesOf = (text) => Buffer.from(text.slice(2), 'hex')

const dialects = {
  postgres: { column: 0, quote: '"', serial: 'serial primary key' },
  mysql: { column: 1, quote: '`', serial: 'int auto_increment primary key' },
  sqlite: { column: 2, quote: '"', serial: 'integer primary key' },
}

function literalOf(engine, kind, cell) {
  if (cell === null) return 'null'
  if (kind === 'bytes' && engine !== 'postgres') return `x'${cell.slice(2)}'`
  if (kind !== 'json' && typeof cell !== 'string') return String(cell)
  let text = kind === 'json' ? JSON.stringify(cell) : cell
  if (engine === 'mysql') text = (kind === 'timestamptz' ? text.replace('+00:00', '') : text).replaceAll('\\', '\\\\')
  return `'${text.replaceAll("'", "''")}'`
}

async function createSqlTable(random, database, { name, columns, key, rows }) {
  const engine = database.engine.replace('NoPrepare', '')
  const { column: dialect, quote, serial } = dialects[engine]
  const quoted = (identifier) => quote + identifier.replaceAll(quote, quote + quote) + quote
  const definitions = columns.map((column) => `${quoted(column.name)} ${random.pick(sqlTypes[column.kind][dialect])}`)
  // A collation that takes 'oak' and 'OAK' for one key could not hold the rows.
  const textKey = columns.some((column) => key.includes(column.name) && column.kind === 'string')
  const ownKey = (engine === 'postgres' || !textKey) && random.chance(0.8)
  definitions.push(ownKey ? `primary key (${key.map(quoted)})` : `row_id ${serial}`)
  const indexed = random.some(
    columns.filter(({ kind }) => kind !== 'json' && kind !== 'bytes'),
    0,
    2,
  )
  const tuples = rows.map((cells) => `(${cells.map((cell, index) => literalOf(engine, columns[index].kind, cell))})`)
  const statements = [
    `create table ${name} (${definitions}) ${engine === 'mysql' && random.chance(0.15) ? 'engine = MyISAM' : ''}`,
    ...indexed.map((column, index) => `create index ${name}_${index} on ${name} (${quoted(column.name)})`),
    ...(rows.length > 0
      ? [`insert into ${name} (${columns.map((column) => quoted(column.name))}) values ${tuples}`]
      : []),
  ]
  await database.sql(statements.join(';\n'))
}

const asBson = {
  bigint: (cell) => Long.fromString(cell),
  numeric: (cell) => Decimal128.fromString(cell),
  wide: (cell) => Decimal128.fromString(cell),
  float: (cell) => new Double(cell),
  date: (cell) => new Date(cell),
  timestamptz: (cell) => new Date(cell),
  uuid: (cell) => new UUID(cell),
  bytes: (cell) => new Binary(bytesOf(cell)),
}

async function createCollection(random, { db }, { name, columns, key, rows, parents }) {
  const bson = (kind, cell) => (cell === null ? null : (asBson[kind]?.(cell) ?? cell))
  let documents = rows.map((cells) => {
    const document = {}
    for (const [index, { name: path, kind }] of columns.entries()) {
      if (cells[index] === null && random.chance(0.5)) continue
      const [outer, inner] = path.split('.')
      const value = bson(kind, cells[index])
      document[outer] = inner === undefined ? value : { ...document[outer], [inner]: value }
    }
    return document
  })
  if (parents) {
    const id = columns.findIndex((column) => column.name === '_id')
    const linesOf = (parent) => documents.filter((_, row) => rows[row][id] === parent).map(({ lines }) => lines)
    documents = parents.map((parent) => ({ _id: bson(columns[id].kind, parent), lines: linesOf(parent) }))
  }
  const ignoresCase = !key.includes('_id') && random.chance(0.3)
  const collection = await db.createCollection(name, ignoresCase ? { collation: { locale: 'en', strength: 1 } } : {})
  if (documents.length > 0) await collection.insertMany(documents)
}

/** `databases` are by source name. */
export async function createTables(random, databases, tables) {
  for (const table of tables) {
    const database = databases[table.source]
    await (database.db ? createCollection : createSqlTable)(random, database, table)
  }
}

export async function dropTables(databases, tables) {
  for (const { source, name } of tables) {
    const { db, sql } = databases[source]
    await (db ? db.dropCollection(name) : sql(`drop table if exists ${name}`))
  }
}
