/** Tables as PostgreSQL's catalog has them. Each answer is JSON, so that names need no parsing. */
import type { Index, TableName } from '../../src/source/table.ts'
import { completed, doubleQuoted, isIndexed, noSuchTable, type Ties } from '../sql/describe.ts'
import type { ReferentialAction, Run } from '../sql/language.ts'
import { type Collation, capacityOf, type PostgresColumn, type PostgresTable } from './types.ts'

export async function records<T>(run: Run, sql: string, params: string[] = []): Promise<T[]> {
  const rows = await run(`select to_json(found) from (${sql}) as found`, params)
  return rows.map(([json]) => JSON.parse(String(json)) as T)
}

const readableKinds = `('r', 'p', 'v', 'm', 'f')`

/** A schema is named only where the search path would not find the table. */
const schemaOf = (table: string): string =>
  `case when not pg_table_is_visible(${table}.oid) then (select nspname from pg_namespace where oid = ${table}.relnamespace) end`

const namesOf = (table: string, numbers: string): string => `array(
  select attname from unnest(${numbers}) with ordinality as listed(number, place)
  join pg_attribute on attrelid = ${table} and attnum = number order by place)`

interface Named {
  readonly schema: string | null
  readonly table: string
}

const nameOf = ({ schema, table }: Named): TableName => (schema === null ? { table } : { schema, table })

export async function tables(run: Run): Promise<TableName[]> {
  const found = await records<Named>(
    run,
    `select ${schemaOf('c')} as schema, relname as table
     from pg_class c join pg_namespace n on n.oid = relnamespace
     where relkind in ${readableKinds} and not relispartition and relname !~ '^entente_'
       and nspname !~ '^pg_' and nspname <> 'information_schema' and has_schema_privilege(n.oid, 'usage')
       and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
     order by 1 nulls first, 2`,
  )
  return found.map(nameOf)
}

interface ColumnRecord {
  readonly name: string
  readonly nativeType: string
  readonly nullable: boolean
  readonly default: string | null
  readonly identity: boolean
  readonly computed: boolean
  readonly base: string
  readonly kind: PostgresColumn['kind']
  readonly modifier: number
  readonly labels: string[]
  readonly collation: (Pick<Collation, 'id' | 'deterministic'> & Readonly<Record<'name' | 'locale', string>>) | null
}

const columnsSql = `
  select attname as name, not attnotnull as nullable,
    concat_ws(' over ', format_type(atttypid, atttypmod), format_type(nullif(t.oid, atttypid), modifier)) as "nativeType",
    pg_get_expr(adbin, adrelid) as default, attidentity <> '' as identity, attgenerated <> '' as computed, modifier,
    case when builtin then t.typname::text else t.oid::regtype::text end as base,
    case when builtin then 'builtin' when t.typtype = 'e' then 'enum'
      when t.typname = 'citext' and pg_type_is_visible(t.oid) then 'citext' else 'other' end as kind,
    array(select enumlabel from pg_enum where enumtypid = t.oid) as labels,
    (select json_build_object('id', case when collprovider = 'd' then 'default' else k.oid::text end,
       'name', collname, 'deterministic', collisdeterministic, 'locale', coalesce(collcollate, ''))
     from pg_collation k where k.oid = attcollation) as collation
  from pg_attribute
  left join pg_attrdef on adrelid = attrelid and adnum = attnum
  cross join lateral (
    with recursive under(type, modifier, depth) as (
      select atttypid, atttypmod, 0
      union all
      select typbasetype, typtypmod, depth + 1 from under join pg_type on oid = type where typtype = 'd')
    select type, modifier from under order by depth desc limit 1) as underlying
  join pg_type t on t.oid = underlying.type
  cross join lateral (select t.typnamespace = 'pg_catalog'::regnamespace as builtin) as origin
  where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum`

const indexesSql = `
  select ${namesOf('indrelid', '(indkey::int2[])[0:indnkeyatts - 1]')} as columns, indisunique as unique, indisprimary as primary
  from pg_index where indrelid = c.oid and indisvalid and indpred is null and indexprs is null order by indexrelid`

const keyColumnsSql = `${namesOf('conrelid', 'conkey')} as columns, ${namesOf('confrelid', 'confkey')} as "targetColumns"`

const foreignKeysSql = `
  select ${schemaOf('o')} as schema, o.relname as table, ${keyColumnsSql}
  from pg_constraint k join pg_class o on o.oid = confrelid
  where conrelid = c.oid and contype = 'f' and not (conparentid <> 0 and o.relispartition) order by conname`

interface KeyRecord extends Named {
  readonly columns: string[]
  readonly targetColumns: string[]
}

interface TableRecord {
  readonly schema: string
  readonly table: string
  readonly kind: string
  readonly lockable: boolean
  readonly utf8: boolean
  /** Of the database's own collation; empty if ICU supplies it. */
  readonly locale: string
  readonly columns: ColumnRecord[]
  readonly indexes: (Index & { readonly primary: boolean })[]
  readonly foreignKeys: KeyRecord[]
}

const listOf = (sql: string): string => `(select coalesce(json_agg(item), '[]') from (${sql}) as item)`

const tableSql = `
  select nspname as schema, relname as table, relkind as kind,
    has_any_column_privilege(c.oid, 'update')
      and (relkind in ('r', 'p') or relkind = 'v' and pg_relation_is_updatable(c.oid, false) <> 0) as lockable,
    getdatabaseencoding() = 'UTF8' as utf8,
    (select case to_jsonb(d) ->> 'datlocprovider' when 'i' then '' when 'b' then 'C' else datcollate::text end
     from pg_database d where datname = current_database()) as locale,
    ${listOf(columnsSql)} as columns, ${listOf(indexesSql)} as indexes, ${listOf(foreignKeysSql)} as "foreignKeys"
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where c.oid = to_regclass($1) and relname::text = $2 and relkind in ${readableKinds}`

const qualified = ({ schema, table }: TableName): string =>
  schema === undefined ? doubleQuoted(table) : `${doubleQuoted(schema)}.${doubleQuoted(table)}`

export async function describe(run: Run, name: TableName): Promise<PostgresTable> {
  const spelled = name.table !== '' && name.schema !== '' && !qualified(name).includes('\0')
  const [found] = spelled ? await records<TableRecord>(run, tableSql, [qualified(name), name.table]) : []
  if (!found) throw noSuchTable(name)
  const sql = qualified(found)
  const indexes = found.indexes.map(({ columns, unique }) => ({ columns, unique }))
  const table = await completed(
    {
      name,
      id: sql,
      namespace: found.schema,
      sql,
      view: found.kind === 'v' || found.kind === 'm',
      returns: { insert: true, update: true, delete: true },
      columns: found.columns.map((column) => columnOf(column, found)),
      primaryKey: found.indexes.find(({ primary }) => primary)?.columns ?? [],
      indexes,
      foreignKeys: found.foreignKeys.map((key) => ({
        columns: key.columns,
        target: nameOf(key),
        targetColumns: key.targetColumns,
      })),
      transactional: true,
    },
    (id) => tiesOf(run, id),
  )
  const overriding = found.columns.some(({ identity }) => identity) ? ' overriding system value' : undefined
  return { ...table, overriding, lockable: found.lockable }
}

function columnOf(record: ColumnRecord, table: TableRecord): PostgresColumn {
  const { name, nativeType, nullable, computed, base, kind, collation } = record
  const capacity =
    kind === 'enum'
      ? { held: 'string' as const, labels: record.labels }
      : capacityOf(kind === 'builtin' ? base : '', record.modifier)
  const counter = record.identity || (record.default?.startsWith('nextval(') ?? false)
  const locale = collation?.id === 'default' ? table.locale : collation?.locale
  return {
    name,
    // Unlike `jsonb`, `json` is text as it was written.
    type: kind === 'builtin' && base === 'json' ? base : capacity.held,
    // Such a collation changes what is equal, so it counts as part of the type.
    nativeType: collation?.deterministic === false ? `${nativeType} collate ${collation.name}` : nativeType,
    nullable,
    scale: capacity.held === 'numeric' && capacity.scale !== undefined ? Math.max(capacity.scale, 0) : undefined,
    default: computed ? undefined : (record.default ?? undefined),
    generated: counter || computed,
    computed,
    counter,
    volatile: false,
    base,
    kind,
    capacity,
    collation: collation
      ? { id: collation.id, deterministic: collation.deterministic, plain: locale === 'C' || locale === 'POSIX' }
      : undefined,
    utf8: table.utf8,
    indexed: table.kind === 'v' || isIndexed(table.indexes, name),
  }
}

const actions: Readonly<Record<string, ReferentialAction>> = { c: 'cascade', n: 'set null', d: 'set default' }

interface ReferrerRecord extends KeyRecord {
  readonly namespace: string
  readonly onDelete: string
  readonly onUpdate: string
}

const referrersSql = `
  select ${schemaOf('o')} as schema, nspname as namespace, o.relname as table, ${keyColumnsSql},
    confdeltype as "onDelete", confupdtype as "onUpdate"
  from pg_constraint join pg_class o on o.oid = conrelid join pg_namespace n on n.oid = o.relnamespace
  where confrelid = $1::regclass and contype = 'f' and not (conparentid <> 0 and o.relispartition) order by conname`

/** A write to a partitioned or inherited table also runs the triggers of its children. */
const triggersSql = `
  with recursive family(member) as (
    select $1::regclass::oid union select inhrelid from pg_inherits join family on inhparent = member)
  select from family
  where exists (select from pg_trigger where tgrelid = member and not tgisinternal and tgenabled <> 'D')
     or exists (select from pg_rewrite where ev_class = member and ev_type <> '1')`

async function tiesOf(run: Run, id: string): Promise<Ties> {
  const sql = `select ${listOf(referrersSql)} as referrers, exists (${triggersSql}) as triggers`
  const [found] = await records<{ referrers: ReferrerRecord[]; triggers: boolean }>(run, sql, [id])
  return {
    triggers: found?.triggers ?? false,
    referrers: (found?.referrers ?? []).map((key) => ({
      id: qualified({ schema: key.namespace, table: key.table }),
      table: nameOf(key),
      columns: key.columns,
      targetColumns: key.targetColumns,
      onDelete: actions[key.onDelete] ?? 'none',
      onUpdate: actions[key.onUpdate] ?? 'none',
    })),
  }
}
