/** Tables as `information_schema` has them, on MySQL 8 and on MariaDB. */
import type { ForeignKey, Index, TableName } from '../../src/source/index.ts'
import { isTemporal, type TypeName } from '../../src/values/index.ts'
import type { ColumnCapacity } from '../sql/codecs/capacity.ts'
import type { Referrer, RunSql, UnresolvedTable } from '../sql/compiler/contract.ts'
import { actionOf, completed, grouped, isIndexed, noSuchTable } from '../sql/introspection/describe.ts'
import { hasCascade } from '../sql/introspection/descriptions.ts'
import { behaviourOf, isView, storageOf } from './behaviour.ts'
import type { QualifiedName, TextRow } from './catalog.ts'
import { backquoted, cascadeKey, idOf, isSpellable, ofTable, referencesOf, texts } from './catalog.ts'
import { capacityOf, type DeclaredColumn, type MysqlColumn, type MysqlTable } from './types.ts'

export async function tables(run: RunSql): Promise<TableName[]> {
  const rows = await texts(
    run,
    `select table_name from information_schema.tables
     where table_schema = database() and table_type in ('BASE TABLE', 'VIEW', 'SYSTEM VERSIONED') order by 1`,
  )
  return rows.map(([table = '']) => ({ table })).filter(({ table }) => !table.startsWith('entente_'))
}

interface Server {
  readonly database: string | undefined
  readonly mariadb: boolean
  readonly sortBytes: number
}

const nameOn = ({ database }: Server, place: QualifiedName): TableName =>
  place.schema === database ? { table: place.table } : place

export async function describe(run: RunSql, name: TableName): Promise<UnresolvedTable<MysqlTable>> {
  const [[database, version = '', sortBytes] = []] = await texts(run, 'select database(), version(), @@max_sort_length')
  const server = { database, mariadb: version.includes('MariaDB'), sortBytes: Number(sortBytes) }
  const wanted = { schema: name.schema ?? database ?? '', table: name.table }
  const storage = isSpellable(wanted) ? await storageOf(run, wanted) : undefined
  if (!storage) throw noSuchTable(name)

  const { place } = storage
  const view = isView(storage)
  const sql = name.schema === undefined ? backquoted(place.table) : idOf(place)
  const { indexes, primaryKey } = await indexesOf(run, place)
  // MySQL 8 cannot be told to let a row past its checks, so none of its rows breaks one.
  const checks = server.mariadb ? await checksOf(run, place) : []
  const columns = await columnsOf(run, server, place, checks, (column) => view || isIndexed(indexes, column))
  const { obstacles, ...traits } = await behaviourOf(run, storage, sql, columns, checks)
  const references = storage.transactions ? await referencesOf(run, true) : undefined
  const referrers = await referrersOf(run, server, place, references?.keys ?? [])
  const cascadesUnseen = (references?.cascades?.get(cascadeKey(place)) ?? 0) > referrers.filter(hasCascade).length
  const returning = server.mariadb && !/^(?:5\.5\.5-)?10\.[0-4]\./.test(version)
  const parts = {
    ...traits,
    name,
    id: idOf(place),
    namespace: place.schema,
    sql,
    view,
    returns: { insert: returning, update: false, delete: server.mariadb && !view },
    columns,
    primaryKey,
    indexes,
    foreignKeys: (await foreignKeysOf(run, server, place)).map(({ key }) => key),
    referrers,
    mayHideCascades: references && !references.cascades,
  }
  return {
    ...completed(parts, [...obstacles, cascadesUnseen && 'it cascades to a table that this user cannot see']),
    mariadb: server.mariadb,
  }
}

async function indexesOf(
  run: RunSql,
  { schema, table }: QualifiedName,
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
  run: RunSql,
  server: Server,
  place: QualifiedName,
  checks: readonly string[],
  indexed: (column: string) => boolean,
): Promise<MysqlColumn[]> {
  const rows = await texts(
    run,
    `select column_name, data_type, column_type, is_nullable, column_default, extra, character_set_name, collation_name,
       character_maximum_length, character_octet_length, numeric_precision, coalesce(numeric_scale, datetime_precision)
     from information_schema.columns where ${ofTable} order by ordinal_position`,
    [place.schema, place.table],
  )
  return rows.map(
    ([name = '', base = '', nativeType = '', nullable, initial, extra = '', charset, collation, ...sizes]) => {
      const [characters, bytes, precision = 0, scale] = sizes.map(numberOf)
      const declared: DeclaredColumn = { base, nativeType, characters, bytes, precision, scale, charset }
      const capacity = capacityOf(declared)
      // MariaDB's JSON is text with a check. MySQL's is handled as its text too.
      const json = base === 'json' || checks.includes(`json_valid(${backquoted(name)})`)
      const counter = extra.includes('auto_increment')
      const computed = /(?:VIRTUAL|STORED|PERSISTENT) GENERATED/.test(extra)
      const made = defaultOf(server, initial, extra, charset !== undefined || isTemporal(capacity.held))
      return {
        name,
        type: json ? 'json' : typeOf(declared, capacity),
        nativeType,
        nullable: nullable === 'YES',
        scale: base === 'decimal' ? scale : undefined,
        default: made,
        // MySQL shows the quotes within an expression with backslashes that it would not read again.
        defaultSql: extra.includes('DEFAULT_GENERATED') ? made?.replace(/\\(['\\])/g, '$1') : undefined,
        normalised: capacity.held === 'string' && !capacity.labels && !/char|text/.test(base),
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

/** The default as SQL. MariaDB reports it as SQL, even if there is none; MySQL reports a constant's bare value. */
function defaultOf({ mariadb }: Server, shown: string | undefined, extra: string, quoted: boolean): string | undefined {
  if (mariadb) return shown === 'NULL' ? undefined : shown
  if (shown === undefined || !quoted || extra.includes('DEFAULT_GENERATED')) return shown
  return `'${shown.replaceAll("'", "''")}'`
}

const typeOf = ({ nativeType }: DeclaredColumn, { held }: ColumnCapacity): TypeName =>
  /^(?:tinyint|bit)\(1\)/.test(nativeType) ? 'boolean' : held

/** An upper bound on the length of the column's values. */
function bytesMaxOf(
  { charset, characters = Infinity, bytes = Infinity }: DeclaredColumn,
  { held }: ColumnCapacity,
): number {
  if (charset) return 4 * characters
  return held === 'bytes' ? bytes : 64
}

async function checksOf(run: RunSql, { schema, table }: QualifiedName): Promise<string[]> {
  const sql =
    'select check_clause from information_schema.check_constraints where constraint_schema = ? and table_name = ?'
  return (await texts(run, sql, [schema, table])).map(String)
}

interface NamedKey {
  readonly name: string | undefined
  readonly targetId: string
  readonly key: ForeignKey
}

async function foreignKeysOf(run: RunSql, server: Server, { schema, table }: QualifiedName): Promise<NamedKey[]> {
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

async function referrersOf(
  run: RunSql,
  server: Server,
  place: QualifiedName,
  all: readonly TextRow[],
): Promise<Referrer[]> {
  const referrers: Referrer[] = []
  for (const [schema = '', table = '', name, onDelete, onUpdate, target] of all) {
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
      // InnoDB requires an index on every foreign key.
      indexed: true,
    })
  }
  return referrers
}
