/** Tables as PostgreSQL's catalog has them. */
import type { Index, TableName } from '../../src/source/index.ts'
import type { RunSql, UnresolvedTable } from '../sql/compiler/contract.ts'
import { completed, isIndexed, noSuchTable } from '../sql/introspection/describe.ts'
import { behaviourOf } from './behaviour.ts'
import {
  jsonListSql,
  type KeyRecord,
  keyColumnsSql,
  membersSql,
  type NameRecord,
  nameOf,
  namesOf,
  qualified,
  readableKinds,
  records,
  repeatsKeySql,
  schemaOf,
} from './catalog.ts'
import { guardOf } from './fingerprints.ts'
import { type Collation, capacityOf, type PostgresColumn } from './types.ts'

export async function tables(run: RunSql): Promise<TableName[]> {
  const found = await records<NameRecord>(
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
  /** The expression that an identity column's values come from. */
  readonly identity: string | null
  readonly declaredType: string
  readonly domain: string | null
  /** The type under any domains, with and without its modifier. */
  readonly sized: string
  readonly unsized: string
  readonly computed: boolean
  readonly base: string
  readonly kind: PostgresColumn['kind']
  readonly modifier: number
  readonly labels: string[]
  readonly collation: (Pick<Collation, 'id' | 'deterministic'> & Readonly<Record<'name' | 'locale', string>>) | null
}

/** `NOT NULL` proves nothing in a foreign table, in the children of a table, or where it is `NOT VALID`. */
const nullableSql = `not attnotnull or c.relkind = 'f'
  or exists (select from pg_constraint where conrelid = c.oid and contype = 'n' and conkey[1] = attnum and not convalidated)
  or c.relkind = 'r' and exists (select from pg_inherits where inhparent = c.oid)
     and not exists (select from pg_index where indrelid = c.oid and indisprimary and attnum = any(indkey))`

const columnsSql = `
  select attname as name, ${nullableSql} as nullable,
    format_type(atttypid, atttypmod) as "declaredType", nullif(atttypid, t.oid)::text as domain,
    format_type(t.oid, modifier) as sized, format_type(t.oid, -1) as unsized,
    concat_ws(' over ', format_type(atttypid, atttypmod), format_type(nullif(t.oid, atttypid), modifier)) as "nativeType",
    coalesce(pg_get_expr(adbin, adrelid), (select pg_get_expr(typdefaultbin, 0) from pg_type where oid = atttypid)) as default,
    case when attidentity <> '' then format('nextval(%L)', pg_get_serial_sequence(c.oid::regclass::text, attname)) end as identity,
    attgenerated <> '' as computed, modifier,
    case when builtin then t.typname::text else t.oid::regtype::text end as base,
    case when builtin then 'builtin' when t.typtype = 'e' then 'enum'
      when t.typname = 'citext' and pg_type_is_visible(t.oid) then 'citext' else 'other' end as kind,
    array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder) as labels,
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

const foreignKeysSql = `
  select ${schemaOf('o')} as schema, o.relname as table, ${keyColumnsSql}
  from pg_constraint k join pg_class o on o.oid = confrelid
  where conrelid = c.oid and contype = 'f' and not ${repeatsKeySql('confrelid')} order by conname`

interface TableRecord {
  readonly oid: string
  readonly schema: string
  readonly table: string
  readonly kind: string
  readonly selectable: boolean
  readonly rowSecurity: boolean
  readonly partitioned: boolean
  readonly viewed: string[]
  readonly utf8: boolean
  /** The locale of the database's own collation; empty if ICU supplies it. */
  readonly locale: string
  readonly columns: ColumnRecord[]
  readonly indexes: (Index & { readonly primary: boolean })[]
  readonly foreignKeys: KeyRecord[]
}

const tableSql = `
  select c.oid::text, nspname as schema, relname as table, relkind as kind, relrowsecurity as "rowSecurity",
    has_any_column_privilege(c.oid, 'select') and relkind <> 'm' as selectable,
    relkind = 'p' or relhassubclass as partitioned,
    case relkind when 'v' then ${membersSql}::text[] else '{}' end as viewed,
    getdatabaseencoding() = 'UTF8' as utf8,
    (select case to_jsonb(d) ->> 'datlocprovider' when 'i' then '' when 'b' then 'C' else datcollate::text end
     from pg_database d where datname = current_database()) as locale,
    ${jsonListSql(columnsSql)} as columns, ${jsonListSql(indexesSql)} as indexes, ${jsonListSql(foreignKeysSql)} as "foreignKeys"
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where c.oid = to_regclass($1) and relname::text = $2 and relkind in ${readableKinds}`

export async function describe(run: RunSql, name: TableName): Promise<UnresolvedTable> {
  const spelled = name.table !== '' && name.schema !== '' && !qualified(name).includes('\0')
  const [found] = spelled ? await records<TableRecord>(run, tableSql, [qualified(name), name.table]) : []
  const behaviour = found && (await behaviourOf(run, found.oid, qualified(found)))
  if (!found || !behaviour) throw noSuchTable(name)
  const { obstacles, ...traits } = behaviour
  const sql = qualified(found)
  return completed(
    {
      ...traits,
      name,
      id: sql,
      namespace: found.schema,
      sql,
      view: found.kind === 'v' || found.kind === 'm',
      returns: { insert: true, update: true, delete: true },
      needsOverriding: found.columns.some(({ identity }) => identity),
      columns: found.columns.map((column) => columnOf(column, found)),
      primaryKey: found.indexes.find(({ primary }) => primary)?.columns ?? [],
      indexes: found.indexes.map(({ columns, unique }) => ({ columns, unique })),
      foreignKeys: found.foreignKeys.map((key) => ({
        columns: key.columns,
        target: nameOf(key),
        targetColumns: key.targetColumns,
      })),
      transactional: true,
      guard: guardOf({ ...found, sql, domains: found.columns.flatMap(({ domain }) => domain ?? []) }),
    },
    obstacles,
  )
}

/** The types that keep a text as it was written. */
const verbatim = ['text', 'varchar', 'bpchar', 'name', 'json']

/** The types that compare as another does. */
const interchangeable: Readonly<Record<string, string>> = { int2: 'int8', int4: 'int8', varchar: 'text' }

/** The condition that the server rounds or cuts the text `given` when it stores it, for a type that Entente does not know. */
function roundingOf({ base, sized, unsized }: ColumnRecord): string | undefined {
  if (base === 'money')
    return `abs(given::money::numeric) <> ('0' || regexp_replace(given, '[^0-9.]', '', 'g'))::numeric`
  if (base === '_money') return `given ~ ('[.][0-9]{' || scale(0::money::numeric) || '}0*[1-9]')`
  if (base === '_float4') return 'given::real[]::text::float8[] <> given::float8[]'
  if (base === '_date') return 'given::date[]::timestamp[] <> given::timestamp[]'
  if (base === 'char') return `given::"char"::text <> given`
  const conditions = [
    sized !== unsized && /^(?:_|interval|time$|timetz)/.test(base) && `given::${sized} <> given::${unsized}`,
    droppedParts[base.replace(/^_/, '')],
  ]
  return conditions.filter(Boolean).join(' or ') || undefined
}

const hasTimeOfDay = `given ~ '(?<![-+:0-9])(?!0?0:00(:00([.]0*)?)?(?![:.0-9]))[0-9]+:[0-9]'`
const hasZone = `given ~* ':[0-9.]+ *([ap]m *)?([-+](?!00?(:?00)?(?![:0-9]))[0-9]|(?!([ap]m|z|utc|gmt)\\M)[a-z])'`

/** The parts of a text that a type, or an array of it, parses and then drops. Sessions are in UTC, so that zone is kept. */
const droppedParts: Readonly<Record<string, string>> = {
  daterange: hasTimeOfDay,
  datemultirange: hasTimeOfDay,
  time: hasZone,
  timestamp: hasZone,
  tsrange: hasZone,
  tsmultirange: hasZone,
  interval: `given ~* '[.]([0-9]{3}0*[1-9][0-9]* *(ms|millis)|0*[1-9][0-9]* *(us|micros))'`,
}

function columnOf(record: ColumnRecord, table: TableRecord): PostgresColumn {
  const { name, nativeType, nullable, computed, base, kind, collation } = record
  const capacity =
    kind === 'enum'
      ? { held: 'string' as const, labels: record.labels }
      : capacityOf(kind === 'builtin' ? base : '', record.modifier)
  const made = record.identity ?? (computed ? null : record.default)
  const counter = record.identity !== null || (record.default?.startsWith('nextval(') ?? false)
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
    defaultSql: made === null ? undefined : `(${made})::${record.declaredType}`,
    generated: counter || computed,
    normalised: capacity.held === 'string' && kind !== 'enum' && kind !== 'citext' && !verbatim.includes(base),
    equality: `${interchangeable[base] ?? base} ${collation?.deterministic === false ? collation.id : ''}`,
    rounding: kind === 'builtin' && capacity.held === 'string' ? roundingOf(record) : undefined,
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
