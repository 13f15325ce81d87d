/** Tables as `information_schema` has them, on MySQL 8 and on MariaDB. */
import type { ForeignKey, Index, TableName } from '../../src/source/table.ts'
import { isTemporal, type TypeName } from '../../src/values/types.ts'
import type { Capacity } from '../sql/capacity.ts'
import { actionOf, completed, grouped, isIndexed, type Link, noSuchTable, type Ties } from '../sql/describe.ts'
import type { Run } from '../sql/language.ts'
import { capacityOf, type Declared, type MysqlColumn, type MysqlTable } from './types.ts'

export const backquoted = (identifier: string): string => `\`${identifier.replaceAll('`', '``')}\``

type Texts = (string | undefined)[]

/** Rows of text, whichever type this server gives a column of its catalog. */
export async function texts(run: Run, sql: string, params: string[] = []): Promise<Texts[]> {
  const rows = await run(sql, params)
  return rows.map((row) => row.map((cell) => (cell === null ? undefined : String(cell))))
}

export async function tables(run: Run): Promise<TableName[]> {
  const rows = await texts(
    run,
    `select table_name from information_schema.tables
     where table_schema = database() and table_type in ('BASE TABLE', 'VIEW', 'SYSTEM VERSIONED') order by 1`,
  )
  return rows.map(([table = '']) => ({ table })).filter(({ table }) => !table.startsWith('entente_'))
}

/** A table by the names that the server has for it. */
interface Place {
  readonly schema: string
  readonly table: string
}

const idOf = ({ schema, table }: Place): string => `${backquoted(schema)}.${backquoted(table)}`

interface Server {
  readonly database: string | undefined
  readonly mariadb: boolean
  readonly sortBytes: number
}

const nameOn = ({ database }: Server, place: Place): TableName =>
  place.schema === database ? { table: place.table } : place

const ofTable = 'table_schema = ? and table_name = ?'

export async function describe(run: Run, name: TableName): Promise<MysqlTable> {
  const [[database, version = '', sortBytes] = []] = await texts(run, 'select database(), version(), @@max_sort_length')
  const server = { database, mariadb: version.includes('MariaDB'), sortBytes: Number(sortBytes) }
  const wanted = [name.schema ?? database ?? '', name.table]
  // No name holds a NUL or an emoji, and the catalog cannot be asked about one.
  const spelled = !/[\0\u{10000}-\u{10ffff}]/u.test(wanted.join(''))
  const tableSql = `select table_schema, table_name, table_type, transactions from information_schema.tables as t
    left join information_schema.engines as e on e.engine = t.engine where ${ofTable}`
  const [found] = spelled ? await texts(run, tableSql, wanted) : []
  if (!found) throw noSuchTable(name)

  const [schema = '', table = '', kind = '', transactions] = found
  const place = { schema, table }
  const view = kind.includes('VIEW')
  const { indexes, primaryKey } = await indexesOf(run, place)
  const returning = server.mariadb && !/^(?:5\.5\.5-)?10\.[0-4]\./.test(version)
  const described = await completed(
    {
      name,
      id: idOf(place),
      namespace: schema,
      sql: name.schema === undefined ? backquoted(table) : idOf(place),
      view,
      returns: { insert: returning, update: false, delete: server.mariadb && !view },
      columns: await columnsOf(run, server, place, (column) => view || isIndexed(indexes, column)),
      primaryKey,
      indexes,
      foreignKeys: (await foreignKeysOf(run, server, place)).map(({ key }) => key),
      transactional: view || transactions === 'YES',
    },
    (id, other) =>
      tiesOf(run, server, id === idOf(place) ? place : { schema: other.schema ?? database ?? '', table: other.table }),
  )
  return { ...described, mariadb: server.mariadb }
}

async function indexesOf(
  run: Run,
  { schema, table }: Place,
): Promise<{ indexes: Index[]; primaryKey: readonly string[] }> {
  const rows = await texts(
    run,
    `select index_name, column_name, non_unique from information_schema.statistics
     where ${ofTable} and index_type not in ('FULLTEXT', 'SPATIAL') order by index_name, seq_in_index`,
    [schema, table],
  )
  const named = grouped(rows, ([index]) => index)
    .filter((parts) => parts.every(([, column]) => column !== undefined))
    .map((parts) => ({
      name: parts[0][0],
      columns: parts.map(([, column = '']) => column),
      unique: parts[0][2] === '0',
    }))
  const indexes = named.map(({ columns, unique }) => ({ columns, unique }))
  return { indexes, primaryKey: named.find(({ name }) => name === 'PRIMARY')?.columns ?? [] }
}

const numberOf = (text: string | undefined): number | undefined => (text === undefined ? undefined : Number(text))

async function columnsOf(
  run: Run,
  server: Server,
  place: Place,
  indexed: (column: string) => boolean,
): Promise<MysqlColumn[]> {
  const rows = await texts(
    run,
    `select column_name, data_type, column_type, is_nullable, column_default, extra, character_set_name, collation_name,
       character_maximum_length, character_octet_length, numeric_precision, coalesce(numeric_scale, datetime_precision)
     from information_schema.columns where ${ofTable} order by ordinal_position`,
    [place.schema, place.table],
  )
  const checks = server.mariadb && rows.some(([, base]) => base === 'longtext') ? await checksOf(run, place) : []
  return rows.map(
    ([name = '', base = '', nativeType = '', nullable, initial, extra = '', charset, collation, ...sizes]) => {
      const [characters, bytes, precision = 0, scale] = sizes.map(numberOf)
      const declared: Declared = { base, nativeType, characters, bytes, precision, scale, charset }
      const capacity = capacityOf(declared)
      // MariaDB's JSON is text with a check. MySQL's is handled as its text too.
      const json = base === 'json' || checks.includes(`json_valid(${backquoted(name)})`)
      const counter = extra.includes('auto_increment')
      const computed = /(?:VIRTUAL|STORED|PERSISTENT) GENERATED/.test(extra)
      return {
        name,
        type: json ? 'json' : typeOf(declared, capacity),
        nativeType,
        nullable: nullable === 'YES',
        scale: base === 'decimal' ? scale : undefined,
        default: defaultOf(server, initial, extra, charset !== undefined || isTemporal(capacity.held)),
        generated: counter || computed,
        computed,
        counter,
        volatile: /on update/i.test(extra),
        base,
        capacity,
        precision,
        charset,
        collation,
        // A sort key ends with its length.
        sortable: !json && bytesMaxOf(declared, capacity) + 4 <= server.sortBytes,
        indexed: indexed(name),
      }
    },
  )
}

/** As SQL. MariaDB gives that, even for none; MySQL gives a constant's bare value. */
function defaultOf({ mariadb }: Server, shown: string | undefined, extra: string, quoted: boolean): string | undefined {
  if (mariadb) return shown === 'NULL' ? undefined : shown
  if (shown === undefined || !quoted || extra.includes('DEFAULT_GENERATED')) return shown
  return `'${shown.replaceAll("'", "''")}'`
}

const typeOf = ({ nativeType }: Declared, { held }: Capacity): TypeName =>
  /^(?:tinyint|bit)\(1\)/.test(nativeType) ? 'boolean' : held

/** No value of the column is longer. */
function bytesMaxOf({ charset, characters = Infinity, bytes = Infinity }: Declared, { held }: Capacity): number {
  if (charset) return 4 * characters
  return held === 'bytes' ? bytes : 64
}

async function checksOf(run: Run, { schema, table }: Place): Promise<Texts> {
  const sql =
    'select check_clause from information_schema.check_constraints where constraint_schema = ? and table_name = ?'
  return (await texts(run, sql, [schema, table])).flat()
}

interface NamedKey {
  readonly name: string | undefined
  readonly targetId: string
  readonly key: ForeignKey
}

async function foreignKeysOf(run: Run, server: Server, { schema, table }: Place): Promise<NamedKey[]> {
  const rows = await texts(
    run,
    `select constraint_name, referenced_table_schema, referenced_table_name, column_name, referenced_column_name
     from information_schema.key_column_usage
     where ${ofTable} and referenced_table_name is not null order by constraint_name, ordinal_position`,
    [schema, table],
  )
  return grouped(rows, ([name]) => name).map((parts) => {
    const [[name, targetSchema = '', targetTable = '']] = parts
    const target = { schema: targetSchema, table: targetTable }
    const names = (index: number): string[] => parts.map((part) => part[index] ?? '')
    return {
      name,
      targetId: idOf(target),
      key: { columns: names(3), target: nameOn(server, target), targetColumns: names(4) },
    }
  })
}

async function tiesOf(run: Run, server: Server, place: Place): Promise<Ties> {
  const triggers = await run(
    'select 1 from information_schema.triggers where event_object_schema = ? and event_object_table = ?',
    [place.schema, place.table],
  )
  const referrers: Link[] = []
  for (const [schema = '', table = '', name, onDelete, onUpdate, target] of await referencesOf(run)) {
    if (target !== place.table) continue
    const keys = await foreignKeysOf(run, server, { schema, table })
    const { key } = keys.find((found) => found.name === name && found.targetId === idOf(place)) ?? {}
    if (!key) continue
    referrers.push({
      id: idOf({ schema, table }),
      table: nameOn(server, { schema, table }),
      columns: key.columns,
      targetColumns: key.targetColumns,
      onDelete: actionOf(onDelete),
      onUpdate: actionOf(onUpdate),
    })
  }
  return { triggers: triggers.length > 0, referrers }
}

const referencesSql = `
  select constraint_schema, table_name, constraint_name, delete_rule, update_rule, referenced_table_name
  from information_schema.referential_constraints
  where constraint_schema not in ('mysql', 'sys', 'information_schema', 'performance_schema')`

const scans = new WeakMap<Run, { running: Promise<unknown>; next?: Promise<Texts[]> | undefined }>()

/**
 * Every foreign key on the server. MariaDB opens each table to answer, so all who ask while one scan runs
 * share the next.
 */
function referencesOf(run: Run): Promise<Texts[]> {
  const state = scans.get(run) ?? { running: Promise.resolve() }
  scans.set(run, state)
  state.next ??= state.running.then(() => {
    const scan = texts(run, referencesSql)
    state.next = undefined
    state.running = scan.catch(() => undefined)
    return scan
  })
  return state.next
}
