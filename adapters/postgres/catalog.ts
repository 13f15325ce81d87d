/** Pieces of the queries on PostgreSQL's catalog. Each answer is JSON, so that names need no parsing. */
import type { TableName } from '../../src/source/index.ts'
import type { RunSql } from '../sql/compiler/contract.ts'
import { doubleQuoted } from '../sql/introspection/describe.ts'

export async function records<T>(run: RunSql, sql: string, params: string[] = []): Promise<T[]> {
  const rows = await run(`select to_json(found) from (${sql}) as found`, params)
  return rows.map(([json]) => JSON.parse(String(json)) as T)
}

export const jsonListSql = (sql: string): string => `(select coalesce(json_agg(item), '[]') from (${sql}) as item)`

export const readableKinds = `('r', 'p', 'v', 'm', 'f')`

/** A schema is named only where the search path would not find the table. */
export const schemaOf = (table: string): string =>
  `case when not pg_table_is_visible(${table}.oid) then (select nspname from pg_namespace where oid = ${table}.relnamespace) end`

export const namesOf = (table: string, numbers: string): string => `array(
  select attname from unnest(${numbers}) with ordinality as listed(number, place)
  join pg_attribute on attrelid = ${table} and attnum = number order by place)`

export const keyColumnsSql = `${namesOf('conrelid', 'conkey')} as columns, ${namesOf('confrelid', 'confkey')} as "targetColumns"`

/** Holds for a foreign key `k` that only repeats another for a partition of the table on this side. */
export const repeatsKeySql = (side: 'conrelid' | 'confrelid'): string =>
  `exists (select from pg_constraint whole where whole.oid = k.conparentid and whole.${side} <> k.${side})`

/** The oids of the table `c` and of those that hold its rows: its partitions or children, and what a view reads. */
export const membersSql = `array(
  with recursive member(id) as (
    select c.oid
    union
    select unnest(
      array(select inhrelid from pg_inherits where inhparent = id) ||
      array(select refobjid from pg_rewrite r join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid
            where ev_class = id and ev_type = '1' and refclassid = 'pg_class'::regclass))
    from member)
  select id from member)`

/** The oids of the types of the columns of `c`, and of those that they are made of. */
export const typesSql = `array(
  with recursive used(id) as (
    select unnest(array(select atttypid from pg_attribute where attrelid = c.oid and attnum > 0))
    union
    select unnest(
      array(select unnest(array[typbasetype, typelem]) from pg_type where oid = id) ||
      array(select atttypid from pg_type t join pg_attribute on attrelid = typrelid where t.oid = id and attnum > 0))
    from used)
  select id from used)`

const calledBy = (catalog: string, condition: string): string => `array(
  select refobjid from ${catalog} caller join pg_depend on classid = '${catalog}'::regclass and objid = caller.oid
  where refclassid = 'pg_proc'::regclass and ${condition})`

/**
 * The oids of the functions that the defaults and checks of `c` call, and those of its domains. It needs `members` and
 * `types`. The catalog records no dependency on a built-in function.
 */
export const calledFunctionsSql = [
  calledBy('pg_attrdef', 'adrelid = c.oid'),
  calledBy('pg_constraint', 'conrelid = any(members)'),
  calledBy('pg_constraint', 'contypid = any(types) and contypid <> 0'),
  calledBy('pg_type', `caller.oid = any(types) and typtype = 'd'`),
].join(' || ')

/** Holds for a row of `pg_policy` that binds this user. */
export const policyApplies = `exists (select from unnest(polroles) as role where role = 0 or pg_has_role(role, 'usage'))`

export interface NameRecord {
  readonly schema: string | null
  readonly table: string
}

export interface KeyRecord extends NameRecord {
  readonly columns: string[]
  readonly targetColumns: string[]
}

export const nameOf = ({ schema, table }: NameRecord): TableName => (schema === null ? { table } : { schema, table })

export const qualified = ({ schema, table }: TableName): string =>
  schema === undefined ? doubleQuoted(table) : `${doubleQuoted(schema)}.${doubleQuoted(table)}`

const needsEscapes = /["\\]/

/** The text of an array parameter. */
export function arrayOf(texts: readonly string[]): string {
  if (texts.length === 0) return '{}'
  const escaped = needsEscapes.test(texts.join('')) ? texts.map((text) => text.replace(/["\\]/g, '\\$&')) : texts
  return `{"${escaped.join('","')}"}`
}
