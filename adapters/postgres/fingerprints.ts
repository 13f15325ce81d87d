/**
 * Tells when a PostgreSQL table was altered. A row of the catalog gets a new `xmin` whenever it is changed, so most facts
 * need not be read. Not so for `pg_class`, whose row also changes when the table is truncated or rewritten.
 */
import pg from 'pg'
import { chunksOf } from '../../src/runtime/index.ts'
import type { TableName } from '../../src/source/index.ts'
import type { DefinitionGuard, RunSql } from '../sql/compiler/contract.ts'
import { arrayOf, calledFunctionsSql, membersSql, policyApplies, typesSql } from './catalog.ts'

const tablesPerStatement = 200

const classFacts = (table: string): string =>
  ['oid', 'relname', 'relkind', 'relrowsecurity', 'relforcerowsecurity', 'relispartition']
    .map((name) => `${table}.${name}`)
    .join(', ')

const versionsIn = (catalog: string, condition: string, facts = 'xmin'): string =>
  `(select sum(hashtextextended(concat_ws(' ', ${facts}), 0)) from ${catalog} where ${condition})`

const factsSql = [
  versionsIn('pg_class m', 'm.oid = any(members)', `${classFacts('m')}, m.relacl`),
  versionsIn('pg_attribute', 'attrelid = c.oid and attnum > 0', `xmin, has_column_privilege(c.oid, attnum, 'select')`),
  versionsIn('pg_attrdef', 'adrelid = c.oid'),
  versionsIn('pg_index', 'indrelid = c.oid', 'xmin, indisvalid'),
  versionsIn('pg_constraint', 'conrelid = c.oid'),
  versionsIn('pg_inherits', 'inhrelid = c.oid'),
  versionsIn('pg_rewrite', 'ev_class = any(members)'),
  versionsIn('pg_policy', 'polrelid = c.oid', `xmin, ${policyApplies}`),
  // A foreign key has triggers on the table that it refers to.
  versionsIn(
    'pg_trigger',
    'tgrelid = any(members)',
    'xmin, tgconstrrelid::regclass, (select p.xmin from pg_proc p where p.oid = tgfoid)',
  ),
  versionsIn('pg_proc', `oid = any(${calledFunctionsSql})`),
  versionsIn('pg_type', 'oid = any(types)'),
  versionsIn('pg_enum', 'enumtypid = any(types)'),
  `row_security_active(c.oid), has_any_column_privilege(c.oid, 'update')`,
]

const fingerprintsSql = `
  select (
    select concat_ws(' ', ${factsSql.join(', ')})
    from (select ${membersSql} as members, ${typesSql} as types offset 0) as used)
  from unnest($1::text[], $2::text[]) with ordinality as wanted(schema, name, place)
  left join lateral (
    select oid from pg_class
    where relname = name::name and case schema when '' then pg_table_is_visible(oid)
      else relnamespace = (select oid from pg_namespace where nspname = schema::name) end
    limit 1) as c on true
  order by place`

export async function fingerprints(run: RunSql, names: readonly TableName[]): Promise<string[]> {
  const found: string[] = []
  for (const some of chunksOf(names, tablesPerStatement)) {
    const lists = [some.map(({ schema = '' }) => schema), some.map(({ table }) => table)]
    // No name holds a NUL, and no parameter may.
    const params = lists.map((list) => arrayOf(list).replaceAll('\0', ''))
    for (const [fingerprint] of await run(fingerprintsSql, params)) found.push(String(fingerprint))
  }
  return found
}

export interface GuardedTable {
  readonly oid: string
  /** Its quoted, qualified name. */
  readonly sql: string
  /** Whether this user may select from it, which is how the lock is taken. */
  readonly selectable: boolean
  readonly rowSecurity: boolean
  /** Whether it has partitions or children, or is made for partitions. Each can have triggers of its own. */
  readonly partitioned: boolean
  /** The oids of the domains of its columns, each of which can have a default. */
  readonly domains: readonly string[]
  /** For a view: the oids of itself and of the tables and views that it reads. */
  readonly viewed: readonly string[]
}

/** The server takes the lock when it binds the statement, and the snapshot only after that. */
export function guardOf({
  oid,
  sql,
  selectable,
  rowSecurity,
  partitioned,
  domains,
  viewed,
}: GuardedTable): DefinitionGuard {
  const versions = (catalog: string, condition: string): string =>
    `(select sum(xmin::text::bigint) from ${catalog} where ${condition})`
  const facts = [
    `${pg.escapeLiteral(sql)}::regclass::oid, relhasrules, relhassubclass, ${classFacts('c')}`,
    versions('pg_attribute', `attrelid = ${oid} and attnum > 0`),
    versions('pg_index', `indrelid = ${oid}`),
    versions('pg_trigger', `tgrelid = ${oid}`),
    ...(partitioned ? [versions('pg_trigger', `tgrelid = any(${membersSql}) and not tgisinternal`)] : []),
    ...(rowSecurity ? [versions('pg_policy', `polrelid = ${oid}`)] : []),
    ...(domains.length > 0 ? [versions('pg_type', `oid in (${domains})`)] : []),
    ...(viewed.length > 0
      ? [
          versions('pg_rewrite', `ev_class in (${viewed})`),
          `(select bool_or(relrowsecurity) from pg_class where oid in (${viewed}))`,
        ]
      : []),
  ]
  const lock = selectable ? ` and not exists (select from only ${sql} where false)` : ''
  const request = { sql: `select ${facts.join(', ')} from pg_class c where oid = ${oid}${lock}`, params: [] }
  // The server replaces 'now' by the time when it parses a statement, which it does again after any DDL on the table.
  // It does not after a change of a domain's default, or of a partition.
  const canProbe = selectable && !partitioned && domains.length + viewed.length === 0
  const probe = canProbe ? { sql: `select 'now'::timestamptz where true${lock}`, params: [] } : undefined
  return { requests: [request], readsSnapshot: true, probe }
}
